"""What the two call spreads under uncertain volatility have in common."""

from collections.abc import Sequence

from harness import Problem, RequestError


class Spread(Problem):
    """Each volatility may be anything from `vol_low` to `vol_high`, and money earns nothing."""

    positive = ("spot", "strike_low", "vol_low")

    spot: float
    strike_low: float
    strike_high: float
    vol_low: float
    vol_high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.strike_high <= self.strike_low:
            raise RequestError(
                f"strike_high must be above strike_low = {self.strike_low}, not {self.strike_high}"
            )
        if self.vol_high < self.vol_low:
            raise RequestError(
                f"vol_high must be at least vol_low = {self.vol_low}, not {self.vol_high}"
            )

    def start(self) -> Sequence[float]:
        return [self.spot] * self.d
