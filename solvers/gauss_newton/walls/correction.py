"""One Newton step on the PDE, along paths that stop or reflect, and the error that it leaves.

To first order the model's error is the mean of

    ∫ M R dt + ∫ M ∂u/∂n dL + M (value - u) at the Boundary, or M (g - u) at T,

where L is how far a Reflection has pushed the path. Each term is as small as the fit has made it,
and so is the bias of the time step.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Box, Diffusion
from solvers.gauss_newton.control import second_order
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.walls.landings import Rule, jumped
from solvers.gauss_newton.walls.model import Model
from solvers.gauss_newton.walls.paths import ESCAPE, Clock, advanced, normal, uniform
from solvers.toolkit.calculus import along, exponentials, finite
from solvers.toolkit.sigma import variances
from solvers.toolkit.walls import Wall, wall_of

FIRST_ROUND, ROUND, LEAST_PATHS = 512, 4096, 4  # Paths in a round, and from each start point.
BLOCKS = 8  # A round under a Hamiltonian has at most so many, since it keeps their Hessians.
LEAST_IN_ALL = 64  # A variance needs some paths, however few the samples.
NUMBERS_A_SAMPLE = 800  # A node whose model takes so many numbers costs one of the `samples`.
COARSER = 4  # As many paths again take steps this much longer, which measures the bias.
BIAS = 1 / 2  # Of the gap between the two: 1/3 for a bias of first order, and 1 for one of √dt.
STANDARD_ERRORS = 1.5  # Of the mean, in the estimate.
ROULETTE = 0.1  # A path whose weight is below this ends, or goes on with more.
FADING, FADED, LASTING = 3, 0.15, 0.4  # In so many spans a weight falls to 5%; M u should too.
LATE = 0.01  # The weight that is left is noted once this share of the paths is.
REMAINDER_PATHS = 128  # A size needs one digit.
LEAST_SHRINKAGE = 0.1  # Of the variance: a mean that was shrunk to nothing is still uncertain.
ROUNDING = 1e-12  # Of the size of u: what float64 leaves after the model's sums.
LANDINGS, LANDING_COST = 48, 0.06  # From each node, where their errors average out; each in nodes.
FINEST = 0.1  # Of the points' spread: the shortest length over which an error is taken to vary.


class Integrals(NamedTuple):
    """Along N paths."""

    totals: Tensor  # (N, m)
    unfinished: Tensor  # The size of what the paths that never ended may yet add, (N, m).
    nodes: int
    rejected: int  # The nodes at which something was not finite.
    late: float  # The largest mean weight when few paths were left.
    off: Tensor  # What the control added to R where the model gave no proper one, and in all, (2,).


class Correction(NamedTuple):
    """What to add to Y0, (P, m), and what is known of the error that remains."""

    shift: Tensor
    parts: dict[str, Tensor]  # Of the estimate, by name, each (P, m).
    spread: Tensor  # Of one path's integral, (m,).
    nodes: int
    rejected: float  # The share of the nodes at which something was not finite.
    late: float
    off: float  # The share of the control's effect for which the trial had to stand in.

    @property
    def error(self) -> Tensor:
        """The estimate, (P, m)."""
        return torch.stack(list(self.parts.values())).sum(0)


@dataclass(frozen=True)
class Corrector:
    """Of one model."""

    model: Model
    clock: Clock
    cells: int
    generator: torch.Generator
    spread: Tensor | float = 0.0  # Of the fit's points, (d,).
    rule: Rule | None = None

    def correct(self, starts: Tensor, samples: int, aim: Tensor, residual: float) -> Correction:
        """Spend about `samples`, or until the standard error is `aim`. The fit left `residual`."""
        points, scale, spent = len(starts), self.model.basis.scale, 0.0
        each = max(LEAST_PATHS, min(FIRST_ROUND, max(LEAST_IN_ALL, samples // 200)) // points)
        cost = 0.7 + self.model.cost / NUMBERS_A_SAMPLE
        cost *= 1 + LANDINGS * LANDING_COST * ("Jumps" in self.model.equation.features)
        rounds: dict[float, list[Integrals]] = {self.cells: [], self.cells / COARSER: []}
        size = min(ROUND, BLOCKS * self.model.basis.block) if self.model.basis.control else ROUND
        while each >= (1 if spent else LEAST_PATHS):
            for fineness, done in rounds.items():
                done += [self.integrate(x0, fineness) for x0 in starts.repeat(each, 1).split(size)]
            fine, coarse = (
                torch.cat([each.totals for each in done]).view(-1, points, len(scale))
                for done in rounds.values()
            )
            spent = cost * sum(each.nodes for done in rounds.values() for each in done)
            error = fine.std(0) / math.sqrt(len(fine))
            if (rms(error) <= aim).all() or spent > 0.9 * samples:
                break
            each = min(max(1, ROUND // points), int(len(fine) * (samples / spent - 1)))

        done, shift, spread = rounds[self.cells], fine.mean(0), rms(fine.std(0))
        # Paths that were too rare to be drawn are taken to be like the largest that was.
        unseen = fine.abs().amax(0).maximum(residual * scale) / (len(fine) * points)
        gap = shift - coarse.mean(0)
        if points > 1:
            gap = (rms(gap).square() - rms(error).square()).clamp(min=0).sqrt().expand_as(gap)
            # James-Stein: with few paths from each point, the noise may exceed the correction.
            kept = (1 - (rms(error) / rms(shift)).square()).nan_to_num().clamp(0, 1)
            shift, error = kept * shift, error * kept.clamp(min=LEAST_SHRINKAGE).sqrt()
        unfinished = torch.cat([each.unfinished for each in done]).view_as(fine).mean(0)
        parts = {
            "sampling": STANDARD_ERRORS * error + unseen,
            "remainder": self._remainder(starts, rms(shift), spread).expand_as(shift),
            "time_step": BIAS * gap.abs(),
            "truncation": unfinished,
            "rounding": (ROUNDING * (scale + self.model.basis.offset.abs())).expand_as(shift),
        }
        nodes = sum(each.nodes for each in done)
        rejected = sum(each.rejected for each in done) / nodes
        late, offs = (
            max(each.late for each in done),
            torch.stack([each.off for each in done]).sum(0),
        )
        off = float(finite(offs[0] / offs[1]))
        return Correction(shift, parts, spread, nodes, rejected, late, off)

    def _remainder(self, starts: Tensor, shift: Tensor, spread: Tensor) -> Tensor:
        """The size of the second-order term, for errors of y and z in directions that are drawn.

        By Itô's isometry, the variance of a path's integral is about E ∫ |error of Z|² dt.
        """
        equation = self.model.equation
        if not set("yzph") & set("".join(equation.reads.values())):
            return 0 * shift
        errors = shift + spread / 2, spread[:, None] / math.sqrt(self.clock.span * equation.d)
        x0 = starts.repeat(-(-REMAINDER_PATHS // len(starts)), 1)
        x0 = x0[:: len(x0) // REMAINDER_PATHS]
        return self.integrate(x0, self.cells / COARSER, errors).totals.abs().mean(0)

    def integrate(
        self, x: Tensor, fineness: float, errors: tuple[Tensor, Tensor] | None = None
    ) -> Integrals:
        """Along a path from each x, with one node at a random time in each cell.

        With the `errors` of y and z it integrates the second-order term instead.
        """
        model, equation, generator = self.model, self.model.equation, self.generator
        boundary, mirror = wall_of(equation, "Boundary"), wall_of(equation, "Reflection")
        T, count, nodes, rejected, late, off = equation.T, len(x), 0, 0, 0.0, x.new_zeros(2)
        alive, identity = torch.arange(count, device=x.device), x.new_ones(equation.m).diag()
        totals, weight = x.new_zeros(count, equation.m), identity.expand(count, -1, -1)
        basis, unfinished = model.basis, torch.zeros_like(totals)
        masses: list[tuple[Tensor, Tensor]] = []
        now, phase, length = 0 * x[:, :1], uniform(x[:, :1], generator), 0.0

        def time(now: Tensor) -> Tensor:
            return now if math.isfinite(T) else 0 * now

        def add(rows: Tensor | slice, weight: Tensor, term: Tensor) -> None:
            totals.index_add_(0, alive[rows], along(weight[rows], finite(term)))

        for start, following in [*self.clock.cells(fineness), *[(T, 0.0)] * math.isfinite(T)]:
            t, until = time(now), start + phase * following
            y, residual, drift, by_y, by_z, tangent, controlled = model.linearised(t, x)
            if "Jumps" in equation.features:
                to = (self.rule or Rule(equation)).landings(t, x, LANDINGS, generator)
                residual = residual + model.jumps(to, basis.values(t, to.x), y)
            term = self._second(t, x, residual, *errors) if errors else residual
            add(slice(None), weight, length * term)

            dt, sigma = (until - now).clamp(min=0), equation.diffusion(t, x, y)
            theta, dw = by_z.diagonal(dim1=1, dim2=2).mean(-1), normal(x, generator) * dt.sqrt()
            if tangent:
                steering = sigma.apply(theta) + tangent.slopes.by_p
                sigma, shares = tangent.noise(equation, sigma), length * weight[:, 0] * controlled
                off += torch.cat([shares * tangent.is_off, shares], 1).sum(0)
                after = advanced(equation, t, x, drift, steering * dt + sigma.apply(dw), dt)
                after = tangent.kept(x, after)
            else:
                after = advanced(equation, t, x, drift, sigma.apply(theta * dt + dw), dt)
            is_lost = ~(after.sum(1, True) + residual.sum(1, True)).isfinite()
            after, before = torch.where(is_lost, x, after), weight
            growth = exponentials(by_y * dt[..., None], 1.0)[0]
            if equation.m > 1:  # What one Girsanov drift leaves of ∂R/∂z enters M as noise.
                rest = by_z - identity[..., None] * theta[:, None, None]
                growth = growth + (rest * dw[:, None, None]).sum(-1)
            weight, nodes, rejected = weight @ growth, nodes + len(x), rejected + int(is_lost.sum())

            if mirror:
                free, after = after, mirror.reflected(x, after, sigma, dt, uniform(x, generator))
                after = torch.where(after.isfinite(), after, x)
                if (rows := (after != free).any(1)).any() and not errors:
                    share = uniform(dt, generator)
                    place, push = self._contact(mirror, x, free, after, share, sigma)
                    place, inward = place[rows], mirror.normal(place[rows])
                    slope = along(model.state(time(now + share * dt)[rows], place)[1], inward)
                    add(rows, before.lerp(weight, share[..., None]), push[rows] * slope)
            size = weight.abs().sum(2).amax(1)
            worth = size * (finite(y - basis.offset).abs() / basis.scale).amax(1).clamp(min=1)
            if len(masses) < 2 and start > FADING * (len(masses) + 1) * self.clock.span:
                masses.append((size.sum(), along(weight.abs(), finite(y).abs()).sum(0)))
            goes_on = ROULETTE * uniform(size, generator) < worth
            if boundary:
                after, hit, share = boundary.stopped(x, after, sigma, dt, uniform(x, generator))
                if (rows := hit[:, 0]).any() and not errors:
                    where = time(now + share * dt)[rows], after[rows]
                    value = equation.features["Boundary"].value(*where)
                    add(rows, before.lerp(weight, share[..., None]), value - model.state(*where)[0])
                    if self.clock.escapes and 2 * start > ESCAPE * self.clock.span:
                        unfinished[alive[rows]] += along(weight[rows].abs(), value.abs())
                goes_on &= ~rows
            if (
                "Jumps" in equation.features
            ):  # One that lands outside has no miss: R holds its value.
                after, is_out = jumped(
                    equation, time(until), after, dt * goes_on[:, None], generator
                )
                if self.clock.escapes and 2 * start > ESCAPE * self.clock.span:
                    paid = finite(length * to.paid).abs()
                    unfinished.index_add_(0, alive, along(weight.abs(), paid))
                goes_on &= ~is_out[:, 0]
            weight = weight * (ROULETTE / worth).clamp(min=1)[:, None, None]
            alive, x, now, phase, weight = (
                v[goes_on] for v in (alive, after, until, phase, weight)
            )
            if len(x) < LATE * count:
                late = max(late, float(size[goes_on].sum()) / count)
            if not len(x):
                return Integrals(
                    totals, unfinished + _lasting(masses) / count, nodes, rejected, late, off
                )
            length = following

        y, gradient = model.state(t := time(now), x)
        if math.isinf(T) and self.clock.escapes:
            # Later stops are this many times those of the last half, if they fade as t^(-1/2).
            unfinished *= 1 / (2**0.5 - 1)
            f = equation.driver(t, x, y, equation.diffusion(t, x, y).z(gradient))
            unfinished[alive] += along(weight.abs(), now * f.abs())
        elif math.isinf(T):
            unfinished[alive] = along(weight.abs(), y.abs() + model.basis.scale)
        if (math.isfinite(T) or self.clock.escapes) and not errors:
            add(slice(None), weight, model.basis.miss(equation.terminal(x), y))
        return Integrals(totals, unfinished + _lasting(masses) / count, nodes, rejected, late, off)

    def _contact(
        self, wall: Wall, x: Tensor, free: Tensor, after: Tensor, share: Tensor, sigma: Diffusion
    ) -> tuple[Tensor, Tensor]:
        """Where a step was pushed, and how far in all. One face stands for all that pushed it."""
        pushes = (after - free).norm(dim=1, keepdim=True)
        if isinstance(wall.shape, Box):
            pushes = (wall.faces(after) - wall.faces(free)).clamp(min=0)
        sums = pushes.cumsum(1)
        face = (sums < uniform(share, self.generator) * sums[:, -1:]).sum(1, keepdim=True)
        return wall.met(x, after, share, face, sigma), sums[:, -1:]

    def _second(
        self, t: Tensor, x: Tensor, residual: Tensor, y_error: Tensor, z_error: Tensor
    ) -> Tensor:
        """Half the second difference of R, as y and z move by about so much, and p and h too."""
        u = self.model.jet(at := self.model.sites(t, x))
        equation, tangent = self.model.equation, self.model.tangent(at, u)
        dy, dz = (normal(each, self.generator) for each in (u.value, u.gradient))
        up, middle, down = (
            self.model.operator(at, u, tangent, sign * y_error * dy, sign * z_error * dz)[0]
            for sign in (1, 0, -1)
        )
        if not (tangent and (control := self.model.basis.control)):
            return (up + down) / 2 - middle
        sigma, time = equation.diffusion(t, x, u.value), self.clock.span * equation.d
        noise = variances(tangent.noise(equation, sigma), x)
        p_error = finite(z_error / (noise + (FINEST * self.spread) ** 2 / time).sqrt())
        term, point = equation.features["Hamiltonian"], (t, x, u.value, tangent.p, tangent.h)
        of_term = second_order(term, point, sigma, residual, p_error, self.generator)
        if control.signs.any():  # Beside a pole the differences have no bound.
            most = residual.abs() + tangent.linear(tangent.p, None).abs()
            of_term = of_term.minimum(most)
        # Where the trial's control stands in, all that it adds is in doubt.
        doubt = tangent.linear(u.gradient[:, 0], u.hessian).abs()
        return ((up + down) / 2 - middle).abs() + doubt.where(tangent.is_off, of_term)


def _lasting(masses: list[tuple[Tensor, Tensor]]) -> Tensor | float:
    """From the sums of |M| and of |M u| at two late times: the second, if only the first fades.

    A discounted PDE also has solutions that grow as fast as the discount shrinks, such as the share
    itself. Their residual is zero, and only this shows them.
    """
    if len(masses) < 2:
        return 0.0
    (weight, value), (later_weight, later_value) = masses
    lasts = (later_weight < FADED * weight) & (later_value > LASTING * value)
    return lasts * 2 * later_value
