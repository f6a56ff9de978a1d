"""An American put on a share that may crash."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from harness import Reference
from problems.jumps.merton import OneShare
from problems.stopping.option import Option
from references import merton


@dataclass(frozen=True)
class MertonPut(OneShare, Option):
    """A put that may be exercised early, on the share of `merton_call`, at a price of 100.

    f = -rate y, and u ≥ g = max(strike - S, 0).
    """

    name = "merton_put"
    citation = "after Y. d'Halluin, P. Forsyth, G. Labahn, Numerische Mathematik 97 (2004)"
    positive = ("spot", "strike", "vol", "dates")

    T: float = 0.25
    spot: float = 100.0
    strike: float = 100.0
    rate: float = 0.05
    vol: float = 0.15
    intensity: float = 0.1
    """The mean number of jumps in a unit of time."""
    jump_mean: float = -0.9
    jump_vol: float = 0.45
    dates: int | None = None
    """The number of even dates of exercise; any time if not given."""

    def features(self) -> list[Any]:
        """The jumps, and the exercise."""
        return [*OneShare.features(self), *Option.features(self)]

    def terminal(self, x: Tensor) -> Tensor:
        return (self.strike - x).clamp(min=0)

    def ground_truth(self, points: np.ndarray) -> Reference:
        return Reference(*merton.put(self.share(self.vol), self.strike, self.T, self.dates, points))
