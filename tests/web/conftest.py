import shutil

import pytest

from support.catalogs import of_imagery
from support.native import unavailable
from support.serving import serving, write_collection

OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]
PATIENCE = 60_000


@pytest.fixture(scope="session")
def imagery(tmp_path_factory):
    return write_collection(tmp_path_factory.mktemp("imagery")).parent


@pytest.fixture(scope="session")
def catalog(imagery, tmp_path_factory):
    return of_imagery(imagery / "scenes.csv", tmp_path_factory.mktemp("index"))


@pytest.fixture(scope="module")
def client(catalog):
    with serving(catalog) as client:
        yield client


@pytest.fixture(scope="module")
def tab():
    from playwright.sync_api import expect, sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        unavailable("needs chromium on PATH")
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program, args=OFFLINE)
        tab = browser.new_page(reduced_motion="reduce")
        tab.set_default_timeout(PATIENCE)
        yield tab
        browser.close()


def is_fault(said):
    """A refused request is logged as an error too, and some tests are about those."""
    return said.type == "error" and "Failed to load resource" not in said.text


@pytest.fixture
def page(tab):
    """Fails a test in which a script fails, breaks the policy, or asks another host."""
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda said: is_fault(said) and faults.append(said.text),
        "request": lambda sent: (
            sent.url.startswith(("data:", "http://127.0.0.1:", "blob:")) or faults.append(sent.url)
        ),
    }
    tab.set_viewport_size({"width": 1100, "height": 700})
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    tab.evaluate("try { localStorage.clear() } catch {}")
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    tab.unroute_all(behavior="ignoreErrors")
    assert faults == []
