"""The network, its derivatives in closed form, and the residual of the PDE. Formulas (1) to (4)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from harness import Diffusion, Equation, Full
from solvers.gauss_newton.landmarks import Landmark
from solvers.gauss_newton.terminal import Points, trace_of, variances, with_hessian
from solvers.gauss_newton.windows import Windows
from solvers.toolkit.calculus import along, damping, finite, jacobian, with_jacobian
from solvers.toolkit.control import reads_hessian
from solvers.toolkit.sigma import sigma_and_z

Weights = dict[str, Tensor]
"""Matrices by name. With an axis of points in front, autograd gives each point its own gradient."""

INPUT_WEIGHTS = ("linear", "square")  # Those that make the sums q_k out of x.
BIASES = 0.5, 0.3  # The spread of new biases in the two layers, within tanh's curved range.
IMPLICIT_STEP = 0.25  # h / T in formula (7): about how long a residual acts on Y0.
IMPLICIT_ITERATIONS = 3  # Of Newton's method for that step; a penalty is piecewise linear.


@dataclass(frozen=True)
class Scales:
    """What brings the network's inputs and outputs to order one."""

    smooth: bool  # Whether g has two derivatives, so that the model may be built on it.
    x_mean: Tensor
    x_spread: Tensor
    g_mean: Tensor
    g_spread: Tensor
    output: Tensor  # The size of what the network has to give, (m,).
    stiff: bool = False  # Whether f pulls y back in a time that is short beside T.
    limit: float = math.inf  # Where |g| is at this, it stands for anything beyond.
    probes: int = 0  # That give the Hessian of g exactly, if a Hamiltonian reads it.

    def miss(self, g: Tensor, y: Tensor) -> Tensor:
        """g - u at T."""
        return torch.where((g.abs() >= self.limit) & (g * (y - g) > 0), 0.0, g - y)


class Jet(NamedTuple):
    """u and its derivatives at N points."""

    y: Tensor
    gradient: Tensor  # (N, m, d)
    u_t: Tensor
    trace: Callable[[Diffusion], Tensor]  # From sigma to tr(σσ' D²u), (N, m).
    hessian: Callable[[], Tensor | None] = lambda: None  # As a Hamiltonian reads it.
    jumps: Tensor | float = 0.0  # The rate times E u(land) - u, if the points have landings.


class Clock(NamedTuple):
    """The times s and w of formula (3), and dw/ds, each (N, 1, 1)."""

    s: Tensor
    stretched: Tensor
    stretch: Tensor


class Feature(NamedTuple):
    """K inputs of the network at N points, with their derivatives."""

    value: Tensor  # (N, K)
    by_s: Tensor
    gradient: Tensor  # (N, K, d)
    trace: Callable[[Diffusion], Tensor]


class Input(Protocol):
    """Inputs that have weights of their own, and change with the time."""

    def at(self, clock: Clock, x: Tensor, weights: Weights) -> Feature:
        """At N points."""


class Affine(NamedTuple):
    """A term that is linear in the standardised x, and a polynomial in t on each window."""

    windows: Windows
    factors: Tensor  # Of each polynomial, (count, m (d + 1)).


class Linearised(NamedTuple):
    """The PDE at N points, to first order around the model."""

    at: Points
    y: Tensor
    residual: Tensor  # R, (N, m). It lacks the trace unless that was asked for.
    by_y: Tensor  # ∂R/∂y, (N, m, m)
    by_z: Tensor  # ∂R/∂z, (N, m, m, d)
    theta: Tensor  # The Girsanov drift: the mean of ∂R_j/∂z_j over the components j, (N, d).
    drift: Tensor  # b + σθ, that of the linearised process.
    sigma: Diffusion  # That of the same process, and ∇u times it.
    z: Tensor


class _Term(NamedTuple):
    """The polynomial term of the windows."""

    factors: Tensor  # Of the products of the inputs, (N, m, pairs).
    by_s: Tensor
    by_space: Tensor


class _Pass(NamedTuple):
    """u, and what its derivatives reuse, in the shape (N, 1, ·)."""

    y: Tensor
    speed: Tensor | float  # The derivative in s of the network's first input in time,
    stretched: Tensor  # the second,
    stretch: Tensor  # and its derivative.
    x: Tensor
    h1: Tensor
    h2: Tensor
    net: Tensor
    term: _Term | None
    features: list[Feature]
    affine: tuple[Tensor, Tensor] | None  # Its derivatives in t and in x.


