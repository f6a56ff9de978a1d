"""A first look at the equation, on pilot paths: its scales, and what the network should read."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton import jumps
from solvers.gauss_newton.approach import Approach
from solvers.gauss_newton.local import LocalSum
from solvers.gauss_newton.maxima import maxima_of
from solvers.gauss_newton.model import Model, Scales, Weights, reads_z
from solvers.gauss_newton.paths import Coefficients, own_motion, scattered
from solvers.gauss_newton.structure import Structure
from solvers.gauss_newton.terminal import Points, with_hessian
from solvers.gauss_newton.windows import windows_on
from solvers.toolkit.calculus import along, damping, finite, jacobian, with_jacobian
from solvers.toolkit.control import reads_hessian
from solvers.toolkit.sigma import sigma_and_z
from solvers.toolkit.smoothness import is_smooth

PILOT_POINTS = 1024  # At most. Scales need no more than one digit.
PILOT_SLOWED = 0.3  # The share of the pilot paths that distrust the drift which u = g gives.
INPUTS = 8  # The network reads x itself up to this dimension, and this many sums q_k above it.
MOST_INPUTS = 32  # It also reads x up to this dimension, if that is at most twice m.
SQUARES = 3  # How many of those sums have terms in x_i².
GAIN, G_GAIN = 0.5, 0.4  # The size of the first weights on t and x, and on g: tanh is near linear.
MAXIMA_GAINS = 1.0, 0.2  # On the first soft maximum, and on what the others add to it.
PILOT_NUMBERS = 2**21  # In the Jacobians of g at the pilot's points.
KAPPA, KAPPA_RANGE = 0.05, (0.01, 3)  # The first κ for a g with kinks, and its limits otherwise.
EXACT = 1e-9  # A residual at which probes add no noise that counts.
NUDGE = 0.1  # The relative change of g or y by which the survey sees how R responds.
STIFF, STIFF_QUANTILE = 8, 0.9  # f is stiff if this quantile of -T ∂f/∂y is above STIFF.
EXACT_PROBES = 1, 2, 4, 8, 16  # If none gives the diagonal of D²g, the model is not built on g.
GUESSED = 4  # Times the pilot's points lie on paths of a Hamiltonian's guessed control.


class NotFiniteError(ArithmeticError):
    """The equation gives no numbers around the start point."""


@dataclass
class Survey:
    """What pilot paths, steered by u = g, show of an equation."""

    generator: torch.Generator
    approach: Approach
    pilot: Points
    base: Model  # The scales, κ and the q_k, with no network yet.
    gains: Tensor  # How strongly a new network reads each input.
    most_probes: int
    all_zero: bool = False  # Whether g and f were zero at every point.
    structure: Structure | None = None  # Where sums of local terms could help.
    noisy_jumps: bool = False
    guessed: tuple[Tensor, ...] = ()  # t, x and the ends of paths under a guessed control.
    _noise: dict[int, Tensor] = field(default_factory=dict)

    def model(self, width: int) -> Model:
        """A new network, with which u is g, or the mean of a g that has kinks."""
        return self.base.initial(self.gains, width, self.generator)

    def with_a_sum(self, local: LocalSum, width: int) -> Model:
        """Likewise, with a sum of local terms as its last input before g, and as a linear term."""
        base, k = self.base, len(self.gains) - self.base.scales.smooth
        gains = torch.cat([self.gains[:k], self.gains.new_full((1,), G_GAIN), self.gains[k:]])
        windows = windows_on(self.approach.edges, len(gains) - 2, INPUTS, 1, gains)
        weights = base.weights | {"local": local.weights()}
        model = replace(base, weights=weights, windows=windows, inputs=(local,), summand=k)
        if self.structure and reads_z(base.equation) and self.structure.is_additive:
            # The sum can stand for g as an input. A multiple of g could cancel g itself in the
            # tails, where no point lies, and leave a u that drives the paths away.
            spread = torch.full_like(base.scales.g_spread, math.inf)
            model = replace(model, scales=replace(base.scales, g_spread=spread))
        return model.initial(gains, width, self.generator)

    @property
    def colours(self) -> Tensor | None:
        """Of the coordinates, if some interact."""
        return self.structure.colours if self.structure else None

    def points(self, t: Tensor, x: Tensor, probes: int) -> Points:
        """The points with all that the residual needs."""
        at, equation, scales = Points(t, x), self.base.equation, self.base.scales
        if scales.smooth:
            at = with_hessian(equation, t, x, scales.probes or probes, self.generator, self.colours)
        return jumps.with_landings(equation, at, self.noisy_jumps, self.generator)

    def exact_points(self, t: Tensor, x: Tensor) -> Points:
        """With as many probes as the Hessian of g needs."""
        return self.points(t, x, self.probes(EXACT))

    def probes(self, residual: float) -> int:
        """The fewest probes of D²g whose noise in T R is below half a `residual`, in its units."""
        equation, scales = self.base.equation, self.base.scales
        probes, most = 1, min(equation.d, self.most_probes) * scales.smooth
        if most <= 3 or scales.probes:
            return scales.probes or most
        if self.colours is not None:
            probes = int(self.colours.max()) + 1
        at = self.pilot[:: max(1, len(self.pilot) // 64)]
        while probes < most:
            if probes not in self._noise:
                sigma = equation.diffusion(at.t, at.x, equation.terminal(at.x))
                one, other = (self.points(at.t, at.x, probes).trace(sigma) / 2 for _ in range(2))
                self._noise[probes] = rms(one - other) / 2**0.5
            if (equation.T * self._noise[probes] / scales.output).max() <= residual / 2:
                break
            probes *= 2
        return min(probes, most)


def rms(values: Tensor) -> Tensor:
    """The root mean square of the finite values along the first axis."""
    return torch.where(values.isfinite(), values, torch.nan).square().nanmean(0).sqrt().nan_to_num()


def survey(
    approach: Approach,
    cells: int,
    generator: torch.Generator,
    count: int,
    probes: int,
    reads_g: bool = True,
    model_type: type[Model] = Model,
) -> Survey:
    """Look at up to `count` points of pilot paths, which have about so many `cells`."""
    equation, starts = approach.variables.equation, approach.origins
    own, walk, T = own_motion(equation), approach.walk(cells, generator), equation.T
    slowed = 0.0 if own and approach.is_fine else PILOT_SLOWED
    plain, is_controlled = equation.linearised(), "Hamiltonian" in equation.features
    motion = own or partial(_motion, plain)
    count = min(count, PILOT_POINTS, max(3 * equation.d, PILOT_NUMBERS // equation.d // equation.m))
    t, x, ends = guessed = scattered(
        walk, motion, starts, GUESSED * count if is_controlled else count, slowed
    )
    if is_controlled:
        t, x, ends = (each[::GUESSED].clone() for each in guessed)
    x, ends = approach.with_peaks(x, ends, generator)
    kept = (equation.terminal(x).sum(-1) + x.sum(-1)).isfinite()
    if kept.sum() < len(x) / 2:
        raise NotFiniteError("g is not finite on most paths from the start point.")
    t, x = t[kept], x[kept]
    g, gradient = with_jacobian(equation.terminal, x)
    # A front leaves the place where g has it, so g is no help.
    if smooth := reads_g and not approach.survey.invaded:
        dw = torch.empty_like(ends).normal_(std=T**0.5, generator=walk.generator)
        smooth = bool(is_smooth(plain, starts[None], ends[None], dw[None]))
    exact = _exact_probes(equation, t, x, generator) if smooth and reads_hessian(equation) else 0
    smooth = smooth and (exact > 0 or not reads_hessian(equation))
    volume = approach.weights(None, x)
    g_mean = (volume * g).sum(0) / volume.sum()
    scales = Scales(smooth, x.mean(0), _spread(x), g_mean, _spread(g), torch.ones_like(g[0]))
    scales = replace(scales, probes=exact)
    sums, gains = _first_sums(x, gradient, scales)
    pilot = Points(t, x, g, gradient)
    takes_inputs = equation.m == 1 and not reads_hessian(equation)
    maxima = maxima_of(plain, pilot, ends) if takes_inputs and not smooth else []
    gains = gains * (not maxima or equation.d <= INPUTS)
    gains = torch.cat([gains, x.new_full((len(approach.landmarks),), GAIN)])
    for each in maxima:
        sums[each.name] = each.weights()
        gains = torch.cat([gains, x.new_tensor(MAXIMA_GAINS)[[0] + [1] * (len(each.mean) - 1)]])
    gains = torch.cat([x.new_full((2,), GAIN), gains, x.new_full((smooth * equation.m,), G_GAIN)])
    weights, count = {"layer": x.new_full((1, 1), math.log(KAPPA))} | sums, len(sums["linear"])
    windows = windows_on(approach.edges, len(gains) - 2, count, equation.m, x)
    base = model_type(equation, scales, weights, windows, approach.landmarks, tuple(maxima))
    found = Survey(generator, approach, pilot, base, gains, probes)
    found.noisy_jumps = jumps.is_noisy(equation, t, x, generator)
    found.guessed = guessed if is_controlled else ()
    if (
        takes_inputs
        and not approach.jumps
        and equation.d > INPUTS
        and not maxima
        and len(x) >= 2 * INPUTS
    ):
        found.structure = Structure(equation, t, x, g_mean, scales.g_spread)

    size, z = rms(approach.weights(None, x) * g), torch.zeros_like(gradient)
    f = approach.weights(t, x) * equation.driver(t, x, g, z)
    if term := equation.features.get("Hamiltonian"):  # It may hold the running cost.
        shape = (equation.d,) * (1 + (term.hessian == "full"))
        cost = term.at(t, x, g, z[:, 0], x.new_zeros(()).expand(len(x), *shape))
        if not (smooth or cost.isfinite().any()):
            raise NotFiniteError(
                "The Hamiltonian has no value for a constant u, from which the fit starts where g "
                "has kinks or many coordinates that interact; bound the control, or smooth g."
            )
        f = f + finite(cost)
    if smooth:
        kappa, output = _terminal_layer(found, size)
        base.weights["layer"].fill_(math.log(kappa))
    if not smooth or (windows and (output > size + T * rms(f)).any()):
        miss = approach.weights(None, ends) * (equation.terminal(ends) - scales.g_mean)
        output = rms(miss) + T * rms(f)
    # A component that is at rest at T may yet be driven by the others.
    size = size + output
    size, all_zero = torch.where(size > 0, size, size.max() if size.any() else 1.0), not size.any()
    output = torch.maximum(output, size * (NUDGE * (output / size).max()).clamp(min=1e-8))
    rates = torch.cat([damping(equation, t, x, g + side * output, z) for side in (-NUDGE, NUDGE)])
    rates = rates * approach.weights(t, x).repeat(2, 1)
    # The implicit residual needs an f that falls with y, and that of a front does not.
    link = approach.variables.link
    stiff = bool(T * rates.quantile(STIFF_QUANTILE) > STIFF) and not link
    scales = replace(scales, output=output, stiff=stiff, limit=link.limit if link else math.inf)
    return replace(found, base=replace(base, scales=scales), all_zero=all_zero)


def _exact_probes(equation: Equation, t: Tensor, x: Tensor, generator: torch.Generator) -> int:
    """Those that give a Hamiltonian the Hessian of g, in which noise would be a bias; or 0."""
    rows = slice(None, None, max(1, len(x) // 16))
    if equation.d <= EXACT_PROBES[2]:
        return equation.d
    for probes in EXACT_PROBES:
        if probes >= equation.d:
            break
        one, other = (
            with_hessian(equation, t[rows], x[rows], probes, each).hessian
            for each in (generator, None)
        )
        assert one is not None
        assert other is not None
        if one.ndim == 4:  # A matrix costs d² anyway.
            break
        if finite(one - other).norm() <= EXACT * finite(one).norm():
            return probes
    else:
        return 0
    return equation.d


def _terminal_layer(found: Survey, size: Tensor) -> tuple[float, Tensor]:
    """The first κ, and the size of u - g, from the residual of u = g, whose size is `size`.

    u leaves g within a layer at T if that residual is large beside g, and is so because of g.
    """
    t, x, equation = found.pilot.t, found.pilot.x, found.base.equation
    probes = min(equation.d, 4) if found.colours is None else int(found.colours.max()) + 1
    at, model = found.points(t, x, probes), found.model(1)
    of_g = {name: getattr(at, name) for name in ("g", "gradient", "hessian", "landed_g")}
    parts = {name: (1 - NUDGE) * part for name, part in of_g.items() if part is not None}
    residual, shrunk = model.fitted_residual(at), model.fitted_residual(replace(at, **parts))
    residual, shrunk = (found.approach.weights(t, x) * each for each in (residual, shrunk))
    speed = torch.minimum(rms(residual), (1 / NUDGE) * rms(residual - shrunk)) / size
    kappa = float((1 / (equation.T * speed.nan_to_num().max())).clamp(*KAPPA_RANGE))
    return kappa, equation.T * rms(residual) * kappa / (1 + kappa)


@torch.enable_grad()
def _motion(equation: Equation, t: Tensor, x: Tensor) -> Coefficients:
    """The process linearised around u = g."""
    g, gradient = with_jacobian(equation.terminal, x)
    with torch.no_grad():
        sigma, z = sigma_and_z(equation, t, x, g, gradient := finite(gradient))
    z = z.requires_grad_()
    drift = equation.drift(t, x, g, z)
    if not reads_z(equation):
        return Coefficients(drift.detach(), sigma)
    by_z = jacobian(equation.driver(t, x, g, z) + along(gradient, drift), z)
    theta = finite(by_z.diagonal(dim1=1, dim2=2).mean(-1))
    return Coefficients(drift.detach() + sigma.apply(theta), sigma)


def _spread(values: Tensor) -> Tensor:
    """The standard deviation along the first axis; 1 where the values do not vary."""
    spread = values.std(0)
    return torch.where(spread > 1e-9 * values.abs().amax(0), spread, 1.0)


def _first_sums(x: Tensor, gradient: Tensor, scales: Scales) -> tuple[Weights, Tensor]:
    """The first q_k, and how strongly the network should read each at first.

    In many dimensions they come from the gradient of g. Each ∂g/∂x_i is fitted by a line in x_i,
    whose slopes give two q; |x|² is another; and the others lie along the mean gradient and the
    principal directions of what those lines leave.
    """
    d, x = x.shape[1], (x - scales.x_mean) / scales.x_spread
    if d <= max(INPUTS, min(2 * gradient.shape[1], MOST_INPUTS)):
        gains = x.new_full((d,), (GAIN if scales.smooth else 1.0) / d**0.5)
        return {"linear": torch.eye(d, dtype=x.dtype, device=x.device)}, gains

    gradient = finite(gradient) * scales.x_spread / scales.g_spread[:, None]
    mean, slopes = gradient.mean(0), (gradient * x[:, None]).mean(0)
    left = (gradient - mean - slopes * x[:, None]).flatten(0, 1)
    rows = torch.cat([left / len(x) ** 0.5, mean])
    if d <= PILOT_POINTS:
        directions = torch.linalg.eigh(rows.mT @ rows)[1].mT.flip(0)[: INPUTS - SQUARES]
    else:  # A d x d matrix would take more memory than all the rest.
        directions = torch.linalg.svd(rows, full_matrices=False)[2][: INPUTS - SQUARES]

    radial = scales.x_spread.square() / scales.x_spread.square().mean()
    slopes = slopes[0] / rms(slopes[0]).clamp(min=1e-100)
    square = torch.stack([radial, slopes, slopes * slopes.abs().sqrt()])
    # The squares are centred on the origin, if that is within three deviations.
    centre = (scales.x_mean / scales.x_spread).clamp(-3, 3)
    linear = torch.cat([2 * square * centre, directions])
    values = x @ linear.mT
    values[:, :SQUARES] += (x * x - 1) @ square.mT
    spread = _spread(values)[:, None]
    sums = {"linear": linear / spread, "square": square / spread[:SQUARES]}
    if scales.smooth:
        return sums, x.new_zeros(INPUTS)
    shares = (rows @ directions.mT).norm(dim=0)
    return sums, torch.cat([x.new_zeros(SQUARES), shares / shares.norm().clamp(min=1e-100)])
