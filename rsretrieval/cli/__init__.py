"""The `rsretrieval` command. Each subcommand is `command` in the module `_<name>`."""

import atexit
import difflib
import gc
import importlib

import click

from rsretrieval import __version__
from rsretrieval.cli._console import failures_in_one_line, notices_on_stderr

# The summaries are here so that --help imports no command.
_SECTIONS = {
    "Start here": {
        "demo": "Search NASA's Blue Marble for places that look alike.",
        "build": "Embed a folder of images and index it.",
        "search": "Find the scenes most like an image, a scene or a place.",
        "find": "Find every scene of a kind, from a few examples.",
        "serve": "Explore an index in a browser.",
    },
    "One stage at a time": {
        "prepare": "List, check and tile a dataset.",
        "embed": "Write the embeddings of a source as Parquet.",
        "index": "Index embeddings, ours or others'.",
        "export": "Bundle an index with its encoder for an edge device.",
    },
    "Change an index": {
        "add": "Add scenes.",
        "remove": "Remove scenes.",
        "compact": "Fold additions and removals in.",
    },
    "Inspect": {
        "info": "Show what an index holds and where its bytes go.",
        "verify": "Check every byte of an index.",
        "duplicates": "List copies of a picture, and leakage between splits.",
        "evaluate": "Measure precision by label and the index's recall.",
        "models": "List the encoders and whether each is ready here.",
    },
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return [name for section in _SECTIONS.values() for name in section]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        names = self.list_commands(ctx)
        if cmd_name not in names:
            nearest = difflib.get_close_matches(cmd_name, names, n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
            ctx.fail(f"No such command {cmd_name!r}.{hint}")
        command: click.Command = importlib.import_module(f"{__name__}._{cmd_name}").command
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, self.list_commands(ctx)))
        for title, summaries in _SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), text) for name, text in summaries.items()])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with failures_in_one_line():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> None:
        # Python's last sweep through all imported objects would add a fifth to a search's time.
        atexit.unregister(gc.freeze)
        atexit.register(gc.freeze)
        with notices_on_stderr(), failures_in_one_line():
            super().invoke(ctx)


@click.group(
    "rsretrieval",
    cls=_LazyGroup,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, prog_name="rsretrieval")
def main() -> None:
    """From a remote-sensing image to similar scenes.

    Results go to stdout, progress and warnings to stderr. The exit status is 0 when done,
    1 on failure and 2 on misuse.
    """