@dataclass(frozen=True)
class Model:
    """u = g + w N(s, w, g, q), or u = N(s, w, q) where g has kinks.

    Another ansatz overrides `initial`, `widened`, `value` and `jet`; other inputs q, `sums` and
    `sum_derivatives`; and another equation, `operator`.
    """

    equation: Equation
    scales: Scales
    weights: Weights
    windows: Windows | None = None
    landmarks: Sequence[Landmark] = ()
    inputs: Sequence[Input] = ()
    affine: Affine | None = None
    summand: int | None = None  # An input that has weights of its own for its size in N.

    @property
    def skip(self) -> Tensor:
        """The weights of N's linear term. That of the `summand` is 1."""
        skip = self.weights["skip"]
        if self.summand is None:
            return skip
        rows = torch.arange(skip.shape[-2], device=skip.device)[:, None]
        return skip.masked_fill(rows == self.summand, 1.0)

    def initial(self, gains: Tensor, width: int, generator: torch.Generator) -> Self:
        """With an N that gives zero. `gains` says how strongly it first reads each input."""
        m, zeros = self.equation.m, gains.new_zeros
        output = {"w3": zeros(width, m), "skip": zeros(len(gains), m), "b3": zeros(1, m)}
        hidden = new_units(gains[:, None], width, width, generator)
        if self.windows:
            count, pairs = self.windows.count, self.windows.pairs.shape[1]
            output |= {"clocks": zeros(count, 2), "polynomial": zeros(count, m * pairs)}
        # The order of the weights is that of the Jacobian's columns.
        return replace(self, weights={"layer": zeros(())} | hidden | output | self.weights)

    def widened(self, width: int, generator: torch.Generator) -> Self:
        """The same function, with new units whose outputs are not yet read."""
        return replace(self, weights=widened(self.weights, width, generator))

    def value(self, t: Tensor, x: Tensor) -> Tensor:
        """u, (N, m)."""
        g = self.equation.terminal(x) if self.scales.smooth else None
        return self._forward(t, x[:, None], None if g is None else g[:, None]).y[:, 0]

    def points(self, t: Tensor, x: Tensor) -> Points:
        """The points with what the first derivatives of u need."""
        return Points(t, x, *with_jacobian(self.equation.terminal, x) if self.scales.smooth else ())

    def steering_points(self, t: Tensor, x: Tensor) -> Points:
        """With what the linearised process needs."""
        if self.scales.smooth and self.scales.probes:
            return with_hessian(self.equation, t, x, self.scales.probes, None)
        return self.points(t, x)

    def sums(self, x: Tensor) -> Tensor:
        """The q_k of formula (4), (N, 1, K), from the standardised x, (N, 1, d)."""
        linear = x @ self.weights["linear"].mT
        if "square" not in self.weights:
            return linear
        squares = (x * x - 1) @ self.weights["square"].mT
        return linear + torch.nn.functional.pad(squares, (0, linear.shape[-1] - squares.shape[-1]))

    def sum_derivatives(self, x: Tensor) -> tuple[list[Tensor], Tensor | None]:
        """Their gradients, in blocks (N, ·, d), and the Hessians' diagonals of the first few."""
        w, spread = self.weights, self.scales.x_spread
        linear = (w["linear"] / spread).expand(len(x), -1, -1)
        if "square" not in w:
            return [linear], None
        second, count = 2 * w["square"] / spread, w["square"].shape[-2]
        return [linear[:, :count].addcmul(second, x), linear[:, count:]], second / spread

    def _features(self, clock: Clock, x: Tensor) -> list[Feature]:
        """At x, (N, K, d), as if those were N K points."""
        w, count = self.weights, x.shape[1]
        if count > 1 and self.inputs:
            clock = Clock(*(each.repeat_interleave(count, 0) for each in clock))
            own = {getattr(each, "name", "local") for each in self.inputs}
            w = {k: w[k].repeat_interleave(count, 0) if w[k].ndim == 3 else w[k] for k in own}
        return [each.at(clock, x.flatten(0, 1), w) for each in self.inputs]

    def _forward(self, t: Tensor, place: Tensor, g: Tensor | None) -> _Pass:
        """At K places for each time, (N, K, d), which share its weights. Derivatives need K = 1."""
        scales, w, T, lead = self.scales, self.weights, self.equation.T, place.shape[:2]
        s, kappa = 1 - t[:, None] / T, w["layer"].exp()
        stretched, stretch = s * (1 + kappa) / (s + kappa), kappa * (1 + kappa) / (s + kappa) ** 2
        speed: Tensor | float = 1.0
        x = (place - scales.x_mean) / scales.x_spread
        inputs, term = [self.sums(x), *(each.value(place) for each in self.landmarks)], None
        features = self._features(Clock(s, stretched, stretch), place)
        inputs += [each.value.unflatten(0, lead) for each in features]
        if g is not None:
            inputs.append((g - scales.g_mean) / scales.g_spread)
        if self.windows:
            values, rates = self.windows.polynomials(t)
            both = torch.cat([values, -T * rates], 1)
            shifts, speeds = (both @ w["clocks"]).split(1, 1)
            s, stretched = s + shifts[..., :1], stretched + shifts[..., 1:]
            speed, stretch = 1 + speeds[..., :1], stretch + speeds[..., 1:]
            factors = (both @ w["polynomial"]).unflatten(2, (self.equation.m, -1))
            factors, by_s = (scales.output[:, None] * factors).unbind(1)
            products, slopes = self.windows.products(torch.cat(inputs, -1))
            term = _Term(factors, (by_s * products[:, :1]).sum(-1), factors @ slopes)
        times = ((2 * each - 1).expand(*lead, 1) for each in (s, stretched))
        read = torch.cat([*times, *inputs], -1)
        h1 = (read @ w["w1"] + w["b1"]).tanh()
        h2 = (h1 @ w["w2"] + w["b2"]).tanh()
        net = scales.output * (h2 @ w["w3"] + read @ self.skip + w["b3"])
        y = scales.g_mean + net if g is None else g + stretched * net
        if term:
            y = y + (term.factors[:, None] * products[:, :, None]).sum(-1)
        affine = None
        if self.affine:
            both = torch.cat(self.affine.windows.polynomials(t), 1) @ self.affine.factors
            both = both.unflatten(2, (self.equation.m, -1))
            value, rate = (both[..., 0] + (both[..., 1:] * x[:, None]).sum(-1)).unbind(1)
            y, affine = y + value[:, None], (rate, both[:, 0, :, 1:] / scales.x_spread)
        return _Pass(y, speed, stretched, stretch, x, h1, h2, net, term, features, affine)

    def jet(self, at: Points) -> Jet:
        """u and its derivatives, by the chain rule through the network's few inputs."""
        scales, w, m = self.scales, self.weights, self.equation.m
        found = self._forward(at.t, at.x[:, None], None if at.g is None else at.g[:, None])
        y, speed, stretched, stretch, x, h1, h2, net, term, features, affine = found
        y, kind = y[:, 0], reads_hessian(self.equation)
        factor = scales.output[:, None] * (stretched if scales.smooth else 1.0)

        # The derivatives of u in the second layer's sums, in h1, and in the inputs: (N, m, ·).
        tanh1 = 1 - h1 * h1
        by_sums = factor * w["w3"].mT * (1 - h2 * h2)
        by_h1 = by_sums @ w["w2"].mT
        by_inputs = (by_h1 * tanh1) @ w["w1"].mT + factor * self.skip.mT
        by_s, by_stretched, by_space = by_inputs[..., :1], by_inputs[..., 1:2], by_inputs[..., 2:]
        u_s = 2 * speed * by_s + stretch * (2 * by_stretched + (net.mT if scales.smooth else 0.0))
        if term:
            u_s, by_space = u_s + term.by_s[..., None], by_space + term.by_space

        # The gradients of the inputs that depend on x: (N, inputs, d).
        rows, diagonals = self.sum_derivatives(x)
        first_landmark = sum(block.shape[1] for block in rows)
        rows += [each.gradient(at.x)[:, None] for each in self.landmarks]
        first_feature = first_landmark + len(self.landmarks)
        rows += [each.gradient for each in features]
        if features:
            rates = torch.cat([each.by_s for each in features], -1)
            by_features = by_space[..., first_feature : first_feature + rates.shape[-1]]
            u_s = u_s + along(by_features, rates)[..., None]
        if at.gradient is not None:
            rows.append(at.gradient / scales.g_spread[:, None])
        gradients = torch.cat(rows, 1)
        gradient = by_space @ gradients

        @cache
        def hessian() -> Tensor | None:
            """The network's Hessian in its few inputs is a small matrix."""
            if not kind:
                return None
            first = w["w1"][..., 2:, :]
            second = (first * tanh1) @ w["w2"]
            inner = (first * (by_h1 * h1 * tanh1)) @ first.mT + (
                second * (by_sums * h2)
            ) @ second.mT
            inner = -2 * inner
            if term and self.windows:
                inner = inner + self.windows.curvature(term.factors)
            mixed, is_full = inner @ gradients, kind == "full"
            total = gradients.mT @ mixed if is_full else (gradients * mixed).sum(1)
            whole: list[tuple[Tensor | float, Tensor]] = [
                (by_space[..., k], with_jacobian(each.gradient, at.x)[1].detach())
                for k, each in enumerate(self.landmarks, first_landmark)
            ]
            if diagonals is not None:
                whole.append((1.0, (by_space[..., : diagonals.shape[-2]] @ diagonals)[:, 0]))
            if scales.smooth:
                assert at.hessian is not None
                whole.append((1 + by_space[..., -1] / scales.g_spread, at.hessian[:, 0]))
            for factor, part in whole:
                if part.ndim != total.ndim:
                    part = part.diag_embed() if is_full else part.diagonal(0, 1, 2)
                total = total + (factor * part.flatten(1)).view_as(total)
            return total

        def trace(sigma: Diffusion) -> Tensor:
            if kind == "full" or (kind and not isinstance(sigma, Full)):
                return trace_of(hessian()[:, None], sigma, at.x)  # type: ignore[index]
            noises, first = sigma.z(gradients), w["w1"][..., 2:, :]
            covariance = noises @ noises.mT
            mixed = covariance @ first
            # The quadratic variation of each unit's sum, in the two layers: (N, 1, width).
            variation1 = (mixed * first).sum(1, keepdim=True)
            second = ((mixed * tanh1) @ w["w2"]) * ((first * tanh1) @ w["w2"])
            variation2 = second.sum(1, keepdim=True)
            total = -2 * (by_h1 * (h1 * tanh1 * variation1) + by_sums * (h2 * variation2)).sum(-1)
            for k, each in enumerate(self.landmarks, first_landmark):
                total = total + by_space[..., k] * each.trace(at.x, sigma)
            if features:
                of_features = torch.cat([each.trace(sigma) for each in features], -1)
                total = total + along(by_features, of_features)
            if term and self.windows:
                total = total + (term.factors * self.windows.variations(covariance)).sum(-1)
            if diagonals is not None:
                of_sums = variances(sigma, at.x) @ diagonals.mT
                total = total + (by_space[..., : of_sums.shape[-1]] * of_sums).sum(-1)
            if scales.smooth:
                of_g = at.trace(sigma)
                total = total + of_g + along(by_space[..., -m:], of_g / scales.g_spread)
            return total

        gradient = gradient if at.gradient is None else gradient + at.gradient
        u_t = u_s[..., 0] / -self.equation.T
        if affine:
            u_t, gradient = u_t + affine[0], gradient + affine[1]
        jumps: Tensor | float = 0.0
        if at.landed is not None and at.rates is not None:
            changes = self._forward(at.t, at.landed, at.landed_g).y - y[:, None]
            jumps = (at.rates * changes).sum(1)
            jumps = jumps if at.missed is None else jumps + along(gradient, at.missed)
        return Jet(y, gradient, u_t, trace, hessian, jumps)

    def noise(
        self, t: Tensor, x: Tensor, y: Tensor, gradient: Tensor, dz: Tensor | None = None
    ) -> tuple[Diffusion, Tensor]:
        """Sigma, and z = ∇u sigma + dz."""
        equation = self.equation
        if dz is not None and "z" in equation.reads["diffusion"]:

            def moved(t: Tensor, x: Tensor, y: Tensor, z: Tensor | None = None) -> Diffusion:
                z = dz if z is None else z + dz[..., : z.shape[-1]]
                return self.equation.diffusion(t, x, y, z)

            equation = replace(equation, diffusion=moved)
        sigma, z = sigma_and_z(equation, t, x, y, gradient)
        return sigma, z if dz is None else z + dz

    def operator(
        self, at: Points, jet: Jet, y: Tensor, dz: Tensor | None = None, traced: bool = True
    ) -> tuple[Tensor, Tensor, Diffusion]:
        """R of formula (1), b and sigma, where the coefficients read this y, and z moved by dz."""
        equation = self.equation
        sigma, z = self.noise(at.t, at.x, y, jet.gradient, dz)
        drift = equation.drift(at.t, at.x, y, z)
        residual = jet.u_t + equation.driver(at.t, at.x, y, z)
        if at.landed is not None:
            residual = residual + jet.jumps
        if term := equation.features.get("Hamiltonian"):
            residual = residual + term.at(at.t, at.x, y, jet.gradient[:, 0], jet.hessian())
        if not equation.driftless:
            residual = residual + along(jet.gradient, drift)
        return (residual + jet.trace(sigma) / 2 if traced else residual), drift, sigma

    def fitted_residual(self, at: Points) -> Tensor:
        """What the fit makes small: R, or under a stiff f the r of formula (7), (N, m)."""
        jet, equation = self.jet(at), self.equation
        residual, _, sigma = self.operator(at, jet, jet.y)
        if not self.scales.stiff:
            return residual
        h, z = IMPLICIT_STEP * equation.T, sigma.z(jet.gradient)
        rest = residual - equation.driver(at.t, at.x, jet.y, z)
        r = torch.zeros_like(residual)
        for _ in range(IMPLICIT_ITERATIONS):
            r, y = r.detach(), jet.y + h * r.detach()
            slope = 1 + h * damping(equation, at.t, at.x, y, z)
            r = r + (rest + equation.driver(at.t, at.x, y, z) - r) / slope
        return r

    def linearised(self, at: Points, traced: bool) -> Linearised:
        """R and its derivatives in y and z. One that is not finite counts as zero.

        Unless `traced`, only the process is wanted, and ∂R/∂y is left at zero.
        """
        jet, m, steered = self.jet(at), self.equation.m, reads_z(self.equation)
        if term := self.equation.features.get("Hamiltonian"):
            slopes = term.slopes(at.t, at.x, jet.y, jet.gradient[:, 0], jet.hessian())
        with torch.enable_grad():
            y = jet.y.clone().requires_grad_(traced)
            dz = torch.zeros_like(jet.gradient).requires_grad_() if steered else None
            residual, b, _ = self.operator(at, jet, y, dz, traced)
        by_y = finite(jacobian(residual, y)) if traced else y.new_zeros(()).expand(len(y), m, m)
        (sigma, z), drift = self.noise(at.t, at.x, jet.y, jet.gradient), b.detach()
        by_z, theta = y.new_zeros(()).expand(len(y), m, *z.shape[1:]), torch.zeros_like(at.x)
        if dz is not None:
            by_z = finite(jacobian(residual, dz))
            theta = by_z.diagonal(dim1=1, dim2=2).mean(-1)
            drift = drift + sigma.apply(theta)
        if term:
            drift, sigma = drift + slopes.by_p, term.noise(sigma, slopes.by_h, at.x)
            z = sigma.z(jet.gradient)
        return Linearised(at, jet.y, residual.detach(), by_y, by_z, theta, drift, sigma, z)


def reads_z(equation: Equation) -> bool:
    """Whether a coefficient does."""
    return any("z" in letters for letters in equation.reads.values())


def widened(w: Weights, width: int, generator: torch.Generator) -> Weights:
    """Those of a network with so many units in each layer, if it has fewer."""
    if (count := width - w["w2"].shape[-1]) <= 0:
        return w
    # New units read each input as strongly as the old ones have learnt to.
    new = new_units(w["w1"].square().mean(1, keepdim=True).sqrt(), count, width, generator)
    w = w | {name: torch.nn.functional.pad(w[name], (0, 0, 0, count)) for name in ("w2", "w3")}
    return w | {k: torch.cat([w[k], new[k]], 1) for k in new}


def new_units(gains: Tensor, count: int, width: int, generator: torch.Generator) -> Weights:
    """The weights into `count` units of each hidden layer, which then has `width`."""

    def normal(rows: int) -> Tensor:
        return gains.new_empty(rows, count).normal_(generator=generator)

    first = {"w1": gains * normal(len(gains)), "b1": BIASES[0] * normal(1)}
    return first | {"w2": normal(width) / math.sqrt(width), "b2": BIASES[1] * normal(1)}
