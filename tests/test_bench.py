"""The benchmarks are too slow to run here, but they must keep up with the code they import."""

from importlib import import_module
from pathlib import Path

import pytest

MODULES = sorted(path.stem for path in (Path(__file__).parents[1] / "bench").glob("[a-z]*.py"))


@pytest.mark.parametrize("name", MODULES)
def test_benchmark_imports(name):
    assert import_module(f"bench.{name}").__doc__
