import gc
import os
import warnings
from pathlib import Path

import pytest

# As in `tfpde-lab figures`. On small matrices more threads only spin, and change the rounding.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

STARTS_KERNELS = {"test_cli.py", "test_experiments.py", "test_notebooks.py", "test_release.py"}


def pytest_collection_modifyitems(items):
    """The slow tests start first, so that no worker is left alone with one at the end."""
    items.sort(key=lambda item: item.get_closest_marker("slow") is None)


@pytest.fixture
def shared_data():
    folder = Path(__file__).resolve().parents[1].parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the measured data sets are not in ../shared/data")
    return folder


@pytest.fixture(autouse=True)
def no_progress_bar(monkeypatch):
    """On a slow machine one would appear, in a test's output and in its count of memory."""
    monkeypatch.setattr("tfpde_lab.support.workers.Progress.delay", float("inf"))


@pytest.fixture(autouse=True)
def no_warnings_from_old_kernels(request):
    """nbclient leaves event loops open. Collected later, they would warn inside another test."""
    yield
    if request.path.name in STARTS_KERNELS and request.node.get_closest_marker("slow"):
        with warnings.catch_warnings(action="ignore", category=ResourceWarning):
            gc.collect()


@pytest.fixture(params=["with shortcuts", "plain"])
def both_ways(request, monkeypatch):
    """Run a test twice: as users do, and with every shortcut turned off."""
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1" if request.param == "plain" else "0")
