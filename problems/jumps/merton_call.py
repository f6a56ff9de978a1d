"""A call on a share that may crash."""

from dataclasses import dataclass

from problems.jumps.merton import Call


@dataclass(frozen=True)
class MertonCall(Call):
    """A European call in Merton's model, with rare and large jumps, at a price of 100.

    S jumps by the factor exp(jump_mean + jump_vol e), whose mean is 1 + k. Between the jumps
    dS = (rate - intensity k) S dt + vol S dW. f = -rate y and g = max(S - strike, 0). u is Merton's
    series.
    """

    name = "merton_call"
    citation = "after R. Merton, Journal of Financial Economics 3 (1976)"
    positive = ("spot", "strike", "vol")

    T: float = 0.25
    spot: float = 100.0
    strike: float = 100.0
    rate: float = 0.05
    vol: float = 0.15
    intensity: float = 0.1
    """The mean number of jumps in a unit of time."""
    jump_mean: float = -0.9
    jump_vol: float = 0.45
