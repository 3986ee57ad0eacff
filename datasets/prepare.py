"""List, tile and check imagery, and write its scene table."""

import argparse
import sys
from pathlib import Path

from rsretrieval import RSRetrievalError
from rsretrieval.datasets import open_dataset, prepare


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", help="a folder, a raster or a manifest")
    parser.add_argument("-o", "--output", default=Path(__file__).with_name("scenes.parquet"))
    parser.add_argument("--dataset", help="folder, millionaid, hiucd or gun")
    parser.add_argument("--tile", type=int, help="the side of a tile, in pixels")
    parser.add_argument("--sensor", help="a preset for band names and units")
    try:
        summary = prepare(**vars(parser.parse_args()))
        scenes = open_dataset(summary.output)
        pixels = scenes.read(scenes[0])
    except RSRetrievalError as error:
        sys.exit(str(error))
    print(summary)
    print(f"First scene: {scenes[0].id}, of shape {pixels.data.shape}")


if __name__ == "__main__":
    main()
