"""The choice of the variables in which an equation is solved, from what its survey shows."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.floors import PROPORTIONAL, Floors
from solvers.gauss_newton.substitutions import Growth, Link, Logarithms, Numeraire, Substitution
from solvers.gauss_newton.terminal import variances
from solvers.toolkit.calculus import along, exponentials, finite, second_derivative, with_jacobian
from solvers.toolkit.control import is_plain, reads_hessian

if TYPE_CHECKING:
    from harness.contracts.survey import Survey

WIDE = 0.6  # From this standard deviation of its logarithm on, a price is too skewed for a network.
STRAIGHTER = 0.01  # Any price is logged if g is then this much nearer to a function of one sum.
TAIL, FAR = (
    10,
    (8, 16),
)  # A g that rises to this many times its size is read so many deviations out,
HEAVY = 0.7, 6  # and gets a numeraire if ln g rises by so much in each. A power rises by less.
FAST = 3, 6  # The growth of ln u over [0, T] that one network does not follow: linear, and not.
MOST_GROWTH = 300  # Of ln u, within the range of float64.
NEGLIGIBLE = 1e-7  # A g this near a state, even once grown, counts as at it.
ROUNDING = 1e-13  # Of a state: how near to it g still has three digits.
SAMPLE, FLOW_STEPS = 64, 48  # The points at which f is read, and the steps of y' = f there.


@dataclass(frozen=True)
class Variables:
    """The `original` equation after some substitutions, each made in the one before."""

    original: Equation
    chain: tuple[Substitution, ...] = ()

    @property
    def equation(self) -> Equation:
        """In the new variables."""
        return self.chain[-1].equation if self.chain else self.original

    @property
    def link(self) -> Link | None:
        """The substitution of y that is not linear."""
        return next((each for each in self.chain if isinstance(each, Link)), None)

    def then(self, substitution: Substitution | None) -> "Variables":
        """With one more."""
        return replace(self, chain=(*self.chain, substitution)) if substitution else self

    def inner(self, x: Tensor) -> Tensor:
        """The new x, from the original one."""
        for each in self.chain:
            x = each.inner(x)
        return x

    def outer(
        self, t: Tensor, x: Tensor, y: Tensor, z: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The original y and z, from the new x, y and z."""
        z = y.new_zeros(()).expand(*y.shape, x.shape[-1]) if z is None else z
        for each in reversed(self.chain):
            y, z = each.outer(t, x, y, z)
        return y, z


