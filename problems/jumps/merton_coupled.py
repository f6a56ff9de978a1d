"""A call under jumps, with a drift that reads y."""

from dataclasses import dataclass

from torch import Tensor

from problems.jumps.merton import Call


@dataclass(frozen=True)
class MertonCoupled(Call):
    """`merton_call` with frequent small jumps and a coupled drift, at a price of 1.

    The drift gains coupling |y - u(t, S)|, where u is Merton's series. That vanishes on the
    solution, so u still solves the equation, and any error in y pushes the price up.
    """

    name = "merton_coupled"
    citation = "C. Alasseur, Z. Bensaid, R. Dumitrescu, X. Warin, arXiv:2401.03245"
    coupled = True
    positive = ("spot", "strike", "vol")

    T: float = 1.0
    spot: float = 1.0
    strike: float = 0.9
    rate: float = 0.1
    vol: float = 0.3
    intensity: float = 3.0
    """The mean number of jumps in a unit of time."""
    jump_mean: float = 0.0
    jump_vol: float = 0.2
    coupling: float = 0.1

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return super().drift(t, x, y, z) + self.coupling * (y - Call.exact(self, t, x)).abs()
