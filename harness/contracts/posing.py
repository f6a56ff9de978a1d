"""Refuses start points from which an equation has no solution."""

import numpy as np
import torch

from harness.contracts.features import features_of
from harness.contracts.folding import can_fold
from harness.contracts.jumps import NEGATIVE_RATE
from harness.contracts.probe import _reversal, _start, equation_of, probe
from harness.contracts.problem import Problem
from harness.contracts.stepper import Stepper
from harness.contracts.walls import WALLS, distance_of
from harness.errors import RequestError

_PATHS, _STEPS = 128, 20
_TIMES = 4096


@torch.no_grad()
def require_posed(problem: Problem, points: np.ndarray) -> None:
    """`points`, (P, d), lie in the domain, on sound paths that end with no payoff above g."""
    if not features_of(problem).keys() & {*WALLS, "Obstacle", "Jumps", "Hamiltonian"}:
        return
    equation, x = equation_of(problem), torch.tensor(points, dtype=torch.float64)
    if distance := distance_of(equation.features):
        outside = ~(distance(x)[:, 0] >= -1e-12 * x.abs().amax(-1))
        if outside.any():
            raise RequestError(
                f"{problem.name}: the start point {spelt(x[outside][0])} lies outside the domain"
                "; choose points inside it, where the distance is positive, by start(), "
                "grid() or --at"
            )
    require_sound(problem, points)
    obstacle, T = equation.features.get("Obstacle"), equation.T
    if not obstacle or np.isinf(T) or (obstacle.dates and obstacle.dates[-1] < T):
        return
    generator, x = torch.Generator().manual_seed(0), x[torch.linspace(0, len(x) - 1, _PATHS).long()]
    paths = Stepper(equation.linearised(), x, lambda t, x: equation.terminal(x))
    for until in np.linspace(0, T, _STEPS + 1)[1:].tolist():
        paths.step(until, torch.randn(x.shape, generator=generator, dtype=x.dtype))
    payoff, g = obstacle.payoff(paths.t, paths.x), equation.terminal(paths.x)
    excess = ((payoff - g) * paths.alive).nan_to_num(0, 0, 0)[:, 0]
    if excess.max() > 1e-5 * g.nan_to_num(0, 0, 0).abs().max():
        raise RequestError(
            f"{problem.name}: at T the payoff is {excess.max():.3g} above terminal, at x = "
            f"{spelt(paths.x[excess.argmax()])}, so u cannot both equal g and stay above the "
            "payoff; let terminal return the larger of the two, or leave T out of the dates"
        )


@torch.no_grad()
def require_sound(problem: Problem, points: np.ndarray) -> None:
    """From `points`, (P, d), no rate of jumps is negative, and a folded Hamiltonian gets its ∇u."""
    if not features_of(problem).keys() & {"Jumps", "Hamiltonian"}:
        return
    equation, starts = probe(problem)[0], torch.tensor(points, dtype=torch.float64)
    own = _start(problem)[None]
    is_elsewhere = "Hamiltonian" in equation.features and not torch.equal(starts, own)
    if is_elsewhere and can_fold(equation, own) and not can_fold(equation, starts):
        raise RequestError(
            f"{problem.name}: sigma can be inverted around start(), so the Hamiltonian is folded "
            "into the driver, but not around all these start points; let start() return one near "
            "which sigma vanishes, or keep away from there"
        )
    if not equation.reads.get("rate"):
        return
    survey = equation.survey(points)
    x = torch.from_numpy(np.vstack([survey.x.reshape(-1, problem.d), survey.places]))
    # Each place at its own time or at the end, and the first path at many more times.
    dense = np.linspace(0, survey.t[-1], min(_TIMES, 2**22 // problem.d + 2))
    times = survey.t.repeat(survey.x.shape[1]), np.full(len(survey.places), survey.t[-1]), dense
    t = torch.from_numpy(np.concatenate(times))[:, None]
    x = torch.cat([x, torch.from_numpy(survey.x[np.searchsorted(survey.t, dense), 0])])
    rate = equation.features["Jumps"].rate(t, x).nan_to_num(0, 0)[:, 0]
    if rate[i := rate.argmin()] < -1e-9 * rate.abs().median():
        where = f" at t = {(_reversal(problem) or float)(float(t[i])):.3g} and x = {spelt(x[i])}"
        raise RequestError(f"{problem.name}: {NEGATIVE_RATE.format(rate[i], where)}")


def spelt(x: torch.Tensor) -> str:
    """The first coordinates of a point, for a message."""
    return f"({', '.join([f'{each:.3g}' for each in x[:4].tolist()] + ['...'] * (len(x) > 4))})"
