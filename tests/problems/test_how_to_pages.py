"""The code of the pages on control and on jumps runs, and gives the figures that they state."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline

import harness
from harness.contracts.probe import equation_of
from references import merton

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _in_this_process(monkeypatch):
    """A worker would take as long to start as to solve."""
    monkeypatch.setattr(harness, "solve", partial(harness.solve, jobs=0))


def followed(name):
    page = (Path(__file__).parents[2] / f"docs/how-to/{name}.md").read_text(encoding="utf-8")
    names = {"__name__": "__main__"}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)), names)
    return page, names


def by_dynamic_programming(steps):
    """The saver's least cost on binomial steps, and her fractions halfway at 0.9, 1.3 and 1.6."""
    x, a, dt = np.linspace(0, 4, 201), np.linspace(0, 1, 101)[:, None], 5 / steps
    u, fractions = (x - 2) ** 2, []
    for _ in range(steps):
        moves = (x * (1 + (0.02 + 0.06 * a) * dt + k * 0.2 * a * dt**0.5) for k in (-1, 1))
        costs = sum(map(CubicSpline(x, u), moves)) / 2
        u = costs.min(0)
        fractions.append(a[costs.argmin(0)[[45, 65, 80]], 0])
    return u[50], fractions[steps // 2 - 1]


@pytest.mark.filterwarnings("ignore:.* is extrapolated at")
def test_the_page_on_control():
    page, names = followed("control")
    (rough, _), (fine, fractions) = map(by_dynamic_programming, (50, 100))
    least, result, cost = 2 * fine - rough, names["result"], names["cost"]
    assert result.y0[0] == pytest.approx(least, abs=5e-5)
    assert not result.warnings
    found = names["feedback"](2.5, torch.tensor([[0.9], [1.3], [1.6]]))
    assert found[:, 0].tolist() == pytest.approx(fractions, abs=0.01)
    assert abs(cost.mean() - least) < 2 * cost.std() / len(cost) ** 0.5

    free, all_in = (math.exp(0.1) - 2) ** 2 * math.exp(-0.45), math.e - 4 * math.exp(0.4) + 4
    for figure in [f"{least:.4f}", f"{free:.3f}", *(f"{k:.2f}" for k in (all_in, *fractions[1:]))]:
        assert figure in page


def test_the_page_on_jumps():
    page, names = followed("jumps")
    shares = [merton.Share(0.05, 0, 0.2, intensity, -0.2, 0.1) for intensity in (0.5, 0)]
    calls = [merton.call(share, 100, 1, np.array([[100.0]])).values.item() for share in shares]
    put, plain = (call + 100 * math.expm1(-0.05) for call in calls)
    assert abs(names["result"].y0[0] - put) < 3 * names["result"].error_estimate < 0.02
    assert f"{put:.3f}" in page
    assert f"{plain:.3f}" in page

    # Each is compensated, so its price grows at the rate of interest.
    t, x = torch.tensor([[0.0], [100.0]], dtype=torch.float64)
    for name in ("Put", "RiskyPut", "AmericanPut", "BarrierPut"):
        equation = equation_of(names[name]())
        jumps = equation.features["Jumps"]
        marks, weights = jumps.rule(x, 20_000, torch.Generator().manual_seed(0))
        gain = jumps.rate(t, x) * (weights * (jumps.landed(t, x, marks) - x)).sum()
        assert (equation.drift(t, x, x, x[None]) + gain).item() == pytest.approx(5, abs=0.05)
