import pytest

from support.fuzz_sources import KINDS, fuzz


@pytest.mark.parametrize("name", KINDS)
def test_a_damaged_source_is_listed_or_gives_one_of_our_errors(tmp_path, name):
    assert fuzz(tmp_path, [name], range(40))[name, "refused"] > 0
