"""Damaged metadata give a clear error or sound values. RSR_FUZZ_ROUNDS sets how many are tried."""

import json
import os
import random
import re

import numpy as np
import pytest

from rsretrieval._errors import InputError, NotFoundError
from rsretrieval.datasets import open_dataset
from rsretrieval.datasets.pixels import read_pixels
from support import product_files as made

ROUNDS = int(os.environ.get("RSR_FUZZ_ROUNDS", "15"))
ODD_VALUES = (b"", b"0", b"-1", b"nan", b"inf", b"1e308", b"1e-300", b"null", b"[]", b"{}", b"x")
PLANET = "20230603_093015_42_2480"


def mutated(content, choose):
    at = choose.randrange(len(content))
    start, end = choose.choice([match.span() for match in re.finditer(rb"[\w.-]+", content)])
    return choose.choice(
        [
            content[:at],
            content[:at] + choose.randbytes(1) + content[at + 1 :],
            content[:at] + content[at + choose.randrange(40) :],
            *[content[:start] + choose.choice(ODD_VALUES) + content[end:]] * 3,
        ]
    )


def written(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def sentinel2(folder):
    return made.sentinel2(folder) / "MTD_MSIL2A.xml"


def landsat(folder):
    return folder / f"{made.landsat(folder, level=1).name}_MTL.txt"


def landsat_json(folder):
    (text := landsat(folder)).unlink()
    return written(text.with_suffix(".json"), json.dumps({"F": made.mtl_groups(made.OLI, 1)}))


def planet(folder):
    made.located(folder / f"{PLANET}_3B_AnalyticMS.tif", made.stack("abcd"))
    stated = {"acquired": "2023-06-03T09:30:15Z", "cloud_cover": 0.1}
    return written(folder / f"{PLANET}_metadata.json", json.dumps({"properties": stated}))


def planet_xml(folder):
    planet(folder)
    factors = "<reflectanceCoefficient>2e-05</reflectanceCoefficient>" * 4
    return written(folder / f"{PLANET}_3B_AnalyticMS_metadata.xml", f"<a>{factors}</a>")


def sentinel1(folder):
    safe = folder / "S1A_IW_GRDH_1SDV_20230601T165809.SAFE"
    for band in ("vv", "vh"):
        made.located(safe / f"measurement/iw-{band}.tiff", made.ground(band))
    table = safe / "annotation/calibration/calibration-iw-vv.xml"
    return written(table, "<a><sigmaNought>660 600 570</sigmaNought></a>")


def photo(folder):
    return made.photo(folder / "a.jpg", made.noise(3, 8, 8))


@pytest.mark.parametrize(
    "write", [sentinel2, landsat, landsat_json, planet, planet_xml, sentinel1, photo]
)
def test_mutated_metadata(tmp_path, write):
    path, choose = write(tmp_path), random.Random(write.__name__)
    content, outcomes = path.read_bytes(), set()
    for _ in range(ROUNDS):
        path.write_bytes(mutated(content, choose))
        try:
            dataset = open_dataset(tmp_path)
            pixels = dataset.read(dataset[0])
        except (InputError, NotFoundError) as error:
            outcomes.add(path.name in str(error))
        else:
            assert np.isfinite(pixels.data).all()
            assert 0 <= (dataset[0].attributes.get("cloud_cover") or 0) <= 100
    assert outcomes <= {True}


@pytest.mark.parametrize("write", [sentinel2, landsat])
def test_a_product_with_cut_off_metadata_is_skipped_and_not_misread(tmp_path, write):
    path = write(tmp_path)
    scene = open_dataset(tmp_path)[0].path
    path.write_bytes(path.read_bytes()[:300])
    made.hls(tmp_path)
    dataset = open_dataset(tmp_path)
    assert (len(dataset), [skipped.path for skipped in dataset.skipped]) == (1, [scene])
    with pytest.raises(InputError, match="Download the file again"):
        read_pixels(scene)
