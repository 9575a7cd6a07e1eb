import pytest

from tfpde_lab.space.fast import diffusion, iterative


@pytest.fixture(params=["fast", "plain"])
def both_ways(request, monkeypatch):
    """Run a test with the shortcuts, and with sparse LU alone."""
    monkeypatch.setenv("TFPDE_LAB_PLAIN", "1" if request.param == "plain" else "0")


@pytest.fixture
def always_iterate(monkeypatch):
    """Return what makes small boxes count as too large to factorise. Real ones take seconds."""

    def switch_on():
        monkeypatch.setitem(iterative.MOST_FACTORISED, 3, 0)
        monkeypatch.setitem(diffusion._MOST_FACTORISED_ONCE, 3, 0)

    return switch_on
