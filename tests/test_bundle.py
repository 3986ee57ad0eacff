import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

from rsretrieval import Catalog, FormatError, InputError, NotFoundError, RSRetrievalError
from rsretrieval.catalog import _bundle
from rsretrieval.features.encoders import _exporter
from support.catalogs import of_table
from support.encoders import (
    build_index,
    command,
    command_without_torch,
    hit_ids,
    landscape,
    network_bundle,
    one_torch_thread,
)

setup_module = one_torch_thread


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """A folder with pictures, their index and its float bundle. Tests must not change it."""
    folder = tmp_path_factory.mktemp("made")
    network_bundle(folder)
    return folder


@pytest.fixture(scope="module")
def int8(made):
    result = command("export", made / "scenes.rsr", "-o", made / "int8", "--int8")
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.fixture
def bundle(made, tmp_path):
    return shutil.copytree(made / "bundle", tmp_path / "bundle")


@pytest.fixture
def moved(made, tmp_path):
    """The pictures, for one test no longer where the index has them."""
    yield (made / "pictures").rename(tmp_path / "moved")
    (tmp_path / "moved").rename(made / "pictures")


@pytest.fixture
def plain(tmp_path):
    return build_index(tmp_path / "source", "builtin", count=12)[0]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def change_manifest(bundle, **changes):
    path = bundle / "bundle.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_moved_bundle_is_searched_without_torch_cache_or_imagery(made, bundle, moved, tmp_path):
    query = moved / "007.png"
    expected = [hit.id for hit in Catalog.open(made / "scenes.rsr").search(query)]
    search = ("search", bundle, query, "--format", "json")
    found = hit_ids(command_without_torch(*search, RSR_CACHE=tmp_path / "cache"))
    assert found == expected and found[0] == "007.png"
    assert not (tmp_path / "cache").exists()


def test_int8_is_smaller_and_its_agreement_is_printed(made, int8):
    sizes = [(made / name / "encoder.onnx").stat().st_size for name in ("bundle", "int8")]
    assert sizes[1] < 0.4 * sizes[0]
    assert 0.99 < float(re.search(r"cosine ([\d.]+)", int8)[1]) < 1
    assert float(re.search(r"top-10 hits +([\d.]+)%", int8)[1]) >= 90
    hit = Catalog.open(made / "int8").search(made / "pictures/011.png")[0]
    assert hit.id == "011.png" and hit.distance > 1e-4  # so it is the int8 file that ran


def test_a_poor_export_is_an_error_and_leaves_the_former_bundle(made, bundle, moved, monkeypatch):
    before = contents(bundle)
    monkeypatch.setattr(_exporter, "_STORAGE_LEVELS", 3)
    result = command("export", made / "scenes.rsr", "-o", bundle, "--int8", "--root", moved)
    assert result.exit_code == 1
    assert "agrees poorly" in result.stderr and "without --int8" in result.stderr
    assert contents(bundle) == before


def test_scenes_are_added_to_a_bundle(made, bundle, tmp_path):
    copy = shutil.copy(made / "pictures/001.png", tmp_path / "copy.png")
    catalog = Catalog.open(bundle / "index.rsr")
    assert catalog.add(copy).added == 1
    catalog.compact()
    reopened = Catalog.open(bundle)
    reopened.verify()
    assert {hit.id for hit in reopened.search(copy, 2)} == {"001.png", "copy.png"}


def test_an_encoder_from_another_bundle_is_refused(made, int8, bundle):
    shutil.copy(made / "int8/encoder.onnx", bundle)
    catalog = Catalog.open(bundle)
    for use in (catalog.verify, lambda: catalog.search(made / "pictures/000.png")):
        with pytest.raises(FormatError, match="not the index's encoder"):
            use()


def test_an_index_of_another_encoder_is_refused(made, bundle, plain):
    shutil.copy(plain, bundle / "index.rsr")
    with pytest.raises(InputError, match="builtin, not efficientnet-lite0"):
        Catalog.open(bundle).search(made / "pictures/000.png")


def test_other_preprocessing_is_refused(made, bundle):
    encoder = json.loads((bundle / "bundle.json").read_text())["encoder"]
    encoder["spec"]["preprocessing"]["input_size"] = 224
    change_manifest(bundle, encoder=encoder)
    with pytest.raises(InputError, match="input size: 64, not 224"):
        Catalog.open(bundle).search(made / "pictures/000.png")


@pytest.mark.parametrize("name", ["bundle.json", "index.rsr", "encoder.onnx"])
@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b"[\xff")])
def test_a_missing_or_damaged_file_is_named(made, bundle, name, damage):
    damage(bundle / name)
    with pytest.raises((FormatError, NotFoundError), match=re.escape(name)):
        Catalog.open(bundle).search(made / "pictures/000.png")


@pytest.mark.parametrize(
    ("changes", "message"), [({"version": 2}, "format version 2"), ({"encoder": 3}, "damaged")]
)
def test_a_newer_or_odd_manifest_is_refused(bundle, changes, message):
    change_manifest(bundle, **changes)
    with pytest.raises(FormatError, match=message):
        Catalog.open(bundle)


def test_the_check_needs_the_imagery(made, moved, tmp_path):
    result = command("export", made / "scenes.rsr", "-o", tmp_path / "bundle")
    assert result.exit_code == 1 and "--root" in result.stderr


def test_builtin_is_bundled_without_torch_and_replaces_a_former_bundle(plain, bundle):
    (bundle / ".note").write_text("mine")
    assert command_without_torch("export", plain, "-o", bundle).returncode == 0
    assert set(contents(bundle)) == {"bundle.json", "index.rsr", ".note"}
    shutil.rmtree(plain.parent)
    assert Catalog.open(bundle).search(landscape(4).astype(np.uint8))[0].id == "004.png"


def test_only_a_bundle_is_replaced(plain, tmp_path):
    before = plain.read_bytes()
    for target in (plain, plain.parent, plain.parent / "pictures"):
        assert command("export", plain, "-o", target).exit_code == 2
    assert plain.read_bytes() == before and len(contents(plain.parent / "pictures")) == 12


def test_a_failed_write_leaves_the_former_bundle_and_no_litter(plain, bundle, monkeypatch):
    before = contents(bundle)

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(shutil, "copyfileobj", full_disk)
    with pytest.raises(RSRetrievalError, match="No space left"):
        _bundle.write_bundle(bundle, plain, {}, None)
    assert contents(bundle) == before
    assert {path.name for path in bundle.parent.iterdir()} == {"bundle", "source"}


def test_what_a_killed_export_left_is_cleared(plain, bundle):
    work = bundle.with_name(".bundle.rsr-export")
    (work / "new").mkdir(parents=True)
    bundle.rename(work / "old")
    assert command("export", plain, "-o", bundle).exit_code == 0
    assert len(Catalog.open(bundle)) == 12 and not work.exists()


def test_a_damaged_index_is_not_exported(plain, tmp_path):
    content = bytearray(plain.read_bytes())
    content[len(content) // 2] ^= 1
    plain.write_bytes(content)
    assert command("export", plain, "-o", tmp_path / "bundle").exit_code == 1
    assert not (tmp_path / "bundle").exists()


def test_others_embeddings_have_no_encoder_to_export(tmp_path):
    of_table(tmp_path, id=["a", "b"])
    result = command("export", tmp_path / "table.rsr", "-o", tmp_path / "bundle")
    assert result.exit_code == 1 and "no encoder to export" in result.stderr
