"""Checks of a problem's exact solution against its coefficients, by autograd or differences."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from harness.check.finding import Fault, Skip
from harness.contracts.equation import Equation
from harness.contracts.implicit import sigma_at, z_of
from harness.contracts.probe import Point
from harness.contracts.stepper import with_own_mean
from harness.contracts.walls import distance_of

Exact = Callable[[Tensor, Tensor], Tensor]

MOST_DERIVATIVES = 1000
"""Autograd takes m d backward passes. Beyond this many, a system is checked by differences."""
_BY_DIFFERENCES = 1e-3
"""The least tolerance where the derivatives are differences."""
_PLAYERS, _BY_SAMPLING = 1024, 0.02
"""The population whose mean a game is checked against, and the least tolerance then."""
_SHIFTS, _NODES, _MOST_NUMBERS = 4, (32, 256, 2048), 2**22
"""The integral over the jumps is taken so many times, on more nodes while the results differ."""


@dataclass(frozen=True)
class Derivatives:
    """An exact solution and its derivatives at P points (t, x)."""

    t: Tensor
    x: Tensor
    u: Tensor
    time: Tensor
    """u_t, (P, m)."""
    jacobian: Tensor
    """(P, m, d)."""
    z: Tensor
    """D_x u sigma, (P, m, d)."""
    bends: Tensor
    """The terms of tr(sigma sigmaᵀ D²u) / 2, one for each Brownian motion, (P, k, m)."""
    hessian: Tensor | None = None
    """The h of a `Hamiltonian`."""
    jumps: Any = 0.0
    """rate (E u(land) - u), (P, m)."""
    compensation: Any = 0.0
    """rate D_x u E(land - x), (P, m)."""

    @property
    def bulk(self) -> Tensor:
        """Their largest size in each component. For a harmonic u their sum shows none."""
        # For a linear u they are its rounding, and all other terms may vanish too.
        return _largest(self.bends).maximum(1e-7 * _largest(self.u[None]))


def terminal(equation: Equation, paths: Point, tolerance: float) -> str:
    """u(T, x) = g(x), on paths whose y is the exact solution."""
    if "Stationary" in equation.features:
        raise Skip("the equation is stationary")
    u, g = paths["y"][-1], equation.terminal(paths["x"][-1])
    if distance := distance_of(equation.features):  # On the wall, its value may hold instead.
        g = g.where(distance(paths["x"][-1]) > 0, u)
    gap = _relative(torch.stack([u, -g]))
    if gap > tolerance:
        raise Fault(
            f"exact(T, x) differs from terminal(x) by up to {(u - g).nan_to_num().abs().max():.2g}"
            "; mend one of them, or give a value that holds only at t = 0 in ground_truth(points)"
        )
    return f"exact(T, x) is terminal(x) to {gap:.0e}"


def terminal_of_game(equation: Equation, exact: Exact, paths: Point) -> str:
    """The same for a g that reads the mean, which is that of the solution's own population."""
    (player, rough), x = _players(equation, exact), paths["x"][-1]
    noise = _relative(torch.stack([player.terminal(x), -rough.terminal(x)]))
    return terminal(player, paths, _BY_SAMPLING + 3 * noise)


def _players(equation: Equation, exact: Exact) -> list[Equation]:
    """Given the means of two populations. The second, on fewer steps, shows their error."""
    return [with_own_mean(equation, exact, _PLAYERS, steps, seed=steps) for steps in (100, 50)]


