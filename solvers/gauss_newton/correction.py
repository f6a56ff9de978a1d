"""One Newton step on the PDE itself, by Monte Carlo, and an estimate of the error that it leaves.

To first order the model is off by E[∫ M R dt + M_T (g - u)(T, X_T)] along the linearised process,
where M grows at the rate ∂R/∂y. The variance of that is as small as R is.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Diffusion
from solvers.gauss_newton.fit import Fit
from solvers.gauss_newton.model import Linearised
from solvers.gauss_newton.paths import Walk, own_motion
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.terminal import Points, block

LEAST_PATHS = 8
"""From each start point."""


@dataclass(frozen=True)
class Correction:
    """What to add to Y0, and what is known of the error that remains."""

    shift: Tensor
    """(P, m)."""
    error: Tensor
    """Sampling, the second-order term and an allowance for the paths' time step, (P, m)."""
    spread: Tensor
    """The standard deviation of one path's integral, (P, m)."""
    refused: float
    """The share of the paths' steps that left the domain of the coefficients."""
    lure: Tensor
    """The largest integral along a path that was steered far harder than most, (m,)."""


class _Mean(NamedTuple):
    """The first-order term."""

    shift: Tensor
    spread: Tensor
    sampling: Tensor
    """The standard error."""
    gross: Tensor
    """The sum of the sizes of the cells' parts. Those may cancel, where their errors do not."""
    lure: Tensor
    cut: Tensor
    """The size of what `capped` took from the shift."""


class _Integrals(NamedTuple):
    """Of N paths."""

    cells: Tensor
    """Each cell's part of ∫ M R dt, weighted by the path's odds, (N, cells, m)."""
    plain: Tensor
    """Their sum without the odds, (N, m)."""
    steering: Tensor
    """∫ |∂R/∂z|² dt / 2: minus the logarithm of the chance that noise alone leads so, (N,)."""
    peak: Tensor
    """The largest entry of M along the path, (N,)."""


class _Visit(NamedTuple):
    """N paths in one cell of time."""

    at: Points
    weight: Tensor
    """∫ M dt over the cell, (N, m, m)."""
    growth: Tensor
    """The mean rise of ln M over the cell, with a fall counted as none."""


