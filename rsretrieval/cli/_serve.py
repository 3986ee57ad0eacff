"""rsretrieval serve"""

import logging
from functools import partial
from pathlib import Path

import click

from rsretrieval._errors import require
from rsretrieval._text import counted
from rsretrieval.catalog import Catalog
from rsretrieval.cli._options import index_argument, network_option, root_option, weights_option

_log = logging.getLogger(__name__)


@click.command("serve")
@index_argument
@click.option(
    "--host",
    default="127.0.0.1",
    show_default=True,
    metavar="ADDRESS",
    help="Where to listen. Any address but loopback needs a token.",
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    metavar="PORT",
    help="0 takes any free port.",
)
@click.option(
    "--token",
    envvar="RSR_TOKEN",
    metavar="SECRET",
    help="What visitors must know. RSR_TOKEN gives it without showing in the process list.",
)
@click.option(
    "--allow-host",
    multiple=True,
    metavar="NAME",
    help="A further name by which visitors reach the server. Can be repeated.",
)
@click.option(
    "--basemap",
    metavar="URL",
    help="Have the browser draw these XYZ tiles under the map: https://HOST/{z}/{x}/{y}.png.",
)
@root_option
@weights_option
@network_option
def command(
    index: Path,
    host: str,
    port: int,
    token: str | None,
    allow_host: tuple[str, ...],
    basemap: str | None,
    root: Path | None,
    weights: Path | None,
    allow_network: bool,
) -> None:
    """Explore INDEX, an .rsr file or a bundle, in a browser.

    It prints the page's address, and serves until Ctrl-C. The API is described at /docs.
    """
    for module in ("fastapi", "uvicorn", "xstatic.pkg.leaflet"):
        require(module, "web")
    from rsretrieval.web import serve

    def announce(catalog: Catalog, url: str) -> None:
        _log.info("Serving %s of %s. Ctrl-C stops.", counted(len(catalog), "scene"), index)
        click.echo(url)

    open_catalog = partial(
        Catalog.open, index, root=root, weights=weights, allow_network=allow_network
    )
    serve(
        open_catalog,
        announce,
        host=host,
        port=port,
        token=token,
        allow_hosts=allow_host,
        basemap=basemap,
    )
