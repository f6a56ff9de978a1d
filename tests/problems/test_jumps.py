"""The suite `jumps`, against values and methods that are apart from its references."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import quad

from harness import RequestError
from harness.contracts.probe import equation_of
from harness.contracts.stepper import Stepper
from problems.jumps import JumpBasket, MertonCall, MertonCoupled, MertonPut
from problems.stopping import ReflectedPut

OTHER = {"T": 0.6, "spot": 9.0, "strike": 10.0, "rate": 0.02}
OTHER |= {"intensity": 2.0, "jump_mean": 0.1, "jump_vol": 0.25}


def y0(problem):
    found = problem.ground_truth(np.array([problem.start()]))
    return found.values.item(), found.error


@pytest.mark.parametrize(
    ("problem", "value"),
    [(MertonCall(), 4.3912457), (MertonCoupled(), 0.2714569), (JumpBasket(), 6.2319620)],
)
def test_y0(problem, value):
    assert y0(problem)[0] == pytest.approx(value, abs=5e-8)


@pytest.mark.slow
def test_the_american_put():
    value, error = y0(MertonPut())
    assert value == pytest.approx(3.2412, abs=1e-4)
    assert error < 1e-4


@pytest.mark.parametrize("intensity", [0.0, 2.0, 300.0])
def test_the_series_is_the_fourier_integral(intensity):
    problem = MertonCall(**OTHER | {"intensity": intensity})

    def integrand(w):
        s = 0.5 + 1j * w
        jumps = np.expm1(0.1 * s + (0.25 * s) ** 2 / 2) - s * math.expm1(0.1 + 0.25**2 / 2)
        exponent = (s - 1) * (0.02 + s * 0.15**2 / 2) + intensity * jumps
        return (np.exp(0.6 * exponent) * 0.9**s).real / (w**2 + 0.25)

    value = 9 - 10 / math.pi * quad(integrand, 0, 100, epsabs=1e-12, limit=200)[0]
    assert y0(problem)[0] == pytest.approx(value, abs=1e-10)
    for dtype, tolerance in [(torch.float64, 1e-10), (torch.float32, 2e-3 if intensity else 1e-5)]:
        t, x = torch.tensor([[0.4], [9.0]], dtype=dtype)
        assert replace(problem, T=1.0).exact(t, x).item() == pytest.approx(value, abs=tolerance)


def test_the_paths_of_the_basket_give_its_price():
    problem = JumpBasket(d=3, **OTHER)
    equation, generator = equation_of(problem), torch.Generator().manual_seed(0)
    paths = Stepper(equation, torch.full((40_000, 3), 9.0, dtype=torch.float64))
    for n in range(1, 31):
        paths.step(0.02 * n, torch.randn(paths.x.shape, generator=generator, dtype=torch.float64))
    paid = math.exp(-0.02 * 0.6) * equation.terminal(paths.x)
    assert paid.mean().item() == pytest.approx(y0(problem)[0], abs=3 * paid.std().item() / 200)


def test_a_put_with_one_date_keeps_parity_with_the_call():
    value, error = y0(MertonPut(**OTHER, dates=1))
    european = y0(MertonCall(**OTHER))[0] - 9 + 10 * math.exp(-0.02 * 0.6)
    assert abs(value - european) < error < 1e-4


@pytest.mark.parametrize("dates", [None, 50])
def test_a_put_with_no_jumps_is_the_plain_one(dates):
    plain = {"T": 1.0, "strike": 40.0, "rate": 0.06, "vol": 0.2, "dates": dates}
    value, error = y0(MertonPut(**plain, spot=36.0, intensity=0.0))
    assert abs(value - y0(ReflectedPut(**plain))[0]) < error < 3e-4


def test_the_coupling_vanishes_on_the_solution_alone():
    problem = MertonCoupled()
    t, x = torch.tensor([[0.3], [1.2]], dtype=torch.float64)
    u, free = problem.exact(t, x), replace(problem, coupling=0.0).drift(t, x, x, None)
    pushes = [(problem.drift(t, x, u + off, None) - free).item() for off in (-2, 0, 1)]
    assert pushes == pytest.approx([0.2, 0, 0.1])


@pytest.mark.parametrize("name", ["intensity", "jump_vol", "jump_mean"])
def test_a_bad_parameter_is_named(name):
    with pytest.raises(RequestError, match=name):
        MertonCall(**{name: -20.0})


@pytest.mark.parametrize("problem", [MertonCall(intensity=1e5), MertonPut(vol=1e-5)])
def test_a_reference_out_of_reach_says_so(problem):
    with pytest.raises(ArithmeticError, match="would"):
        y0(problem)
