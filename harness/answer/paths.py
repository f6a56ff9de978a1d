"""Paths under a solution, by the harness's stepper."""

from functools import partial

import numpy as np
import torch

from harness.answer.field import Field
from harness.contracts.features import features_of
from harness.contracts.hamiltonian import linearised
from harness.contracts.probe import probe
from harness.contracts.stepper import Stepper, horizon
from harness.errors import RequestError
from harness.plugins.values import convert

MOST_NUMBERS = 5 * 10**8


@torch.inference_mode(False)
@torch.no_grad()
def paths(field: Field, starts: np.ndarray, n: int, steps: int, seed: int) -> list[np.ndarray]:
    """t, X, Y and Z. The paths take turns at the `starts`, and stand still once stopped.

    Under a Hamiltonian they follow the control that is best for u. A game's players do not, since
    its population moves by b and sigma.
    """
    n, steps, seed = map(convert, ("n", "steps", "seed"), (n, steps, seed), [int] * 3)
    node, first, equation = field.nodes[0], field.first, field.first.equation
    if min(n, steps, seed + 1) < 1 or n * steps * equation.m * equation.d > MOST_NUMBERS:
        raise RequestError(f"give a positive n and steps, for at most {MOST_NUMBERS:,} values of Z")
    generator = torch.Generator().manual_seed(seed)

    def normal() -> torch.Tensor:
        return torch.randn(n, equation.d, generator=generator, dtype=torch.float64, device="cpu")

    x = torch.from_numpy(starts[np.arange(n) % len(starts)])
    if game := equation.features.get("MeanField"):
        x, equation = game.initial(normal()), equation.given(field.mean)
    elif "Hamiltonian" in features_of(field.problem):
        equation = probe(field.problem)[0]
    shown = np.linspace(0, horizon(equation, starts), steps + 1)
    shown = times = shown if first.times is None else first.times
    if (obstacle := equation.features.get("Obstacle")) and first.times is None:
        apart = [date for date in obstacle.dates or () if not np.isclose(date, shown, atol=0).any()]
        times = np.union1d(shown, apart)

    def whole_z(t: torch.Tensor, x: torch.Tensor) -> torch.Tensor:
        return torch.nn.functional.pad(node("z", t, x), (0, equation.d - equation.noises))

    u = partial(node, "u")
    stepper = Stepper(equation if game else linearised(equation, u), x, u, whole_z, generator)
    stopped, now, found = torch.zeros_like(x[:, :1], dtype=torch.bool), [x, x[:, :1]], []
    for time in times.tolist():
        if time > stepper.now:
            stepper.step(time, normal())
        now = [
            old.where(stopped, new) for old, new in zip(now, (stepper.x, stepper.y), strict=True)
        ]
        z = stepper.z[..., : equation.noises].where(~stopped[..., None], 0.0)
        if obstacle and (not obstacle.dates or np.isclose(time, obstacle.dates, atol=0).any()):
            payoff = obstacle.payoff(stepper.t, stepper.x)
            stops = (
                node("exercise", stepper.t, stepper.x)
                if first.has["exercise"]
                else now[1] <= payoff
            )
            stops = stops.bool() & stepper.alive & ~stopped
            now[1], stopped = payoff.where(stops, now[1]), stopped | stops
        found += [(*now, z)] * (time in shown)
    return [
        field.reversed(shown),
        *(torch.stack(each).numpy() for each in zip(*found, strict=True)),
    ]
