"""The fitted value at one time, and what it is worth one step before."""

import math
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Full
from solvers.gauss_newton.stopping.control import Control, Jet, control_for, jet_of
from solvers.gauss_newton.stopping.inputs import Inputs
from solvers.gauss_newton.stopping.network import Network
from solvers.toolkit.calculus import exponentials, finite, with_jacobian
from solvers.toolkit.chain import Chain, normal_like
from solvers.toolkit.poisson import after_some
from solvers.toolkit.sampling import blank

BITS = 30  # Of a Sobol' point.
BLOCK = 2**18  # Numbers in a block of successors, which stays in the cache.


@dataclass(frozen=True)
class Value:
    """V = the larger of holding on and, if one `stops` now, the payoff. With no network, at T."""

    inputs: Inputs
    time: float
    stops: bool
    network: Network | None
    core: Tensor | None = None
    """Under a Hamiltonian, the ends of the box of states on which the fit is trusted, (2, d)."""

    def parts(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The payoff, or -∞, and the value of holding on. Each is (n, 1), from s, (n, d)."""
        chain = self.inputs.chain
        t, x = torch.full_like(s[:, :1], self.time), chain.outer(s)
        payoff = chain.equation.features["Obstacle"].payoff(t, x)
        if self.network is None:
            held = chain.equation.terminal(x)
        else:
            held = self.network.value(self.inputs.of(t, s, x, payoff), self.inputs.growth(payoff))
        return payoff if self.stops else torch.full_like(held, -math.inf), held

    def __call__(self, s: Tensor) -> Tensor:
        return torch.maximum(*self.parts(s))

    @torch.no_grad()
    def control(self, t: Tensor, s: Tensor, dt: Tensor | float) -> Control:
        """For a step about the time t that leads here.

        Outside the core it is that of the nearest state inside. A control that read the edge of
        the fit would go where that errs in its favour, and so make the next fit err more.
        """
        chain, inside = self.inputs.chain, s if self.core is None else s.clamp(*self.core)
        (y, p, h), scale = jet_of(chain, self, inside, dt), chain.slope(inside) / chain.slope(s)
        square = scale[:, None] * scale[..., None] if h.ndim > 2 else scale.square()
        return control_for(chain, Jet(y, p * scale, h * square), t, s, dt)


class Expectation(NamedTuple):
    """Of V after one step from each of n states."""

    mean: Tensor  # An estimate of E V with no bias, (n, 1).
    least: Tensor  # The least V that was met.
    z: Tensor  # E V dW / dt, (n, 1, d), if it was asked for or f reads it.
    control: Control | None  # That of the step, under a Hamiltonian.


class Step(NamedTuple):
    """The value of holding on for a step, (n, 1), and its linearisation."""

    value: Tensor
    discount: Tensor  # Its derivative by E V.
    push: Tensor | float  # The Girsanov drift of the standard normal numbers, from ∂f/∂z.


def block_of(d: int, count: int) -> int:
    """How many states are taken at once, with `count` successors each."""
    return max(1, BLOCK // ((d + 32) * count))


def expected(
    later: Value,
    t: Tensor,
    s: Tensor,
    count: int,
    generator: torch.Generator | None,
    with_z: bool = False,
) -> Expectation:
    """From t, (n, 1), and s, (n, d), by `count` successors of each state."""
    blocks = zip(*(each.split(block_of(s.shape[1], count)) for each in (t, s)), strict=True)
    found = [_expected(later, t, s, count, generator, with_z) for t, s in blocks]
    *parts, controls = zip(*found, strict=True)
    control = controls[0] and Control(*map(torch.cat, zip(*controls, strict=True)))
    return Expectation._make([*map(torch.cat, parts), control])


def step(later: Value, t: Tensor, s: Tensor, found: Expectation) -> Step:
    """From E V and Z, by a step of y' = -f that is exact where f is linear in y."""
    chain, dt = later.inputs.chain, later.time - t
    (mean, _, z, control), at = found, (t + dt / 2, chain.outer(s))

    def driver(y: Tensor, z: Tensor) -> Tensor:
        return (
            control.driver(chain.equation, *at, y) if control else chain.equation.driver(*at, y, z)
        )

    push: Tensor | float = 0.0
    if _reads_z(chain):
        by_z = with_jacobian(lambda z: driver(mean, z), z.detach())[1]
        push = finite(by_z[:, 0, 0]) * dt.sqrt()
    by_y = with_jacobian(lambda y: driver(y, z), mean.detach())[1]
    discount, share = (each[:, 0] for each in exponentials(finite(by_y) * dt[..., None], 1.0))
    return Step(mean + share * dt * driver(mean, z), discount, push)


def _reads_z(chain: Chain) -> bool:
    return "z" in chain.equation.reads["driver"] and not chain.is_discounted and chain.reach is None


def _expected(
    later: Value, t: Tensor, s: Tensor, count: int, generator: torch.Generator | None, with_z: bool
) -> Expectation:
    chain, dt = later.inputs.chain, later.time - t
    control = None if chain.reach is None else later.control(t + dt / 2, s, dt)
    drift, sigma = control.motion(chain, t + dt / 2, s) if control else chain.motion(t + dt / 2, s)
    with torch.no_grad():
        axes = torch.linalg.qr(finite(sigma.z(later.inputs.frame(s))).mT).Q
    jumps = chain.equation.features.get("Jumps")
    normals, weights, marks = _normals(axes, count // 2, 1 + jumps.marks if jumps else 0, generator)
    noise = normals @ sigma.value.mT if isinstance(sigma, Full) else sigma.z(normals)
    centre, noise, pairs = (s + drift * dt)[:, None], noise * dt.sqrt()[:, None], noise.shape[1]
    ends = [centre + noise, centre - noise]
    if jumps:  # Half of the pairs jump, and count by the chance of that, so none is waited for.
        number = chain.expected_jumps(t + dt / 2, chain.outer(s), dt)
        of_marks = _widened(marks[..., 1], 1 + 1 / jumps.marks)
        for k, side in enumerate((1, -1)):
            stays, leaves = ends[k].chunk(2, 1)
            normal = torch.cat([marks[..., :1], side * marks[..., 1:]], 2)
            landed = _landed(chain, t + dt / 2, leaves, number, normal, generator)
            ends[k] = torch.cat([stays, landed.where(number[..., None] > 0, stays)], 1)
        chance = -(-number).expm1()
        weights = 2 * torch.cat([(1 - chance) * weights, chance * of_marks], 1)
    values = later(torch.cat([centre, *ends], 1).flatten(0, 1)).view(len(s), -1)
    middle, up, down = values.split([1, pairs, pairs], 1)
    mean = middle + (weights * ((up + down) / 2 - middle)).mean(1, keepdim=True)
    z = blank(chain.equation, s)[1]
    if control:
        z = chain.equation.diffusion(t, chain.outer(s), mean).z(control.p[:, None])
    elif with_z or _reads_z(chain):
        # Likelihood ratios are smooth across a kink. The gradient takes most of their noise.
        z = sigma.z(finite(with_jacobian(later, centre[:, 0])[1]))
        rest = (up - down) / (2 * dt.sqrt()) - (z @ normals.mT)[:, 0]
        z = z + (weights * rest)[:, None] @ normals / pairs
    return Expectation(mean, values.amin(1, keepdim=True), z, control)


def _landed(
    chain: Chain,
    t: Tensor,
    s: Tensor,
    number: Tensor,
    normal: Tensor,
    generator: torch.Generator | None,
) -> Tensor:
    """The states s, (n, count, d), after one jump or more, where `number`, (n, 1), are expected."""
    jumps, count = chain.equation.features["Jumps"], s.shape[1]
    fixed, x = torch.Generator().manual_seed(0), chain.outer(s.flatten(0, 1))

    def draw(rows: Tensor) -> Tensor:
        if generator is not None:
            return normal_like(x[:1, :1].expand(len(rows), jumps.marks), generator)
        return torch.randn(count, jumps.marks, generator=fixed, device="cpu").to(x)[rows % count]

    t, number = (each.repeat_interleave(count, 0) for each in (t, number))
    return chain.inner(after_some(jumps, t, x, number, normal.flatten(0, 1), draw)).view_as(s)


def _normals(
    axes: Tensor, count: int, more: int, generator: torch.Generator | None
) -> tuple[Tensor, Tensor, Tensor]:
    """Halves of antithetic pairs, (n, count, d), their weights, and `more` numbers for each.

    They are Sobol' points, whose first coordinates lie along the orthonormal `axes`, (n, d, k).
    Each state has its own random digital shift. With no generator all have one fixed shift.
    With `more`, as many halves follow that need no weights.
    """
    (n, d, k), device = axes.shape, axes.device
    points = _sobol(count, k + more + d * (k < d)).to(device)
    if generator is None:
        shift = _fixed_shift(count, points.shape[1]).to(device).expand(n, 1, -1)
    else:
        shift = points.new_empty(n, 1, points.shape[1]).random_(2**BITS, generator=generator)
    drawn = (points ^ shift).to(axes.dtype).add_(0.5 - 2 ** (BITS - 1)).mul_(2.0 ** (1 - BITS))
    # The pairs supply the sign of the first coordinate. It is drawn too wide and weighted, so that
    # the integrand vanishes smoothly at both ends, where a lattice converges fast.
    drawn[..., 0].add_(1).div_(2)
    drawn.erfinv_().mul_(math.sqrt(2))
    others = drawn[..., k : k + more]
    drawn = drawn.repeat(1, 2, 1) if more else drawn
    weights = _widened(drawn[:, :count, 0], 1 + 1 / math.sqrt(k))
    first, rest = drawn[..., :k], drawn[..., k + more :]
    normals = first @ axes.mT if k == d else rest.baddbmm(first - rest @ axes, axes.mT)
    return normals, weights, others


def _widened(normal: Tensor, factor: float) -> Tensor:
    """Multiplies standard normal numbers in place, and gives the weights that make up for it."""
    weights = factor * ((1 - factor**2) / 2 * normal.square()).exp()
    normal *= factor
    return weights


@cache
def _sobol(count: int, d: int) -> Tensor:
    with torch.inference_mode(False):
        return (torch.quasirandom.SobolEngine(d).draw(count, dtype=torch.float64) * 2**BITS).int()


def _fixed_shift(count: int, d: int) -> Tensor:
    """To the middle of each stratum, with strata of its own for each coordinate."""
    strata = (torch.arange(d, dtype=torch.float64) * (1 + math.sqrt(5)) / 2 % 1 * count).floor()
    return ((strata + 0.5) / count * 2**BITS).int()
