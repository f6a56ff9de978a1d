"""Z at the start: its correction, its error, and the error of Z along paths. Formula (21)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Full
from solvers.gauss_newton.correction import Correction
from solvers.gauss_newton.fit import Fit
from solvers.gauss_newton.variables import Variables
from solvers.toolkit.calculus import finite
from solvers.toolkit.control import reads_hessian

BIAS = 0.3  # Of the correction, which is a mean over the first part of the time and not at 0.
DOUBT = 1.5  # Standard deviations of the squared noise, within which a signal may hide.
TOLERABLE = 0.1  # The share of Z that an error may reach with no warning.
LEAST_Z0 = 0.3  # Of Z along paths, for a Z0 that vanishes by symmetry.
LEAST_Z = 0.01  # Of the size of Y over √T: a smaller Z is not judged.
LEAST_NOISE = 1e-4  # Of the largest: a direction with less is not corrected.


class Z0(NamedTuple):
    """At P start points, in the original variables."""

    value: Tensor  # (P, m, d)
    estimate: Tensor  # Of its relative error, (P,).
    warnings: list[str]


def corrected_z0(fit: Fit, correction: Correction, variables: Variables, size: Tensor) -> Z0:
    """Where the components of Y have this `size`."""
    first, model, x = correction.first_order, fit.model, fit.starts
    t, root = torch.zeros_like(x[:, :1]), math.sqrt(model.equation.T)
    # James-Stein: among many entries the noise may exceed the correction.
    noise, seen = first.z_variance.mean(), first.z_shift.square().sum((1, 2)).mean()
    signal = (seen - noise).clamp(min=0)
    factor = (signal / seen).nan_to_num()
    entries = len(x) * model.equation.m * model.equation.noises
    hidden = (1 - factor) * noise * min(1, DOUBT * math.sqrt(2 / entries))
    others = (correction.parts["remainder"] + correction.parts["rounding"]).norm(dim=1)
    error = (factor * noise + hidden + BIAS**2 * signal).sqrt() + others / root

    y, gradient = fit.y0() + correction.shift, model.jet(model.points(t, x)).gradient
    (sigma, z), moved = model.noise(t, x, y, gradient), factor * first.z_shift
    if is_controlled := reads_hessian(model.equation):
        # The paths had the control's noise, so the shift and its error are in units of that.
        linear = model.linearised(model.steering_points(t, x), traced=False)
        judged, root_of = linear.z + moved, linear.sigma
        if isinstance(root_of, Full):
            by_x = moved @ torch.linalg.pinv(root_of.value, rtol=LEAST_NOISE)
        else:
            by_x = finite(moved / root_of.z(torch.ones_like(moved)))
        moved = sigma.z(by_x)
    value, nudged = (variables.outer(t, x, y, z + moved + each)[1] for each in (0, 1))
    scale = (nudged - value).square().mean((1, 2)).sqrt()
    own = judged.norm(dim=(1, 2)) if is_controlled else value.norm(dim=(1, 2)) / scale
    estimate = (error / own).nan_to_num(0.0, math.inf)

    # By Itô's isometry, the spread of the paths' integrals is the error of Z along them.
    usual = torch.maximum(correction.usual_z, own.square().mean().sqrt())
    shares = {
        "at the start": error.norm() / own.clamp(min=LEAST_Z0 * usual).norm(),
        "along paths": correction.z_error / usual,
    }
    places = [place for place, share in shares.items() if share > TOLERABLE]
    if not places or usual * root < LEAST_Z * size.norm():
        return Z0(value, estimate, [])
    warning = f"Z {' and '.join(places)} is likely to be over 10% off; trust Y0 alone."
    return Z0(value, estimate, [warning])
