"""rsretrieval info"""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from rsretrieval._text import aligned, format_size
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import format_option, index_argument
from rsretrieval.cli._printing import print_results

_MOST_NAMED = 12
_LEARNED = (
    "a map from {labels:,} labels; held-out precision@{k} {after:.3f}, and {before:.3f} without"
)


@click.command("info")
@index_argument
@format_option("table", "json")
def command(index: Path, output_format: str) -> None:
    """Show what INDEX holds, how it was built and where its bytes go."""
    with Catalog.open(index) as catalog:
        info = catalog.info()
    if output_format == "json":
        print_results(json.dumps(info, indent=2) + "\n")
    else:
        print_results(f"{_facts(info)}\n{_sections(info)}")


def _facts(info: Mapping[str, Any]) -> str:
    pending = ", ".join(f"{info[name]:,} {name}" for name in ("added", "removed") if info[name])
    each = f" ({info['bytes'] / info['scenes']:,.0f} bytes a scene)" if info["scenes"] else ""
    facts = {
        "index": f"{info['path']} (format version {info['format_version']})",
        "scenes": f"{info['scenes']:,}" + (f" ({pending}, not yet compacted)" if pending else ""),
        "size": format_size(info["bytes"]) + each,
        "encoder": info["encoder_description"],
        "vectors": f"{info['dimension']}-d, {info['metric']} distance",
        "learned": info["learned"] and _LEARNED.format(**info["learned"]),
        "layout": f"{info['layout']} ({_settings(info['options'])})",
        "recall@10": f"{info['recall']:.3f} at the default effort of {info['effort']:,}",
        "kernel": info["kernel"],
        "imagery": info["root"],
        "source": _settings((info["dataset"] or {}) | info["read_options"]),
        "labels": _names(info["labels"]),
        "columns": _names(info["columns"]),
    }
    return aligned([fact for fact in facts.items() if fact[1]], "<<")


def _sections(info: Mapping[str, Any]) -> str:
    largest_first = sorted(info["sections"].items(), key=lambda section: -section[1])
    rows = [(name, f"{size:,}", f"{size / info['bytes']:.1%}") for name, size in largest_first]
    return aligned([("section", "bytes", "share"), *rows], "<>>")


def _settings(settings: Mapping[str, Any]) -> str:
    shown = []
    for name, value in settings.items():
        if value is not None and value is not False:
            text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
            shown.append(name.replace("_", "-") + ("" if value is True else f" {text}"))
    return ", ".join(shown)


def _names(names: Sequence[str]) -> str:
    rest = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + (f" and {rest:,} more" if rest > 0 else "")
