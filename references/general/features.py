"""Brings the features of an equation into the form in which the general methods use them."""

from copy import copy
from typing import Any

import numpy as np

from references.general.equation import Posed
from references.general.fences import KINDS, fence_of
from references.general.horizon import guessed, horizon


def posed(equation: Posed, points: np.ndarray) -> Posed:
    """With a `Fence` for each wall, a `Horizon` for T = inf, and g lifted to a payoff at T."""
    features = dict(equation.features)
    ready: Any = copy(equation)
    ready.features = features
    features |= {kind: fence_of(equation, kind) for kind in KINDS if kind in features}
    if "Stationary" in features:
        with np.errstate(all="ignore"):
            features["Stationary"] = (guessed if "Hamiltonian" in features else horizon)(
                ready, points
            )
        ready.T = features["Stationary"].T
    obstacle = features.get("Obstacle")
    if obstacle and (obstacle.dates is None or obstacle.dates[-1] == ready.T):
        ready.terminal = lambda x: np.maximum(equation.terminal(x), obstacle.payoff(ready.T, x))
    return ready