def residual(equation: Equation, exact: Exact, paths: Point, tolerance: float) -> str:
    """The exact solution solves the PDE of the coefficients; in a game, at its own mean."""
    t, x = _inner_points(equation, paths)
    (player, rough), how = _players(equation, exact), ""
    derive, at = differentiate, None
    with suppress(RuntimeError, TypeError, ValueError):
        if equation.m * equation.noises <= MOST_DERIVATIVES or equation.m == 1:
            at = derive(player, exact, t, x)
    if at is None or not _follows(exact, at):
        derive, how = _by_differences, ", by differences"
        at, tolerance = derive(player, exact, t, x), max(10 * tolerance, _BY_DIFFERENCES)
    at, error = _with_jumps(player, exact, at, tolerance)
    terms, least = _pde_terms(player, at, at.z), _least(player, at)
    if (doubt := float((error / _largest(terms).maximum(least).clamp(min=1e-9)).max())) > tolerance:
        tolerance, how = doubt, f"{how}, with an integral that is known to {doubt:.0e}"
    if player is not equation:
        again = _with_jumps(rough, exact, derive(rough, exact, t, x), tolerance)[0]
        tolerance = _BY_SAMPLING + 3 * _relative(
            torch.cat([terms, -_pde_terms(rough, again, again.z)])
        )
        how += f", at the mean of its own population, which is known to {tolerance:.0e}"
    if (size := _relative(terms, least)) > tolerance:
        raise Fault(
            f"the exact solution does not solve the PDE of the coefficients, and leaves a relative "
            f"residual of {size:.1e}{how}; {_diagnosis(player, at, terms, tolerance)}"
        )
    return f"relative residual {size:.0e}{how}"


def _with_jumps(
    equation: Equation, exact: Exact, at: Derivatives, tolerance: float
) -> tuple[Derivatives, Tensor]:
    """And a bound on the error of their integral, (P, m)."""
    if not (jumps := equation.features.get("Jumps")):
        return at, torch.zeros_like(at.u)
    boundary, generator = equation.features.get("Boundary"), torch.Generator().manual_seed(0)

    def means(t: Tensor, x: Tensor, count: int) -> Tensor:
        """Of u and X after a jump, (shifts, m + d). Each call of `exact` is at one time."""
        t, x = t.expand(_SHIFTS, 1), x.expand(_SHIFTS, -1)
        e, weights = jumps.rule(x, count, generator)
        landed = jumps.landed(t, x, e).flatten(0, 1)
        u = exact(t := t[:1].repeat(len(landed), 1), landed)
        u = u.where(boundary.domain(landed) >= 0, boundary.value(t, landed)) if boundary else u
        return (weights * torch.cat([u, landed], -1).unflatten(0, (_SHIFTS, -1))).sum(1).detach()

    rate, m = jumps.rate(at.t, at.x), equation.m
    for count in _NODES:
        found = torch.stack([means(*point, count) for point in zip(at.t, at.x, strict=True)], 1)
        integrals = rate * (found[..., :m] - at.u)
        error = 2 * (integrals.amax(0) - integrals.amin(0)).nan_to_num(0, 0, 0)
        is_dear = 8 * count * found.numel() > _MOST_NUMBERS
        if is_dear or (error <= tolerance * _largest(integrals)).all():
            break
    move = rate * (found[..., m:].mean(0) - at.x)
    compensation = (at.jacobian * move[:, None]).sum(-1)
    return replace(at, jumps=integrals.mean(0), compensation=compensation), error


def _least(equation: Equation, at: Derivatives) -> Tensor:
    """A size for the terms of the PDE, (m,). A Hamiltonian's parts may cancel within it."""
    if not (feature := equation.features.get("Hamiltonian")):
        return at.bulk
    _, by_p, by_h = feature.slopes(at.t, at.x, at.u, at.jacobian[:, 0], at.hessian)
    parts = [by_p * at.jacobian[:, 0], *([] if by_h is None else [by_h * at.hessian])]
    return at.bulk.maximum(max(_largest(part.reshape(1, -1, 1)) for part in parts))


def _inner_points(equation: Equation, paths: Point) -> tuple[Tensor, Tensor]:
    """t and x away from T, the dates and the walls, where u need not be smooth."""
    # One point at each inner time, each on another path. A feature has more regions to meet.
    inner = torch.arange(1, len(paths["t"]) - 1)
    is_split = bool(equation.features.keys() & {"Obstacle", "Boundary"})
    times = inner.repeat(4 if is_split else 1)
    which = torch.arange(1, len(times) + 1) % paths["t"].shape[1]
    t, x = paths["t"][times, which], paths["x"][times, which]
    if dates := getattr(equation.features.get("Obstacle"), "dates", None):
        edges = t.new_tensor([0, *dates, equation.T]).unique()
        t = ((edges[1:] + edges[:-1]) / 2)[torch.searchsorted(edges, t) - 1]
    if distance := distance_of(equation.features):
        kept = distance(x)[:, 0] >= 0.05 * distance(x).max()
        t, x = t[kept], x[kept]
    return t, x


