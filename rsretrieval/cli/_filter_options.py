"""The options that limit which scenes can be hits."""

import click

from rsretrieval.cli._options import Numbers, together

filter_options = together(
    click.option(
        "--bbox",
        type=Numbers("W,S,E,N"),
        help="Only scenes that touch this box, in degrees. West above east crosses 180.",
    ),
    click.option(
        "--label",
        multiple=True,
        metavar="NAME",
        callback=lambda context, option, labels: labels or None,
        help="Only scenes with this label. Repeat it for any of several.",
    ),
    click.option("--since", metavar="DATE", help="Only scenes from this day, month or year on."),
    click.option("--until", metavar="DATE", help="Only scenes up to the end of this one."),
    click.option(
        "--where",
        multiple=True,
        metavar="CONDITION",
        help="Only scenes whose column is so, as in country=Spain or 'cloud<10'. Can be repeated.",
    ),
)
