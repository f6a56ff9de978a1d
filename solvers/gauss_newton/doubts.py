"""The reasons to distrust an answer, each with what would help."""

import torch
from torch import Tensor

from solvers.gauss_newton.approach import Approach
from solvers.gauss_newton.collocation import GOOD_FIT
from solvers.gauss_newton.control import ill_posed
from solvers.gauss_newton.correction import Correction
from solvers.gauss_newton.fit import Fit
from solvers.gauss_newton.substitutions import Logarithms
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.terminal import variances

TOLERABLE = 0.01  # The share of Y0 that an error may reach with no warning.
OFF_PATH = 300  # How much larger a fair residual may be beside the model's paths than along them.
LOST_FRONT = 0.1  # A residual of this share of the spread of g can move a front by its width.
MOST_REJECTED = 0.02  # The share of the steps that may be taken back.
QUIET = 0.002  # The share of the paths' steps behind a wall from which that wall matters.
NO_FIT = 0.1  # Above this residual a full run has not found the solution's shape.
VERY_STIFF, BLOWS_UP = 1e3, 1e4  # Rates of decay and of growth in y, times T.
FAR, SUPERLINEAR = (1e3, 1e6), 2.05  # Multiples of a price; the power of a variance between them.
ELSEWHERE = "`bench reference` solves it by finite differences up to d = 2"


def doubts(fit: Fit, correction: Correction, size: Tensor, share: float, brief: bool) -> list[str]:
    """For an answer of this `size`, (m,), whose estimate is that `share` of it.

    The run was `brief` if it had less than the default effort.
    """
    first, found = correction.first_order, []
    approach, scales = fit.collocation.survey.approach, fit.model.scales
    if _has_a_bubble(approach):
        return [
            "The noise grows faster than x and g grows with x, so X may be a strict local "
            "martingale and the PDE have several solutions; cap g to get the smallest, E g(X_T)."
        ]
    spread = fit.collocation.survey.base.scales.g_spread
    # The points of the fit include paths that the model does not steer.
    everywhere = fit.residual.rms * scales.output
    on_path = rms(first.spread + correction.shift.abs())
    # Under a link, v spans tens of units, and most of them hardly move u.
    tolerable = GOOD_FIT * spread if approach.variables.link else TOLERABLE * size
    if _has_a_wall(approach):
        found.append(
            "The noise stops at a wall, which the paths overshoot, so the error may be far above "
            f"its estimate; such a wall is a Boundary, and {ELSEWHERE}."
        )
    if approach.survey.invaded and (everywhere > LOST_FRONT * spread).any():
        found.append(
            "A front arrives from where no path goes, and the network does not follow it, so the "
            f"error may be far above its estimate; {ELSEWHERE}."
        )
    elif (everywhere > tolerable + OFF_PATH / max(1, fit.residual.rms) * on_path).all():
        found.append(
            "The residual is small along the model's own paths and large beside them, so the "
            "error may be far above its estimate; compare with another solver."
        )
    if (first.rare > size).any():
        found.append(
            "Rare paths met a place that draws them strongly and where the fit is poor; the "
            "solution may be set by that place, so solve from a start point near it too."
        )
    if fit.collocation.survey.all_zero and not first.spread.any() and approach.survey.moves:
        found.append(
            "g and f were zero on every path drawn, but are not zero farther out; Y0 is the "
            "chance of a rare event, which is missed."
        )
    if _lacks_a_root(fit):
        found.append(
            "Z = ∇u σ(Z) has no solution at some points of the paths, so the answer has no "
            "meaning there; `bench check` tells more."
        )
    if term := fit.model.equation.features.get("Hamiltonian"):
        pilot = fit.collocation.survey.pilot
        jet = fit.model.jet(at := fit.model.steering_points(pilot.t, pilot.x))
        sigma = fit.model.equation.diffusion(at.t, at.x, jet.y)
        found += ill_posed(term, (at.t, at.x, jet.y, jet.gradient[:, 0], jet.hessian()), sigma)
    if correction.rejected > MOST_REJECTED:
        found.append(
            "Paths often stepped to where a coefficient is not finite, and were held back; "
            "clamp its arguments to their domain."
        )
    if not share <= TOLERABLE:
        noisy = bool((2 * rms(correction.parts["sampling"]) > rms(correction.error)).all())
        advice = "" if found else _advice(fit, brief or noisy)
        found.insert(0, f"The error estimate is above 1% of Y0{_cause(fit, brief) or advice}.")
    return found


def _cause(fit: Fit, brief: bool) -> str:
    """What the survey saw that explains a large error, and what would help."""
    approach, T = fit.collocation.survey.approach, fit.model.equation.T
    survey = approach.survey
    if layers := approach.layers:
        return (
            f", since the {layers.coefficient} has layers about {layers.width:.2g} apart, too fine "
            "for its paths; write the layers' effective coefficient"
        )
    if approach.peaks and not brief:
        return ", since few paths meet a sharp source or peak; widen it, and keep its integral"
    if survey.decay * T > VERY_STIFF:
        kind = ", as a penalty for an Obstacle is" if fit.model.equation.m == 1 else ""
        return f", since the driver is stiff{kind}, at a rate of {survey.decay:.2g}; {ELSEWHERE}"
    if survey.growth * T > BLOWS_UP:
        return ", and the driver grows so fast that u may blow up; try a shorter T"
    return ""


def _advice(fit: Fit, wants_work: bool) -> str:
    if wants_work or fit.residual.rms < NO_FIT:
        return "; a higher effort should lower it"
    return ", since the network does not find the shape of u; compare with another solver"


def _lacks_a_root(fit: Fit) -> bool:
    model, pilot = fit.model, fit.collocation.survey.pilot
    if "z" not in model.equation.reads["diffusion"]:
        return False
    jet = model.jet(model.points(pilot.t, pilot.x))
    sigma, z = model.noise(pilot.t, pilot.x, jet.y, jet.gradient)
    gaps, sizes = (each.norm(dim=(1, 2)) for each in (z - sigma.z(jet.gradient), z))
    return bool((gaps > TOLERABLE * sizes).to(z).mean() > MOST_REJECTED)


def _has_a_wall(approach: Approach) -> bool:
    """Whether sigma jumps, and a coordinate with no floor is noiseless on part of the paths."""
    survey, free = approach.survey, (approach.scheme.floors.side == 0).tolist()
    jumps = [change for change in survey.in_space if change.coefficient == "diffusion"]
    quiet = (survey.noiseless > QUIET) & (survey.noiseless < 1) & free
    return bool(quiet.any()) and any(not change.width for change in jumps)


def _has_a_bubble(approach: Approach) -> bool:
    """Whether a price's variance grows faster than its square, while g grows as the price does."""
    logs = next((each for each in approach.variables.chain if isinstance(each, Logarithms)), None)
    if logs is None:
        return False
    equation, axes = logs.equation, logs.side.abs().diag()[logs.side != 0]
    x = approach.origins[0] + axes.new_tensor(FAR).log()[:, None, None] * axes
    g = equation.terminal(x)
    sigma = equation.diffusion(torch.full_like(x[..., :1], equation.T / 2), x, g)
    noise, g, ratio = (
        (variances(sigma, x)[..., 0, :] * axes).sum(-1),
        g.norm(dim=-1),
        FAR[1] / FAR[0],
    )
    return bool(
        ((noise[1] > ratio ** (SUPERLINEAR - 2) * noise[0]) & (g[1] > ratio * g[0] / 2)).any()
    )
