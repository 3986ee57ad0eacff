"""The options that say how a job runs. Their names are keywords of `embed`."""

import click

from rsretrieval.cli._options import together

JOB_OPTION_NAMES = ("strict", "shard", "ray", "threads")
_NO_ADDRESS = "true"


def _shard(
    context: click.Context, option: click.Parameter, text: str | None
) -> tuple[int, int] | None:
    if text is None:
        return None
    number, _, total = text.partition("/")
    if not (number.isdecimal() and total.isdecimal()) or int(total) < max(int(number), 1):
        raise click.BadParameter(f"{text!r} is not I/N, with I from 0 to N-1 or from 1 to N.")
    return int(number), int(total)


def _ray(context: click.Context, option: click.Parameter, text: str | None) -> bool | str:
    return text == _NO_ADDRESS or text or False


job_options = together(
    click.option(
        "--strict/--no-strict",
        help="Stop at the first bad file, instead of listing it beside the output.",
    ),
    click.option(
        "--shard",
        metavar="I/N",
        callback=_shard,
        help="Do one of N shares, counted from 0 or from 1. All may run at once on one output.",
    ),
    click.option(
        "--ray",
        metavar="[ADDRESS]",
        is_flag=False,
        flag_value=_NO_ADDRESS,
        callback=_ray,
        help="Run on Ray Data: on this machine, or on the cluster at ADDRESS (or auto).",
    ),
    click.option(
        "--threads",
        type=click.IntRange(min=1),
        metavar="N",
        help="Threads that decode images; with --ray, the cores of each actor.  "
        "[default: by the number of cores]",
    ),
)
