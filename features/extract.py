"""Embed a source's scenes into a folder of Parquet parts. Run it again to resume or to update."""

import argparse
import logging
import sys
from pathlib import Path

import pyarrow.dataset

from rsretrieval import RSRetrievalError
from rsretrieval.features import embed


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a folder, a raster, a manifest or a scene table")
    parser.add_argument("-o", "--output", default=Path(__file__).with_name("embeddings"))
    parser.add_argument("--model", help="an encoder from `rsretrieval models`")
    parser.add_argument("--weights", help="a checkpoint, in place of the published weights")
    logging.basicConfig(format="%(message)s")
    try:
        summary = embed(**vars(parser.parse_args()))
    except RSRetrievalError as error:
        sys.exit(str(error))
    print(f"{summary.output} holds {summary.scenes:,} scenes, {summary.embedded:,} of them new.")
    first = pyarrow.dataset.dataset(summary.output).head(1).to_pylist()[0]
    print(f"First row: {first['id']}, {len(first['embedding'])} values from {summary.encoder}")


if __name__ == "__main__":
    main()
