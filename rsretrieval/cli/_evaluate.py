"""rsretrieval evaluate"""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import aligned
from rsretrieval.catalog import Catalog, Evaluation
from rsretrieval.cli._options import (
    Command,
    effort_options,
    format_option,
    index_argument,
    k_option,
)
from rsretrieval.cli._printing import print_results


@click.command("evaluate", cls=Command)
@index_argument
@k_option
@click.option(
    "--queries",
    type=click.IntRange(min=1),
    default=10_000,
    show_default=True,
    metavar="N",
    help="Search by a random sample of this many scenes. The recall takes 1,000 at most.",
)
@click.option(
    "--seed", type=click.IntRange(min=0), default=0, metavar="N", help="Draw another sample."
)
@click.option(
    "--features",
    type=click.Path(path_type=Path),
    help="The embeddings that a packed index was built from, if they have moved.",
)
@click.option(
    "--exclude-source",
    is_flag=True,
    help="Keep tiles of the query's own image out of the label scores.",
)
@effort_options
@format_option("table", "json")
def command(index: Path, output_format: str, **options: Any) -> None:
    """Measure how well the encoder and the settings of INDEX suit its scenes.

    Each scene is searched for among the others. Precision and mAP say how often the hits have its
    label, which judges the encoder. Recall says how many of its true nearest scenes are found,
    which judges the index.
    """
    with Catalog.open(index) as catalog:
        result = catalog.evaluate(**options)
        info = catalog.info()
    if output_format == "json":
        facts = {name: info[name] for name in ("path", "scenes", "layout", "metric", "bytes")}
        facts["encoder"] = info["encoder"] and info["encoder"]["name"]
        print_results(json.dumps(facts | asdict(result), indent=2) + "\n")
    else:
        print_results(_summary(result, info) + _scores(result))


def _summary(result: Evaluation, info: dict[str, Any]) -> str:
    recall = "not measured"
    if result.recall is not None:
        recall = f"{result.recall:.3f} against exact search, over {result.recall_queries:,} queries"
    rows = [
        ("encoder", info["encoder_description"]),
        ("index", f"{info['scenes']:,} scenes, {info['layout']}, {info['metric']} distance"),
        (f"recall@{result.k}", recall),
    ]
    if result.learned_queries:
        seen = f"{result.learned_queries:,} of the queries, so the scores below are too high"
        rows.append(("learned from", seen))
    return aligned(rows, "<<")


def _scores(result: Evaluation) -> str:
    if result.overall is None:
        return ""
    rows = [
        (label, f"{score.queries:,}", f"{score.precision:.3f}", f"{score.map:.3f}")
        for label, score in [*result.classes.items(), ("overall", result.overall)]
    ]
    titles = ("label", "queries", f"precision@{result.k}", f"mAP@{result.k}")
    return "\n" + aligned([titles, *rows[:-1], ("",) * 4, rows[-1]], "<>>>")
