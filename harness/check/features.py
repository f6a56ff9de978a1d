"""The check that each feature adds to those of a problem."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from harness.check.finding import Doubt, Fault, Skip
from harness.contracts.equation import Equation
from harness.contracts.hamiltonian import control, guessed
from harness.contracts.implicit import with_jacobian, with_z, z_of
from harness.contracts.posing import spelt
from harness.contracts.probe import Point
from harness.contracts.stepper import Guess
from harness.contracts.walls import WALLS, distance_of, onto_wall, with_normal
from harness.errors import ContractError

_TOLERANCE = 1e-3
"""Relative. An exact solution with a wall or an obstacle is often a series or a quadrature."""
_SLOPE = 0.02
"""By how much a slope may be off, of a distance or where u meets the payoff."""


def distance(equation: Equation, exact: Guess | None, paths: Point) -> str:
    """Each domain is a signed distance, as far as that matters: at its wall."""
    for kind in (kind for kind in WALLS if kind in equation.features):
        x = _on_wall(equation, kind, paths)[1]
        slope = with_normal(equation.features[kind].domain, x)[1].norm(dim=-1)
        # At an edge the gradient is a mean over the faces.
        if ((slope - 1).abs() > _SLOPE).double().mean() > 0.2:
            raise Fault(
                f"the domain of the {kind} is no signed distance, since its slope at the wall is "
                f"up to {slope[(slope - 1).abs().argmax()]:.3g} and not 1; use a Box or a Ball, or "
                "divide the function by the length of its gradient"
            )
    return "a signed distance, with a slope of 1 at the wall"


def wall(equation: Equation, exact: Guess | None, paths: Point) -> str:
    """The exact solution has the value of a `Boundary`, and no slope across a `Reflection`."""
    if not exact:
        raise Skip("there is no exact solution")
    size, seen = _size(paths["y"]), []
    if boundary := equation.features.get("Boundary"):
        t, x = _on_wall(equation, "Boundary", paths)
        gaps = exact(t, x) - boundary.value(t, x)
        if equation.features.keys() & {"Jumps", "Hamiltonian"}:
            gaps = gaps * _is_reached(equation.linearised(), t, x, exact(t, x))
        if (gap := _size(gaps)) > _TOLERANCE * size:
            raise Fault(f"on the wall, exact differs from the Boundary's value by up to {gap:.2g}")
        seen.append(f"exact has the wall's value to {gap:.0e}")
    if mirror := equation.features.get("Reflection"):
        t, x = _on_wall(equation, "Reflection", paths)
        # Differences, which serve for any `exact`. They are one-sided, and of second order.
        h = 1e-4 * _size(mirror.domain(paths["x"]))
        u = [exact(t, x + n * h * with_normal(mirror.domain, x)[1]) for n in range(3)]
        flux = _size(4 * u[1] - 3 * u[0] - u[2]) / (2 * h)
        if flux * 1e4 * h > _TOLERANCE * size:
            raise Fault(f"across the wall exact has a slope of up to {flux:.2g}; it must have none")
        seen.append(f"exact has a slope of {flux:.0e} across the wall")
    return ", and ".join(seen)


def obstacle(equation: Equation, exact: Guess | None, paths: Point) -> str:
    """What the variational inequality asks beyond `residual`."""
    if not exact:
        raise Skip("there is no exact solution")
    payoff, dates = equation.features["Obstacle"].payoff, equation.features["Obstacle"].dates
    t, x, size = paths["t"][1:-1], paths["x"][1:-1], _size(paths["y"])
    if dates is None:
        if (gap := _size((payoff(t, x) - exact(t, x)).relu())) > _TOLERANCE * size:
            raise Fault(f"exact is up to {gap:.2g} below the payoff; it must not be below it")
        with suppress(ContractError, RuntimeError):  # Autograd may not follow `exact`.
            _require_smooth_fit(equation.linearised(), exact, t, x, 1e-8 * size)
        return "exact is not below the payoff, and meets it smoothly"
    # A moment after a date, a kink of u has been rounded by about √moment.
    moment, inner = 1e-7 * equation.T, [date for date in dates if 0 < date < equation.T]
    for date in inner[:: len(inner) // 10 + 1]:
        at = x[min(int(date / equation.T * len(x)), len(x) - 1)]
        now = torch.full_like(at[:, :1], date)
        wanted = exact(now + moment, at).maximum(payoff(now, at))
        if (gap := _size(exact(now - moment, at) - wanted)) > 10 * _TOLERANCE * size:
            raise Fault(
                f"just before the date {date:g}, exact must be the larger of the payoff and its "
                f"own value just after, but it differs from that by up to {gap:.2g}"
            )
    return "at each date, exact is the larger of the payoff and its later value"


def noise(equation: Equation, exact: Guess | None, paths: Point) -> str:
    """Z = D_x u sigma(Z) has one solution: at T, where u is g, and earlier if u is known."""
    u = exact or (lambda t, x: equation.terminal(x))
    t, x = (paths[k][1::6, :8] if exact else paths[k][-1] for k in "tx")
    try:
        y, jacobian = with_jacobian(u, t, x)
    except (ContractError, RuntimeError):
        raise Skip("autograd cannot differentiate u") from None
    plain = equation.diffusion(t, x, y).z(jacobian)
    size, generator = _size(plain) or _size(jacobian), torch.Generator().manual_seed(0)
    guess = size * (0.5 + torch.rand(plain.shape, generator=generator))
    guess[..., equation.noises :] = 0
    starts = (scale * guess for scale in (0, 1, -1, 10, -10, 100, -100))
    roots = torch.stack([z_of(equation, t, x, y, jacobian, start) for start in starts]).flatten(-2)
    found, is_sound = roots.isfinite().all(-1), plain.flatten(-2).isfinite().all(-1)
    cause = "the equation is well posed if the slope of u times that of sigma in z stays below 1"
    if (lost := is_sound & ~found.any(0)).any():
        raise Fault(f"Z = ∇u σ(Z) has no solution at x = {spelt(x[lost][0])}; {cause}")
    apart = (roots - roots.nanmedian(0).values).abs().nan_to_num(0).amax((0, -1))
    if (several := apart > _TOLERANCE * size).any():
        raise Doubt(
            f"Z = ∇u σ(Z) has several solutions at x = {spelt(x[several][0])}, and solvers may "
            f"find different ones; {cause}"
        )
    return "Z = ∇u σ(Z) has one solution"


def hamiltonian(equation: Equation, exact: Guess | None, paths: Point) -> str:
    """The term has a value at g, and σσ' + 2 ∂H/∂h is not negative there or at the solution."""
    feature, has_g = equation.features["Hamiltonian"], "Stationary" not in equation.features
    t, x = (paths[k][:-1].flatten(0, 1)[:: min(1 + equation.d**2 // 500, 200)] for k in "tx")
    g = equation.terminal(x)
    p, h = guessed(equation, t, x, g, is_whole=True)
    if has_g and (lost := (g.isfinite() & ~feature.at(t, x, g, p, h).isfinite())[:, 0]).any():
        raise Doubt(
            f"the Hamiltonian's term is not finite at the derivatives of g, at x = "
            f"{spelt(x[lost][0])}, so a solver has nowhere to start; bound the control, as by "
            ".clamp(...), or round g off where it is flat or linear"
        )
    if h is None:
        return "the term is finite at g"
    # Autograd misses a kink of g, at which u bends the most.
    step = (x.std(0) / 2 + x.abs().mean(0) / 20).diag()
    bend = (equation.terminal(x[:, None] + step) + equation.terminal(x[:, None] - step))[..., 0]
    bend = bend - 2 * g
    bend = (bend * (bend.abs() > 1e-9 * _size(g)) / step.diag() ** 2).nan_to_num(0, 0, 0)
    h = h.where(h != 0, bend.diag_embed() if h.ndim > p.ndim else bend)
    tried: list[Any] = [(g, p * has_g, h * has_g)]
    with suppress(RuntimeError, TypeError):  # Autograd may not follow `exact`.
        tried += [(exact(t, x), *feature.derivatives(partial(exact, t), x))] if exact else []
    for y, p, h in tried:
        by_h: Any = control(feature, t, x, y, p, h).by_h
        sigma = equation.diffusion(t, x, y)
        square, bulk = (feature.covariance(sigma, each, x) for each in (by_h, by_h.abs()))
        if square.ndim > x.ndim:
            size = bulk.diagonal(0, -2, -1).sqrt()[..., None]
            unit = (square / (size * size.mT)).nan_to_num(0, 1, -1)
            square, bulk = torch.linalg.eigvalsh(unit), 1
        if (negative := (square < -1e-6 * bulk).any(-1)).any():
            raise Doubt(
                f"the Hamiltonian makes the equation ill-posed: σσ' + 2 ∂H/∂h is negative at x = "
                f"{spelt(x[negative][0])}, as in a heat equation that runs backward, so no answer "
                "can be trusted; check the sign of the term, which is added as f is"
            )
    return "the term is finite, and σσ' + 2 ∂H/∂h is nowhere negative on sample paths"


def checks_for(equation: Equation) -> dict[str, Callable[[Equation, Any, Point], str]]:
    """By their names."""
    kinds = {distance: WALLS, wall: WALLS, obstacle: ["Obstacle"], noise: ["ImplicitNoise"]}
    kinds[hamiltonian] = ["Hamiltonian"]
    return {each.__name__: each for each in kinds if equation.features.keys() & kinds[each]}


def _on_wall(equation: Equation, kind: str, paths: Point) -> tuple[Tensor, Tensor]:
    """t and x on the wall of this kind, near the paths. g need not agree with it at T."""
    own, whole = equation.features[kind].domain, distance_of(equation.features)
    t, x = paths["t"][1:-1:3], onto_wall(own, paths["x"][1:-1:3], 8)
    rounding = 1e-9 * _size(x)
    kept = ((own(x).abs() <= rounding) & ((whole or own)(x) >= -rounding))[..., 0]
    if not kept.any():
        raise Skip(f"no point on the wall of the {kind} was found")
    return t[kept], x[kept]


def _is_reached(equation: Equation, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Whether noise or drift carries X to these points of a `Boundary`. Else u need not meet it."""
    normal = with_normal(equation.features["Boundary"].domain, x)[1]
    noise = equation.diffusion(t, x, y).z(normal[:, None]).abs().amax(-1)
    drift = equation.drift(t, x, y, y.new_zeros(*y.shape, equation.d))
    return (noise > 1e-6 * _size(x)) | ((drift * normal).sum(-1, keepdim=True) < 0)


def _require_smooth_fit(
    equation: Equation, exact: Guess, t: Tensor, x: Tensor, rounding: float
) -> None:
    """Z does not jump where it becomes best to stop. A rule that stops too early leaves a kink."""

    def excess(t: Tensor, x: Tensor) -> Tensor:
        return exact(t, x) - equation.features["Obstacle"].payoff(t, x)

    usual, goes_on = _size(with_z(exact, equation, t, x)[1]), (excess(t, x) > rounding)[..., 0]
    if not (pairs := goes_on & ~goes_on.roll(1, 1)).any():
        return
    t, held, stopped = t[pairs], x[pairs], x.roll(1, 1)[pairs]
    for _ in range(30):
        middle = (held + stopped) / 2
        is_held = excess(t, middle) > rounding
        held, stopped = middle.where(is_held, held), stopped.where(is_held, middle)
    jump = z_of(equation, t, held, exact(t, held), with_jacobian(excess, t, held)[1]).abs()
    if _size(jump) > _SLOPE * usual:
        raise Fault(
            f"exact meets the payoff with a kink, at x = {spelt(held[jump.amax((1, 2)).argmax()])}"
            ", so it does not stop at the best time; its slope must be the payoff's there"
        )


def _size(values: Tensor) -> float:
    return float(values.detach().nan_to_num(0, 0, 0).abs().max())
