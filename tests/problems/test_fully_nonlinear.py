"""The suite `fully_nonlinear`, against values and methods that are apart from its references."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import norm

from harness import RequestError
from problems.fully_nonlinear import AbsHessian, OutperformerSpread, ScottPortfolio, UncertainSpread


def y0(problem, at=None):
    found = problem.ground_truth(np.array([at or problem.start()]))
    return found.values.item(), found.error


def black(price, strike, deviation):
    score = math.log(price / strike) / deviation
    return price * norm.cdf(score + deviation / 2) - strike * norm.cdf(score - deviation / 2)


@pytest.mark.parametrize(
    ("problem", "value", "tolerance"),
    [
        (UncertainSpread(), 11.2046, 1e-4),
        (OutperformerSpread(), 11.4103, 1e-4),
        (ScottPortfolio(), -0.2750994, 5e-8),
        (AbsHessian(), 0.2049628, 5e-8),
    ],
)
def test_y0(problem, value, tolerance):
    found, error = y0(problem)
    assert found == pytest.approx(value, abs=tolerance)
    assert error < tolerance


def test_a_known_volatility_gives_the_prices_of_black_and_of_margrabe():
    known = {"T": 2.0, "vol_low": 0.3, "vol_high": 0.3, "strike_low": 0.8, "strike_high": 1.5}
    value, error = y0(UncertainSpread(**known, spot=1.1))
    assert abs(value - black(1.1, 0.8, 0.18**0.5) + black(1.1, 1.5, 0.18**0.5)) < error < 1e-5
    value, error = y0(OutperformerSpread(**known, correlation=0.75), [50.0, 55.0])
    assert abs(value - black(55, 40, 0.3) + black(55, 75, 0.3)) < error < 1e-4


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.9])
def test_the_outperformers_term_is_the_maximum_over_the_whole_box(correlation):
    generator = torch.Generator().manual_seed(0)
    x = 1 + torch.rand(300, 2, generator=generator, dtype=torch.float64)
    h = torch.randn(300, 2, 2, generator=generator, dtype=torch.float64)
    h = (h + h.mT).requires_grad_()
    vols = torch.cartesian_prod(*[torch.linspace(0.1, 0.2, 41, dtype=torch.float64)] * 2)
    sizes, joint = vols[:, None] * x, x.new_tensor([[1, correlation], [correlation, 1]])
    covariances = sizes[..., None] * joint * sizes[..., None, :]
    best, picks = (covariances * h.detach() / 2).sum((-2, -1)).max(0)

    term = OutperformerSpread(correlation=correlation).term(None, x, None, None, h)[:, 0]
    assert -1e-12 < (term - best).min() <= (term - best).max() < 2e-5
    (slope,) = torch.autograd.grad(term.sum(), h)
    torch.testing.assert_close(slope, covariances[picks, range(300)] / 2, rtol=0.03, atol=1e-12)
    is_inside = (vols[picks] - 0.15).abs().amin(-1) < 0.049
    assert is_inside.any() == bool(correlation)


@pytest.mark.parametrize(
    ("problem", "x0"),
    [
        (UncertainSpread(vol_low=0.15, vol_high=0.4), [75.0]),
        (UncertainSpread(vol_low=0.15, vol_high=0.4), [115.0]),
        (OutperformerSpread(correlation=0.9), [100.0, 88.0]),
        (OutperformerSpread(correlation=0.9), [100.0, 108.0]),
    ],
    ids=["convex", "concave", "two_convex", "two_concave"],
)
def test_a_spreads_reference_solves_the_equation_of_its_coefficients(problem, x0):
    steps = 0.25 * np.eye(problem.d)
    signs = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    points = [x0 + a * i + b * j for i in steps for j in steps for a, b in signs]
    values = problem.ground_truth(np.array(points)).values.reshape(problem.d, problem.d, 4)
    h, x = torch.tensor(values @ signs.prod(-1) / 0.25), torch.tensor(x0, dtype=torch.float64)
    own = problem.diffusion(None, x, None).value ** 2 * h.diagonal() / 2
    rate = own.sum() + problem.term(None, x, None, None, h if problem.d > 1 else h[0])
    shorter, longer = (y0(replace(problem, T=1 + dt), x0)[0] for dt in (-0.02, 0.02))
    assert rate.item() == pytest.approx((longer - shorter) / 0.04, rel=5e-3)


@pytest.mark.parametrize(
    ("cls", "params"),
    [
        (UncertainSpread, {"vol_high": 0.05}),
        (UncertainSpread, {"strike_high": 90.0}),
        (OutperformerSpread, {"correlation": 1.0}),
        (ScottPortfolio, {"d": 1}),
    ],
)
def test_a_bad_parameter_is_named(cls, params):
    with pytest.raises(RequestError, match=f"{next(iter(params))} must be"):
        cls(**params)


def test_a_reference_out_of_reach_says_so():
    with pytest.raises(ArithmeticError, match="move the strikes apart"):
        y0(UncertainSpread(strike_high=90.001))