@torch.enable_grad()
def differentiate(equation: Equation, exact: Exact, t: Tensor, x: Tensor) -> Derivatives:
    """Differentiate `exact` at t, (P, 1), and x, (P, d). Only a Hamiltonian gets a Hessian."""
    at_t, at_x = t.clone().requires_grad_(), x.clone().requires_grad_()
    u = exact(at_t, at_x)
    time, jacobian = _jacobian(u, at_t).squeeze(-1), _jacobian(u, at_x, graph=True)
    z = z_of(equation, t, x, u.detach(), jacobian.detach())
    columns = (each.unsqueeze(1) for each in _columns(equation, t, x, u.detach(), z))
    bends = [(_jacobian((jacobian * c).sum(-1), at_x) * c).sum(-1) / 2 for c in columns]
    parts = t, x, u, time, jacobian, z, torch.stack(bends, 1)
    feature = equation.features.get("Hamiltonian")
    hessian = feature.derivatives(partial(exact, t), x)[1] if feature else None
    return replace(Derivatives(*(part.detach() for part in parts)), hessian=hessian)


def _by_differences(equation: Equation, exact: Exact, t: Tensor, x: Tensor) -> Derivatives:
    """At a few of the points. Each call is at one time, so an ODE in `exact` is solved once."""
    h, few = 3e-3 * (x.std(0) + 1e-3 * x.abs().mean(0)) + 1e-9, slice(None, None, -(-len(x) // 5))
    t, x = t[few], x[few]

    def u(t: Tensor, shifts: Tensor) -> Tensor:
        around = zip(t, x[:, None] + shifts, strict=True)
        return torch.stack([exact(now.repeat(len(at), 1), at) for now, at in around]).detach()

    y, later, earlier = (u(t * share, 0 * h)[:, 0] for share in (1, 1.001, 0.999))
    time = ((later - earlier) / (0.002 * t)).where(t > 0, 0.0)
    jacobian = (u(t, h.diag()) - u(t, -h.diag())).mT / (2 * h)
    z = z_of(equation, t, x, y, jacobian)
    columns = torch.stack([*_columns(equation, t, x, y, z)], 1)
    length = (columns / h).abs().amax(-1, keepdim=True).clamp(min=1e-100)
    bends = u(t, columns / length) + u(t, -columns / length) - 2 * y[:, None]
    hessian = None
    if kind := getattr(equation.features.get("Hamiltonian"), "hessian", None):
        a, b = h.diag()[:, None] if kind == "full" else h.diag(), h.diag()
        corners = (
            i * j * u(t, (i * a + j * b).flatten(0, -2) / 2) for i in (1, -1) for j in (1, -1)
        )
        areas = a.sum(-1) * b.sum(-1)
        hessian = torch.stack([*corners]).sum(0).view(-1, *areas.shape) / areas
    return Derivatives(t, x, y, time, jacobian, z, bends * length**2 / 2, hessian)


def _columns(equation: Equation, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Iterator[Tensor]:
    """Of sigma, each (P, d)."""
    sigma = sigma_at(equation, t, x, y, z)
    for j in range(equation.noises):
        yield sigma.apply(torch.zeros_like(x).index_fill(-1, torch.tensor(j), 1.0))


def _jacobian(values: Tensor, wrt: Tensor, graph: bool = False) -> Tensor:
    """From (P, k) and (P, n) to (P, k, n). The points are independent, so one sum serves all."""
    if not values.requires_grad:
        return wrt.new_zeros(*values.shape, wrt.shape[-1])
    rows = [
        torch.autograd.grad(
            column.sum(), wrt, retain_graph=True, create_graph=graph, materialize_grads=True
        )[0]
        for column in values.unbind(-1)
    ]
    return torch.stack(rows, 1)


def _follows(exact: Exact, at: Derivatives) -> bool:
    """Whether a difference bears autograd out, which it does not past a detour through NumPy."""
    dt, dx = 1e-4 * at.t, 1e-4 * at.x.abs().clamp(min=0.01).expand_as(at.x)
    change = (exact(at.t + dt, at.x + dx) - exact(at.t - dt, at.x - dx)) / 2
    terms = torch.stack([at.time * dt, (at.jacobian * dx.unsqueeze(1)).sum(-1), -change])
    return _relative(terms) < 0.02


def _pde_terms(equation: Equation, at: Derivatives, z: Tensor) -> Tensor:
    """u_t, D_x u b, tr(sigma sigmaᵀ D²u) / 2, f, the jumps and H, as (6, P, m). They sum to zero.

    Where u is an obstacle's payoff they may sum to less, and f then makes up for that.
    """
    transport = torch.einsum("pmi,pi->pm", at.jacobian, equation.drift(at.t, at.x, at.u, z))
    f, terms = equation.driver(at.t, at.x, at.u, z), at.u.new_zeros(6, *at.u.shape)
    terms[:4], terms[4] = torch.stack([at.time, transport, at.bends.sum(1), f]), at.jumps
    if feature := equation.features.get("Hamiltonian"):
        terms[5] = feature.at(at.t, at.x, at.u, at.jacobian[:, 0], at.hessian)
    if (obstacle := equation.features.get("Obstacle")) and obstacle.dates is None:
        stops = at.u - obstacle.payoff(at.t, at.x) <= 1e-9 * at.u.abs()
        terms[3] -= stops * terms.sum(0).clamp(max=0)
    return terms


def _diagnosis(equation: Equation, at: Derivatives, terms: Tensor, tolerance: float) -> str:
    """The usual mistake that would explain the residual, or else the convention."""

    def weighted(row: int, weight: float) -> Tensor:
        return terms * terms.new_ones(len(terms), 1, 1).index_fill(0, torch.tensor(row), weight)

    def moved(sign: int) -> Tensor:
        return _pde_terms(equation, replace(at, jumps=at.jumps + sign * at.compensation), at.z)

    mistakes = {
        "z is taken for the gradient of u, but z = D_x u sigma": _pde_terms(
            equation, at, at.jacobian
        ),
        "the driver has the wrong sign: dY = -f dt + Z dW": weighted(3, -1),
        "sigma lacks a factor √2: the PDE has tr(sigma sigmaᵀ D²u) / 2": weighted(2, 2),
        "the drift lacks the compensation -rate E(land - x), which Jumps does not add": moved(-1),
        "the drift has a compensation of the jumps that exact does not have": moved(1),
        "exact leaves out the jumps": weighted(4, 0),
        "the Hamiltonian's term has the wrong sign: it is added, as f is": weighted(5, -1),
        "the Hamiltonian's term lacks a factor 1/2": weighted(5, 0.5),
    }
    further = {"Jumps": " + rate (E u(t, land) - u)", "Hamiltonian": " + term"}
    if "Hamiltonian" in equation.features:
        mistakes["the noise is both in diffusion and in the Hamiltonian's term"] = weighted(2, 0)
    least = _least(equation, at)
    if found := [text for text, each in mistakes.items() if _relative(each, least) <= tolerance]:
        return "it looks as if " + "; or as if ".join(found)
    more = "".join(text for kind, text in further.items() if kind in equation.features)
    return (
        f"the PDE is u_t + D_x u b + tr(sigma sigmaᵀ D²u) / 2 + f{more} = 0, with z = D_x u sigma"
    )


def _relative(terms: Tensor, least: Any = 0.0) -> float:
    """How far from zero the sum of (K, P, m) terms is, against their size in each component.

    Points with a term that is not finite are left out: they have a check of their own.
    """
    terms = terms[:, terms.isfinite().all(0).all(-1)]
    if not terms.numel():
        raise Skip("`exact` or a coefficient is not finite at any sample point")
    size = _largest(terms).clamp_min(least).clamp_min(1e-9)
    return float((terms.sum(0).abs() / size).max())


def _largest(terms: Tensor) -> Tensor:
    """From (K, P, m) to (m,)."""
    return terms.nan_to_num(0, 0, 0).abs().amax((0, 1))
