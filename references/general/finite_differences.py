"""Finite differences for d up to 2, on finer and larger grids until they agree."""

import numpy as np

from references.estimate import Estimate, Inapplicable, Unresolved
from references.general import ridge
from references.general.equation import Posed
from references.general.features import posed
from references.general.fences import KINDS, ends_of
from references.general.game import Game
from references.general.ladder import Found, Ladder
from references.general.steady import Steady
from references.general.viscosity import filtered
from references.general.work import Effort

TOO_WIDE = "a grid needs d of 1 or 2"


class FiniteDifferences:
    """For any coupling and any m. In more dimensions, where only one direction matters."""

    name = "finite differences"
    handles = (
        "Obstacle",
        "Boundary",
        "Reflection",
        "Stationary",
        "MeanField",
        "Jumps",
        "Hamiltonian",
    )

    def skip(self, equation: Posed) -> str | None:
        """Why the method does not apply, or None."""
        features = equation.features
        if "MeanField" in features and (equation.d > 1 or len(features) > 1):
            return "a grid takes a game only with d = 1, and with no other feature"
        if equation.d > 2 and not ridge.possible(equation):
            return TOO_WIDE
        if any(ends_of(features[kind].shape) is None for kind in KINDS if kind in features):
            return "a grid needs a domain that is a Box"
        return None

    def solve(self, equation: Posed, points: np.ndarray) -> Estimate:
        """u(0, `points`), or `Unresolved`."""
        found = on_grids(equation, points, Effort())
        if found.doubts:
            raise Unresolved(found.doubts[0])
        name = self.name + " along one direction" * (found.history.normal is not None)
        return Estimate(name, found.values, float(found.error.max()))


def on_grids(equation: Posed, points: np.ndarray, effort: Effort) -> Found:
    """The solution, or `Unresolved`."""
    # A grid that is too coarse may overflow. It then agrees with no other.
    with np.errstate(all="ignore"):
        if "MeanField" in equation.features:
            return Game(equation, points, effort).run()
        if ridge.possible(equation) and (reduced := ridge.reduced(equation, points)):
            line, normal = reduced
            places = points @ normal[:, None]
            found = Ladder(posed(line, places), places, effort, equation.d).run()
            found.history.normal = normal
            return found._replace(gradients=found.gradients * normal)
        if equation.d > 2:
            raise Inapplicable(TOO_WIDE)
        if "Hamiltonian" in equation.features:
            return filtered(posed(equation, points), points, effort)
        ladder = Steady if "Stationary" in equation.features else Ladder
        return ladder(posed(equation, points), points, effort).run()
