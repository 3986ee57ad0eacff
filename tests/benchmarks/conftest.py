import sys
from pathlib import Path

import pytest

# The benchmarks are never installed: they and their worker processes run from the checkout.
CHECKOUT = Path(__file__).parents[2]
sys.path.append(str(CHECKOUT))


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(CHECKOUT)