def correct(fit: Fit, samples: int, aim: Tensor) -> Correction:
    """Spend about `samples`; fewer once the standard error is below `aim`, (m,)."""
    equation, count = fit.model.equation, len(fit.starts)
    probes = fit.survey.probes(fit.residual)
    walk, visits, change = _pilot(fit, probes)
    cost = walk.cells * (1 + equation.d * (1 + probes / 6) / 30) * (1 + len(walk.between) / 8)
    paths = max(LEAST_PATHS, 64 // count, int(samples / cost / count))

    rounds = _first_order(fit, walk, probes, paths)
    found = next(rounds)
    in_y, in_z = _bend_sizes(fit, walk, probes, visits, found)
    second = torch.zeros_like(in_y)
    # The term in y can be measured. That is worth its cost where it would be the largest error.
    if count == 1 and (in_y > aim.maximum(found.spread[0] / math.sqrt(paths))).any():
        second, in_y = _bend_in_y(fit, walk, probes, paths // 3)
    nonlinear = in_y + in_z
    # More paths are of no use once the other parts of the error are the larger.
    while not (
        rms(found.sampling) <= aim.maximum(nonlinear / 10 + min(1, change) * rms(found.shift) / 4)
    ).all() and (more := next(rounds, None)):
        found = more

    shift, spread, sampling, gross, lure, cut = found
    scatter = spread * (0.1 if fit.model.scales.smooth else 1.0)
    stepping = min(1, change + 10 * walk.refused) * (shift.abs().maximum(gross) + scatter)
    if change > 0.25:
        # The paths may have stepped over the places that count most.
        stepping = stepping + fit.residual * fit.model.scales.output
    if count > 1:
        # With few paths from each point, the noise may exceed what there is to correct.
        trust = (1 - (rms(sampling) / rms(shift)).square()).nan_to_num().clamp(0, 1)
        shift, sampling = trust * shift, sampling * trust.clamp(min=0.1).sqrt()
    error = 1.5 * sampling + nonlinear + stepping + cut
    return Correction(shift + second, error, spread, walk.refused, lure)


def _first_order(fit: Fit, walk: Walk, probes: int, paths: int) -> Iterator[_Mean]:
    """The mean integral so far, after each round of up to `paths` from each start point."""
    equation, count, size = fit.model.equation, len(fit.starts), block(fit.model.equation.d)
    # R is largest in the tails, so more paths are sent there. No path's odds exceed 2.
    tilted = replace(walk, tilt=4 ** (1 / equation.d) - 1)
    each = min(paths, max(LEAST_PATHS, 2 * size // count))
    totals, by_cell, lures, peaks = [], [], [], []
    for _ in range(paths // each):
        blocks = fit.starts.repeat(each, 1).split(4 * size)
        drawn = zip(*(_integrals(fit, tilted, x0, probes) for x0 in blocks), strict=True)
        cells, plain, steering, peak = (torch.cat(part) for part in drawn)
        totals.append(cells.sum(1))
        by_cell.append(cells.mean(0))
        lures.append((plain.abs() * (steering > 10 + 100 * steering.median())[:, None]).amax(0))
        peaks.append(peak)
        whole = torch.cat(totals).view(-1, count, equation.m)
        values = capped(whole, torch.cat(peaks).view(-1, count, 1))
        spread, gross = values.std(0), torch.stack(by_cell).mean(0).abs().sum(0)
        sampling = spread / math.sqrt(len(values))
        cut = (whole - values).mean(0).abs()
        yield _Mean(values.mean(0), spread, sampling, gross, torch.stack(lures).amax(0), cut)


def capped(values: Tensor, weights: Tensor) -> Tensor:
    """The paths' `values`, (N, P, m), as if no weight were above √(N P) times its point's median.

    M is an exponential, so one path in thousands can outweigh all the others and spoil a good fit.
    This is the truncated importance sampling of Ionides (2008).
    """
    cap = math.sqrt(weights.numel()) * weights.median(0).values
    return values * (cap / weights).clamp(max=1)


def _pilot(fit: Fit, probes: int) -> tuple[Walk, list[_Visit], float]:
    """A walk whose steps suit the process, a trial of it, and the relative error of its steps."""
    equation, starts, generator = fit.model.equation, fit.starts, fit.survey.generator
    own = own_motion(equation)
    # Euler's paths of a Brownian motion are exact, and steps that need no network are cheap.
    exact = own is not None and equation.driftless and not equation.reads["diffusion"]
    if own is None:
        walk = Walk(equation.T, 2 * fit.cells, generator)
    elif exact:
        # Within a cell M and R are taken as constant, which shows only where R is large.
        walk = Walk(
            equation.T, math.ceil(fit.cells * (2 if fit.residual > 0.1 else 0.5)), generator
        )
    else:
        walk = Walk(equation.T, fit.cells, generator, between=[own] * 5)
    count = min(256, block(equation.d))
    x0 = starts[torch.randint(len(starts), (count,), generator=generator, device=starts.device)]

    def trial() -> tuple[list[_Visit], float]:
        visits: list[_Visit] = []
        _integrals(fit, walk, x0, probes, visits)
        return visits, float(max(visit.growth for visit in visits))

    visits, growth = trial()
    finer = math.ceil(min(8, max(walk.stiffness / 0.1, growth / 0.25)))
    if finer > 1:
        walk.cells *= finer
        visits, growth = trial()
    euler = 0.0 if exact else 0.5 / walk.steps + walk.stiffness
    return walk, visits, euler + (0.5 / walk.cells + growth) ** 2


def doubts(fit: Fit, correction: Correction, size: Tensor) -> list[str]:
    """The reasons to distrust an answer of this `size`, (m,), as sentences."""
    found = []
    if not (rms(correction.error) <= 0.01 * size).all() or not correction.error.isfinite().all():
        found.append("The error estimate is above 1% of Y0; a higher effort may lower it.")
    # The points of the fit include paths that the model does not steer.
    everywhere = fit.residual * fit.model.scales.output
    on_path = rms(correction.spread + correction.shift.abs())
    if (everywhere > 0.01 * size + 300 * on_path).all():
        found.append(
            "The residual is small along the model's own paths and large beside them, so the "
            "error may be far above its estimate."
        )
    if (correction.lure > size).any():
        found.append(
            "Rare paths met a place that draws them strongly and where the fit is poor; the "
            "solution may be set by that place."
        )
    if fit.survey.blank and not correction.spread.any():
        found.append("g and f were zero on every path drawn; a rarer event would be missed.")
    if correction.refused > 0.02:
        found.append(
            "Paths often stepped to where a coefficient is not finite, and were held back; "
            "clamp its arguments to their domain."
        )
    return found


def _integrals(
    fit: Fit,
    walk: Walk,
    x0: Tensor,
    probes: int,
    visits: list[_Visit] | None = None,
    t0: Tensor | None = None,
) -> _Integrals:
    """The integrals along a path from each of `x0`."""
    model, m = fit.model, fit.model.equation.m
    latest: list[tuple[Points, Linearised]] = []

    def motion(t: Tensor, x: Tensor) -> tuple[Tensor, Diffusion]:
        at = fit.survey.points(t, x, probes)
        linear = model.linearised(at, traced=True)
        latest[:] = [(at, linear)]
        # Zero times R makes the walk take back a step to where R is not finite.
        return linear.steered() + 0 * linear.residual.sum(-1, keepdim=True), linear.sigma

    identity = torch.eye(m, dtype=x0.dtype, device=x0.device)
    weight, terms, across = identity.expand(len(x0), m, m), [], None
    odds, steering, peak = [], torch.zeros_like(x0[:, 0]), torch.ones_like(x0[:, 0])
    for node in walk.nodes(motion, x0, t0):
        at, linear = latest[0]
        if across is not None:
            weight = weight + weight @ (across * node.dw[:, None, None]).sum(-1)
        if not node.span:
            continue
        # The diagonal of ∂R/∂y may be stiff, so it is integrated exactly over the cell.
        rises = linear.by_y.diagonal(dim1=1, dim2=2) * node.span
        spans = node.span * torch.where(rises.abs() > 1e-12, rises.expm1() / rises, 1.0)
        held = weight * spans[:, None]
        terms.append((held * linear.residual.nan_to_num(0.0, 0.0, 0.0)[:, None]).sum(-1))
        odds.append(node.odds)
        steering += linear.push().square().sum(-1) * (node.span / 2)
        if visits is not None:
            visits.append(_Visit(at, held, rises.clamp(min=0).mean()))
        weight = weight @ (identity + spans[..., None] * linear.by_y)
        peak = peak.maximum(weight.abs().amax((1, 2)))
        if m > 1:
            # What the one drift leaves of ∂R/∂z enters as in Girsanov's theorem.
            across = linear.by_z - identity[..., None] * linear.push()[:, None, None]
    miss = model.equation.terminal(node.x) - linear.jet.y
    terms.append((weight * miss[:, None]).sum(-1))
    odds.append(node.odds)
    cells = torch.stack(terms, 1)
    return _Integrals(cells * torch.stack(odds, 1), cells.sum(1), steering, peak)


def _errors_at(fit: Fit, walk: Walk, probes: int, at: Points) -> tuple[Tensor, Tensor]:
    """Two draws whose mean is the model's error at these points, with independent noise."""
    one, other = (_integrals(fit, replace(walk), at.x, probes, t0=at.t) for _ in range(2))
    return one.cells.sum(1), other.cells.sum(1)


def _bend(fit: Fit, visit: _Visit, dy: Tensor, dz: Tensor | None = None) -> Tensor:
    """The weighted second-order change of R as y and z move by so much, (N, m)."""
    model, at = fit.model, visit.at
    jet = model.jet(at)
    dz = torch.zeros_like(jet.slope) if dz is None else dz
    up, middle, down = (
        model.operator(at, jet, jet.y + sign * dy, sign * dz, model.equation.coupled)[0]
        for sign in (1, 0, -1)
    )
    return (visit.weight * ((up + down) / 2 - middle).nan_to_num(0.0, 0.0, 0.0)[:, None]).sum(-1)


def _bend_sizes(
    fit: Fit, walk: Walk, probes: int, visits: list[_Visit], first: _Mean
) -> tuple[Tensor, Tensor]:
    """The sizes of the second-order term that a Newton step leaves out: in y, and the rest.

    The error of Y is measured halfway. By Itô's isometry, the variance of a path's integral is
    about E ∫ |error of Z|² dt. The directions of these errors are not known, so they are drawn.
    """
    equation, generator = fit.model.equation, fit.survey.generator
    squares = torch.mul(*_errors_at(fit, walk, probes, visits[(len(visits) - 1) // 2].at))
    halfway = squares.mean(0).abs() + squares.std(0) / math.sqrt(len(squares))
    y_off = (halfway + rms(first.shift) ** 2 / 3).sqrt()
    z_off = rms(first.spread)[:, None] / math.sqrt(equation.T * equation.d)
    in_y, in_both = torch.zeros_like(y_off), torch.zeros_like(y_off)
    stride = max(1, len(visits) // 16)
    for visit in visits[stride // 2 :: stride]:
        dy = y_off * torch.empty_like(squares).normal_(generator=generator)
        dz = z_off * dy.new_empty(*dy.shape, equation.d).normal_(generator=generator)
        in_y += stride * _bend(fit, visit, dy).mean(0)
        in_both += stride * _bend(fit, visit, dy, dz).mean(0)
    return in_y.abs(), (in_both - in_y).abs()


def _bend_in_y(fit: Fit, walk: Walk, probes: int, paths: int) -> tuple[Tensor, Tensor]:
    """The second-order term in y, from about `paths` further paths, and its own error.

    It is a quadratic form in the model's error. Taken between two independent draws a and b of
    that error it has no bias, and it is its value at (a + b) / 2 less that at (a - b) / 2.
    """
    count = max(16, min(block(fit.model.equation.d), paths // walk.cells))
    totals = []
    for _ in range(max(1, paths // (count * walk.cells))):
        visits: list[_Visit] = []
        _integrals(fit, replace(walk), fit.starts.expand(count, -1), probes, visits)
        stride, parts = max(1, len(visits) // 8), []
        for visit in visits[stride // 2 :: stride]:
            a, b = _errors_at(fit, walk, probes, visit.at)
            parts.append(_bend(fit, visit, (a + b) / 2) - _bend(fit, visit, (a - b) / 2))
        totals.append(len(visits) * torch.stack(parts).mean(0))
    values = torch.cat(totals)
    term = values.mean(0)
    # A third of it stands for the terms of higher order.
    return term, term.abs() / 3 + 1.5 * values.std(0) / math.sqrt(len(values))