def sample_of(survey: "Survey", variables: Variables, like: Tensor) -> tuple[Tensor, Tensor]:
    """t and the new x of some points all along the survey's paths."""
    steps, paths = (len(survey.t) - 1), survey.x.shape[1]
    rows = [k * steps // SAMPLE for k in range(SAMPLE)]
    x = like.new_tensor(survey.x[rows, [k % paths for k in range(SAMPLE)]])
    t, x = like.new_tensor((survey.t[:-1] + survey.t[1:])[rows, None] / 2), variables.inner(x)
    kept = x.isfinite().all(1)
    return t[kept], x[kept]


def variables_for(
    equation: Equation, survey: "Survey", start: Tensor, floors: Floors, links: bool
) -> tuple[Variables, Floors]:
    """The variables for paths from about `start`, (1, d), and the floors that are left in them.

    There is a `Link` only with `links`.
    """
    variables = Variables(equation)
    if "z" in equation.reads["diffusion"]:  # No substitution passes z on to sigma.
        return variables, floors
    if floors.side.any():
        sigma = equation.linearised().diffusion(0 * start[:, :1], start, equation.terminal(start))
        spread = (equation.T * variances(sigma, start)[0, 0]).sqrt() / (start[0] - floors.level)
        # A control that is a share of wealth is no more than a constant in the logarithm.
        plain, in_logs = _bends(equation, sample_of(survey, variables, start)[1], floors)
        is_share = bool(reads_hessian(equation)) and not plain < STRAIGHTER * in_logs
        wide = 0.0 if is_share or in_logs < STRAIGHTER * plain else WIDE
        if (logged := (floors.power >= PROPORTIONAL) & (spread.abs() > wide)).any():
            variables = variables.then(Logarithms(equation, floors.level, floors.side * logged))
            floors = floors.without(logged)
    t, x = sample_of(survey, variables, start)
    # The integral of the jumps is linear in u, and would not be under a link or a numeraire.
    links = links and "Jumps" not in equation.features
    if links and reads_hessian(equation):
        variables = variables.then(_utility(variables, survey, start))
    elif links and is_plain(equation) and equation.m == 1 and survey.growth * equation.T > FAST[1]:
        variables = variables.then(_link(variables.equation, survey, t, x))
    if not (variables.link or equation.coupled):
        if max(survey.growth, survey.decay) * equation.T > FAST[0]:
            variables = variables.then(_growth(variables.equation, survey, t, x))
        if is_plain(equation):
            ends = variables.inner(start.new_tensor(survey.x[-1]))
            variables = variables.then(_numeraire(variables, survey, start, ends))
    return variables, floors


def _bends(equation: Equation, x: Tensor, floors: Floors) -> list[float]:
    """How far g is from a function of one sum of the coordinates, and of one of their logarithms.

    That is the share of its gradients at the points x that lies off their main direction.
    """
    gradient = finite(with_jacobian(equation.terminal, x)[1][:, 0])
    shares = []
    for slope in (1.0, torch.where(floors.power >= PROPORTIONAL, x - floors.level, 1.0)):
        rows = finite(gradient * slope / (gradient * slope).norm(dim=1, keepdim=True))
        sizes = torch.linalg.svdvals(rows).square()
        shares.append(float(finite(sizes[1:].sum() / sizes.sum())) + 1e-9)
    return shares


def _utility(variables: Variables, survey: "Survey", like: Tensor) -> Link | None:
    """For a g that is an exponential or a power below 1, as most utilities are.

    A control then reads ratios of the derivatives of u, so small values of u need as many digits
    as large ones. For such a g, g'² / g'' is a multiple of g - base.
    """
    equation, x = variables.original, sample_of(survey, Variables(variables.original), like)[1]
    g, gradient = with_jacobian(equation.terminal, x)
    try:
        ratio = gradient.square().sum(-1) ** 2 / second_derivative(
            equation.terminal, x, gradient[:, 0]
        )
    except NotImplementedError:
        return None
    if len(x) < 8 or not (ratio.isfinite().all() and g.std() > 0):
        return None
    slope = ((ratio - ratio.mean()) * (g - g.mean())).sum() / (g - g.mean()).square().sum()
    bases = g - ratio / slope
    if not (bases.std() < 1e-6 * g.std() and slope.abs() > 1e-3 and slope < 1 + 1e-6):
        return None
    base = float(bases.median()) * bool(bases.median().abs() > 1e-6 * g.abs().median())
    span = float((g - base).median())
    return (
        Link(variables.equation, base, span, False, math.inf)
        if ((g - base) * span > 0).all()
        else None
    )


def _growth(equation: Equation, survey: "Survey", t: Tensor, x: Tensor) -> Growth | None:
    """At the usual rate at which y' = f takes y away from g, with t and x held still."""
    g = y = finite(equation.terminal(x))
    z = g.new_zeros(*g.shape, equation.d)
    for _ in range(FLOW_STEPS):
        f, by_y = with_jacobian(lambda y: equation.driver(t, x, y, z), y)
        y = y + along(exponentials(finite(by_y), equation.T / FLOW_STEPS)[1], f)
    ratios = (y.norm(dim=1) / g.norm(dim=1)).log()
    rise = float(ratios.where(g.any(1), torch.nan).nanmedian())
    # A source raises y too, but not exponentially.
    rise = min(rise, survey.growth * equation.T)
    return Growth(equation, rise / equation.T) if FAST[0] < abs(rise) < MOST_GROWTH else None


def _numeraire(
    variables: Variables, survey: "Survey", start: Tensor, ends: Tensor
) -> Numeraire | None:
    """Along the direction in which g grows exponentially, if there is one."""
    equation, ends = variables.equation, ends[ends.isfinite().all(1)]

    def size(x: Tensor) -> Tensor:
        return equation.terminal(x).square().sum(-1, keepdim=True)

    largest = max(abs(survey.low).max(), abs(survey.high).max())
    if len(ends) < 2 or not largest > TAIL * finite(size(ends)).sqrt().mean():
        return None
    moves = ends - ends.mean(0)
    rises = moves @ finite(with_jacobian(size, ends)[1]).mean((0, 1))
    ray = rises @ moves / (len(ends) * rises.std())  # One standard deviation up that gradient.
    far = ends.mean(0) + ends.new_tensor(FAR)[:, None] * finite(ray)
    logs, slopes = with_jacobian(lambda x: size(x).log() / 2, far)
    if HEAVY[0] < (logs[1] - logs[0]) / (FAR[1] - FAR[0]) < HEAVY[1]:
        return Numeraire(equation, finite(slopes[1, 0]), variables.inner(start)[0])
    return None


def _link(equation: Equation, survey: "Survey", t: Tensor, x: Tensor) -> Link | None:
    """About the states on either side of g at which f vanishes, and which u so never passes."""
    low, high = float(survey.low[0]), float(survey.high[0])
    size = high - low or abs(high)

    def f(y: Tensor, rows: slice = slice(None)) -> Tensor:
        """(points, levels)."""
        lead = (len(x[rows]), len(y))
        t_, x_ = (each[rows, None].expand(*lead, -1) for each in (t, x))
        z = y.new_zeros(()).expand(*lead, 1, equation.d)
        return equation.driver(t_, x_, y[:, None].expand(*lead, 1), z)[..., 0]

    def state(edge: float, side: int) -> tuple[float, float] | None:
        """The nearest one beyond this edge of g, and the largest slope of f there."""
        steps = torch.logspace(-9, 12, 512, dtype=x.dtype, device=x.device) - 1e-6
        y = edge + side * size * steps
        for _ in range(8):
            signs = f(y, slice(1))[0].sign()
            if not len(changes := (signs[1:] != signs[0]).nonzero()):
                return None
            first = int(changes[0])
            y = torch.lerp(y[first], y[first + 1], torch.linspace(0, 1, 256, device=x.device).to(x))
        root = float(y[-1]) * (abs(float(y[-1])) > 1e-14 * size)
        nudge = 1e-6 * max(size, abs(root))
        at, near = f(x.new_tensor([root, root - side * nudge])).unbind(1)
        if at.abs().max() <= 1e-6 * near.abs().max():
            return root, float((near / (-side * nudge)).max())
        return None

    lower, upper = state(low, -1), state(high, 1)
    for found, edge in ((lower, high), (upper, low)):
        if found and found[1] * equation.T > FAST[0] and (span := edge - found[0]):
            grown = NEGLIGIBLE * math.exp(-min(MOST_GROWTH, survey.growth * equation.T))
            limit = -math.log(grown + ROUNDING * abs(found[0] / span))
            return Link(equation, found[0], span, False, limit)
    # A g that is near neither state makes no front between them.
    if lower and upper and 0 < (gap := upper[0] - lower[0]) < 2 * (high - low):
        return Link(equation, lower[0], gap, True, -math.log(NEGLIGIBLE))
    return None
