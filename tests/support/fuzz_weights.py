"""Damages the pickles of the packaged weights. They must be read, or give one of our errors.

For a long run: cd tests && python -m support.fuzz_weights 20000
"""

import io
import pickletools
import random
import sys
from collections import Counter

from rsretrieval import FormatError
from rsretrieval.features.encoders._efficientnet import packaged_weights, read_tensors

PICKLES = 5


def fuzz(chance, rounds):
    content, outcomes = packaged_weights().read_bytes(), Counter()
    stream = io.BytesIO(content)
    starts = [at for _ in range(PICKLES) for _, _, at in pickletools.genops(stream)]
    data = bytearray(content)
    for _ in range(rounds):
        # An opcode or its argument, or the count that starts the first storage.
        places = [chance.choice([*starts[:: chance.choice([1, 999])], stream.tell()])]
        places += [places[0] + chance.randrange(6) for _ in range(chance.randrange(3))]
        for at in places[-2:]:
            data[at] = chance.choice(
                [0, 255, chance.randrange(256), content[chance.choice(starts)]]
            )
        cut = chance.randrange(2 * stream.tell()) if chance.random() < 0.05 else len(data)
        try:
            for tensor in read_tensors(bytes(data[:cut])).values():
                tensor.flat[-1:].copy()  # the value that lies furthest into its storage
            outcomes["read"] += 1
        except FormatError:
            outcomes["refused"] += 1
        for at in places:
            data[at] = content[at]
    return outcomes


if __name__ == "__main__":
    print(dict(fuzz(random.Random(1), int(sys.argv[1]))))
