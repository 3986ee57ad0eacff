import numpy as np
import pytest
from PIL import Image

from support.commands import succeed

COLOURS = {"forest": (30, 110, 40), "sand": (210, 180, 120), "sea": (20, 50, 140)}


@pytest.fixture(scope="session")
def imagery(tmp_path_factory):
    """Six images of each of three classes, and a manifest with places, dates and cloud.

    Image n is at latitude -n, from year 2015 + n, with 10 n percent of cloud.
    """
    root = tmp_path_factory.mktemp("imagery")
    random = np.random.default_rng(0)
    rows = ["path,label,lon,lat,date,cloud"]
    for (label, colour), longitude in zip(COLOURS.items(), (-60, 10, 179.5), strict=True):
        (root / label).mkdir()
        for n in range(6):
            pixels = random.normal(colour, 6 + n, (32, 32, 3)).clip(0, 255).astype(np.uint8)
            Image.fromarray(pixels).save(root / label / f"{n}.png")
            rows.append(f"{label}/{n}.png,{label},{longitude},{-n},{2015 + n}-06-01,{10 * n}")
    (root / "manifest.csv").write_text("\n".join(rows))
    return root


@pytest.fixture(scope="session", params=["packed", "forest"])
def index(request, imagery, tmp_path_factory):
    """An index of the manifest. Tests that change it work on a copy."""
    path = tmp_path_factory.mktemp("index") / "scenes.rsr"
    options = ["--model", "builtin", "--layout", request.param]
    succeed("build", imagery / "manifest.csv", "-o", path, *options)
    return path
