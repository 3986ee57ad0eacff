"""A folder of small pictures in two classes, the same on every machine."""

import numpy as np
from PIL import Image


def write_scenery(folder, count):
    """Even numbers go to fields/ and odd ones to stripes/. Returns the paths by number."""
    random = np.random.RandomState(0)  # its stream is frozen, unlike default_rng's
    paths = []
    for number in range(count):
        pixels = random.randint(40, 150, 3) + random.randint(0, 8 + number % 37, (32, 32, 3))
        if number % 2:
            pixels[:, :: 2 + number % 5] += 50
        path = folder / ("stripes" if number % 2 else "fields") / f"{number:03}.png"
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels.astype(np.uint8)).save(path)
        paths.append(path)
    return paths
