"""Index a folder of embeddings, and print the scenes most like an image."""

import argparse
import logging
import sys
from pathlib import Path

from rsretrieval import Catalog, RSRetrievalError

HERE = Path(__file__).resolve().parent


def is_stale(index: Path, features: Path) -> bool:
    if not index.exists():
        return True
    return features.exists() and features.stat().st_mtime > index.stat().st_mtime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("query", help="an image")
    parser.add_argument("--features", type=Path, default=HERE.parent / "features/embeddings")
    parser.add_argument("--index", type=Path, default=HERE / "scenes.rsr")
    parser.add_argument("-k", type=int, default=10, help="how many hits")
    arguments = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    try:
        if is_stale(arguments.index, arguments.features):
            Catalog.build(arguments.features, arguments.index).close()
        with Catalog.open(arguments.index) as catalog:
            hits = catalog.search(arguments.query, arguments.k)
    except RSRetrievalError as error:
        sys.exit(str(error))
    for hit in hits:
        print(f"{hit.rank:3}  {hit.distance:8.4f}  {hit.id}")


if __name__ == "__main__":
    main()
