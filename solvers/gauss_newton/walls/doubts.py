"""The reasons to distrust an answer within walls, each with what would help."""

import math

from torch import Tensor

from harness import Equation
from solvers.gauss_newton.control import MOST_ILL
from solvers.gauss_newton.doubts import MOST_REJECTED, TOLERABLE
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.walls.correction import Correction
from solvers.gauss_newton.walls.fit import Fit
from solvers.gauss_newton.walls.ground import Ground
from solvers.toolkit.control import is_plain
from solvers.toolkit.walls import wall_of

UNSTABLE = 0.2  # The mean weight of the last 1% of the paths, beyond which it has no variance.
LEAST_HITS = 300  # Fewer nodes than this within a peak do not show how R varies there.
CONTRAST = 0.1  # Layers weaker than this shift the effective coefficient by under 0.1%.


def doubts(
    seen: Ground, fit: Fit, correction: Correction, starts: Tensor, size: Tensor
) -> list[str]:
    """For an answer at the `starts` of this `size`, (m,)."""
    equation = fit.model.equation
    found = _unresolved(equation, starts, seen.roamer.cells, correction.nodes)
    if not seen.roamer.clock.ends or (rms(correction.parts["truncation"]) > TOLERABLE * size).any():
        found.append(
            "Many paths had met no wall when the run gave up on them, so the PDE may have several "
            "solutions or none; close the domain with a far wall, or add a discount."
        )
    elif correction.late > UNSTABLE and "Stationary" in equation.features:
        found.append(
            "Around this solution f grows with y about as fast as the paths end, so it may be "
            "unstable, or one of several; compare with a long, finite T."
        )
    if seen.is_flat:
        found.append(
            "g and the wall's value were one constant, and f was zero, wherever a path went; if "
            "they differ elsewhere, Y0 depends on a rare event, which is missed."
        )
    if not is_plain(equation) and (wall := wall_of(equation, "Boundary")):
        is_on = wall.distance(starts) <= 0
        if (is_on & (correction.shift.abs() > TOLERABLE * size)).any():
            found.append(
                "A start point lies on the Boundary, so Y0 is the wall's value, but u seems to "
                "jump there, as where no noise crosses it; start a little inside for its limit."
            )
    if correction.off > MOST_ILL:
        found.append(
            "On much of its paths the fit lay where the Hamiltonian is not finite, or beyond a "
            "pole, or where σσ' + 2 ∂H/∂h is negative, so it may be no solution; check the sign "
            "of the term, and bound the control."
        )
    if correction.rejected > MOST_REJECTED:
        found.append(
            "Paths often stepped to where a coefficient is not finite, and were held back; "
            "clamp its arguments to their domain."
        )
    if not (rms(correction.error) <= TOLERABLE * size).all():
        advice = "" if found else "; raise the effort, and compare with another solver"
        found.insert(0, f"The error estimate is above 1% of Y0{advice}.")
    return found


def _unresolved(equation: Equation, starts: Tensor, cells: int, nodes: int) -> list[str]:
    """A feature of a coefficient that the correction's steps or `nodes` may have passed over."""
    if math.isinf(equation.T) and "x" not in "".join(equation.reads.values()):
        return []
    survey = equation.survey(starts)
    for change in survey.in_time + survey.in_space:
        is_in_time = any(change is each for each in survey.in_time)
        steers = change.coefficient in ("drift", "diffusion")
        if is_in_time:
            share, step = change.width / survey.t[-1], 1 / cells
        else:
            spread = survey.spread.max() if change.axis is None else survey.spread[change.axis]
            share, step = min(1, change.width / max(spread, 1e-300)), cells**-0.5
        is_rare = share ** (1 if is_in_time else equation.d) * nodes < LEAST_HITS
        is_fine = steers and share < step and change.strength > CONTRAST
        if change.kind != "jump" and (is_fine or (is_rare and change.kind == "peak")):
            what = "layers" if change.kind == "layers" else "a pulse" if is_in_time else "a peak"
            return [
                f"The {change.coefficient} has {what} about {change.width:.2g} wide, too fine for "
                "paths within walls, so the error may be far above its estimate; `bench reference` "
                "solves it by finite differences on a box up to d = 2."
            ]
    return []
