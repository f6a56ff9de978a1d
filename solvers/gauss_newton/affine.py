"""A term that is linear in x, from an ordinary differential equation. Formula (19)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy
import torch
from torch import Tensor

from solvers.gauss_newton.model import Affine, Model
from solvers.gauss_newton.terminal import Points
from solvers.gauss_newton.windows import Windows

POINTS_A_WEIGHT = 2  # Of one component, for the regression.
MOST_COORDINATES = 400  # The regression costs d³.
MANY = 4  # From so many components on, the term is worth having where it is only a part of u:
EXACT, PARTLY = 1e-6, 0.5  # the share of R that it may leave at T with fewer, and with those.
ACCURACY = 1e-2  # Of the ODE, as a share of the solver's tolerance.
DEGREE, MOST_STEPS = 7, 100  # That of the ODE solver's own interpolation; a stiff ODE is given up.


def with_affine_term(
    model: Model, x: Tensor, points: Callable[[Tensor, Tensor], Points], tolerance: float
) -> Model | None:
    """A `model` with u = g, and the term that leaves R with no linear part at some of the x.

    None where R is far from linear, or the ODE fails. `points` adds g's derivatives to (t, x).
    """
    equation, scales = model.equation, model.scales
    count, m, T = POINTS_A_WEIGHT * (equation.d + 1) + 8, equation.m, equation.T
    if "Jumps" in equation.features:
        return None
    if not scales.smooth or equation.d > MOST_COORDINATES or len(x) < count:
        return None
    x = x[torch.linspace(0, len(x) - 1, count, device=x.device).long()]
    features = torch.nn.functional.pad((x - scales.x_mean) / scales.x_spread, (1, 0), value=1.0)
    regression, at = torch.linalg.pinv(features), points(torch.full_like(x[:, :1], T), x)
    rest = model.jet(at)

    def residual(t: float, factors: Tensor) -> Tensor:
        times = torch.full_like(at.t, t)
        here = points(times, x) if "t" in equation.reads["diffusion"] else replace(at, t=times)
        y, slopes = rest.y + features @ factors, (factors[1:] / scales.x_spread[:, None]).mT
        jet = rest._replace(y=y, gradient=rest.gradient + slopes, trace=here.trace)
        return model.operator(here, jet, y)[0]

    def rate(t: float, state: np.ndarray) -> np.ndarray:
        factors = x.new_tensor(state).view(-1, m) * scales.output
        return (-regression @ residual(t, factors) / scales.output).flatten().cpu().numpy()

    # The factors that a short time brings also show terms that vanish for u = g.
    start = np.zeros(features.shape[1] * m)
    trial = residual(T / 2, -0.1 * T * x.new_tensor(rate(T, start)).view(-1, m) * scales.output)
    left = (trial - features @ (regression @ trial)).norm() / trial.norm()
    if not left < (PARTLY if m >= MANY else EXACT):
        return None
    accuracy = max(ACCURACY * tolerance, 1e-3 * float(left))
    ode = scipy.integrate.DOP853(rate, T, start, 0.0, rtol=accuracy, atol=accuracy, max_step=T / 2)
    edges, series = [T], list[np.ndarray]()
    nodes = np.polynomial.legendre.leggauss(DEGREE + 1)[0]
    while ode.status == "running" and len(series) < MOST_STEPS:
        if ode.step() is None:
            values = ode.dense_output()(ode.t + (edges[-1] - ode.t) * (nodes + 1) / 2)
            series.append(np.polynomial.legendre.legfit(nodes, values.T, DEGREE)[1:])
            edges.append(ode.t)
    if ode.status != "finished":
        return None
    windows = Windows(x.new_tensor(edges[::-1]), DEGREE, x.new_zeros(0))
    factors = x.new_tensor(np.stack(series[::-1], 1)).view(windows.count, -1, m) * scales.output
    return replace(model, affine=Affine(windows, factors.mT.flatten(1)))
