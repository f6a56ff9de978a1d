"""A first control: that of the simple function which comes nearest to solving the equation.

A constant will not do as the start of a fit. There p² / h has no value and det h no slope, and
nothing tells the root of 1 - |p| or of Riccati's equation that a control attains from the other.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from scipy.optimize import least_squares
from torch import Tensor

from harness import Equation, Task
from solvers.gauss_newton.control import diagonal_of
from solvers.gauss_newton.survey import NotFiniteError, rms
from solvers.gauss_newton.walls.control import Control, Tangent, is_elliptic
from solvers.gauss_newton.walls.jets import Given, Jet, Trial
from solvers.gauss_newton.walls.paths import motion, some
from solvers.toolkit.calculus import along, finite
from solvers.toolkit.sigma import variances
from solvers.toolkit.walls import scattered, wall_of

SAMPLE, POINTS = 256, 32  # Those that show the domain, and those at which a trial is judged.
FAR = 20  # A domain is bounded if it ends within so many times the start's surroundings.
SIZES = 3.0 ** np.arange(-19, 20)  # With either sign.
POWERS = {"power": (-2.0, -0.5, 0.25, 0.5, 1.5), "logarithm": (0.0,), "exponential": (-0.5, 0.5)}
REFINED = 2  # So many of the best, and the best of each kind, have their power fitted too,
STEPS = {1: 5, 2: 25}  # in so many steps, by the number of unknowns.
PROPER = 0.9  # The share of the points at which a trial must be so.
GOOD = 0.05  # With a loss above this those shapes are tried. They grow fast or have an edge,
CLEARLY = 0.2  # so they must bring it down to this share.
EXACT = 0.01  # A power with less is taken in any case.
LEAST_POWER = 0.01  # With less, such a shape is little but a large constant.
UNSTABLE, NEUTRAL = 0.5, 5e-3  # Added to the loss of a trial that grows, or would at any size do.
MODERATE = 1e-4  # Likewise for each factor of e in its size, which decides between equals.
TINY, POLE = (
    1e-6,
    1e3,
)  # H has a pole if it grows so much as an entry shrinks by the square of this.
VANISHES = 1e-3  # What is left of the noise and the drift of a coordinate that cannot reach zero.
TIE = 1e-100


def first_control(task: Task) -> Control:
    """Raises `NotFiniteError` if no trial is proper."""
    equation, x0 = task.equation, task.x0
    near = x0.abs().amax(0) / 2
    near = near.where(near > 0, near.max() + (near.max() == 0))
    one = replace(task, x0=x0[:: -(-len(x0) // SAMPLE)])
    wide = scattered(one, SAMPLE // len(one.x0), FAR * near).flatten(0, 1)
    is_bounded = (wide - x0.mean(0)).abs().amax(0) < 0.75 * FAR * near
    x = scattered(one, SAMPLE // len(one.x0), near.where(~is_bounded, FAR * near)).flatten(0, 1)
    trial = Trial(equation, "bowl", x.mean(0), x.std(0), (x > 0).all(0))
    judge = Judge.at(equation, some(x, POINTS, task.generator))
    is_open = (wide < 0).any(0)

    p, _ = equation.features["Hamiltonian"].derivatives(trial.value, judge.x)
    if not (p.any(0).all() and judge.is_proper(trial)):  # Otherwise g itself is the trial.
        trial = judge.best(trial, is_open)
    return judge.control(trial)


@dataclass(frozen=True)
class Judge:
    """Of trials, by their residual at a few points. With a T, it is that of one implicit step."""

    equation: Equation
    t: Tensor
    x: Tensor
    g: Any  # Its `Jet`.
    wall: Tensor  # Points of the Boundary, if any,
    gaps: Tensor  # and its value there, less g, (W,).

    @classmethod
    def at(cls, equation: Equation, x: Tensor) -> "Judge":
        """These points."""
        t = torch.full_like(x[:, :1], equation.T / 2 if math.isfinite(equation.T) else 0)
        on, gaps = x[:0], t[:0, 0]
        if wall := wall_of(equation, "Boundary"):
            on = wall.nearest(x)
            gaps = (equation.features["Boundary"].value(t, on) - equation.terminal(on))[:, 0]
        return cls(equation, t, x, _jet(Given(equation, "terminal"), t, x), on, gaps)

    def is_proper(self, trial: Trial) -> bool:
        """Whether H is finite and elliptic at most points."""
        term, at = self.equation.features["Hamiltonian"], (self.t, self.x, trial.value(self.x))
        with suppress(torch.linalg.LinAlgError):
            p, h = term.derivatives(trial.value, self.x)
            slopes = term.slopes(*at, finite(p), h if h is None else finite(h))
            return bool(is_elliptic(self.equation, *at, slopes).double().mean() >= PROPER)
        return False

    def best(self, base: Trial, is_open: Tensor) -> Trial:
        """Of all the shapes. The coordinates that are `is_open` have no wall at zero or above."""
        found = self._fitted([base, base._replace(kind="cost")])
        best = found[0][0] if found else math.inf
        # With no wall to keep a wealth positive, a term that is clamped has other solutions too.
        is_wealth = bool(base.axes.any()) and not len(self.wall)
        is_poor = best > GOOD and (math.isinf(self.equation.T) or not found)
        for _ in range(2 * (is_poor or is_wealth)):
            kinds = list(POWERS) if base.axes.any() else ["exponential"]
            shapes = [base._replace(kind=k, power=each) for k in kinds for each in POWERS[k]]
            others = [each for each in self._fitted(shapes) if each[0] < max(CLEARLY * best, EXACT)]
            crossed = [self._crosses(trial) & is_open for _, trial in others]
            found += [each for each, axes in zip(others, crossed, strict=True) if not axes.any()]
            if not others or not crossed[0].any():
                break
            base = base._replace(axes=base.axes & ~crossed[0])
        if not found:
            raise NotFiniteError(
                "No simple function was found at which the Hamiltonian is finite and σσ' + 2 ∂H/∂h "
                "is not negative; check the sign of its term, and bound the control."
            )
        return min(
            found, key=lambda one: 0 if one[0] < EXACT and one[1].positive.any() else one[0]
        )[1]

    def control(self, trial: Trial) -> Control:
        """With the poles that H has around this trial."""
        equation, t, x, y = self.equation, self.t, self.x, trial.value(self.x)
        term, d = equation.features["Hamiltonian"], equation.d
        plain = Control(trial, x.new_zeros(2, d), trial.positive & ~self._crosses(trial), 0.0, x[0])
        own = plain.held(t, x, y)
        size = own.slopes.value.abs() + own.linear(own.p, own.h).abs()
        row = finite(size).argmax().expand(d)
        at, p, shrunk = (t[row], x[row], y[row]), own.p[row], 1 - (1 - TINY) * (1 + 0 * x[0]).diag()
        h = None if own.h is None else own.h[row]
        moved = [(p, p * shrunk**2, h)]
        if h is not None:
            both = shrunk**2 if h.ndim == 2 else shrunk[..., None] * shrunk[:, None]
            moved.append((diagonal_of(h), p, h * both))
        for signs, (entries, *others) in zip(plain.signs, moved, strict=False):
            signs += entries[0].sign() * (term.at(*at, *others).abs() > POLE * size[row])[:, 0]

        def noise(control: Control) -> float:
            sigma = control.held(t, x, y).noise(equation, equation.diffusion(t, x, y))
            return float(finite(variances(sigma, x)).sum())

        plain = plain._replace(slope=rms(own.p))
        return max((plain._replace(tie=tie) for tie in (TIE, -TIE)), key=noise)

    def _crosses(self, trial: Trial) -> Tensor:
        """The coordinates which this trial needs positive, and its control takes through zero."""
        equation, d = self.equation, self.equation.d
        control = Control(trial, self.x.new_zeros(2, d), trial.positive, 0.0, self.x[0])
        sizes = []
        for x in (self.x, self.x.where(~trial.positive, TINY * self.x)):
            tangent = control.held(self.t, x, y := trial.value(x))
            drift, sigma, steering, *_ = motion(equation, self.t, x, y, tangent.p[:, None], tangent)
            sizes.append((finite(variances(sigma, x)).mean(0), finite(drift + steering).mean(0)))
        (noise, drift), (noise_left, drift_left) = sizes
        crosses = (noise_left > VANISHES * noise) | (drift_left < -VANISHES * drift.abs())
        return trial.positive & crosses

    def _fitted(self, shapes: list[Trial]) -> list[tuple[float, Trial]]:
        """The best of them with their losses, in order."""
        sizes, found = self.x.new_tensor(np.concatenate([SIZES, -SIZES])), []
        for shape in shapes:
            with suppress(torch.linalg.LinAlgError):
                loss, place = self._misses(shape, sizes)[2].min(0)
                found.append((float(loss), shape._replace(size=float(sizes[place]))))
        found = _ranked([self._refined(trial, False) for _, trial in _ranked(found)])
        kinds = [trial.kind for _, trial in found]
        best = [one for k, (_, one) in enumerate(found) if k < REFINED or one.kind not in kinds[:k]]
        return _ranked([self._refined(trial, True) for trial in best])

    def _refined(self, trial: Trial, with_power: bool) -> tuple[float, Trial]:
        def judged(numbers: Any) -> tuple[Trial, Tensor, float]:
            other = trial._replace(size=trial.size * math.exp(numbers[0]))
            other = other._replace(power=trial.power + float(numbers[1:].sum()))
            misses, level, loss = self._misses(other, self.x.new_full((1,), other.size))
            return other._replace(level=float(level)), misses[0], float(loss)

        def misses(numbers: Any) -> np.ndarray:
            _, found, loss = judged(numbers)
            return (found if loss < math.inf else torch.ones_like(found)).cpu().numpy()

        start = np.zeros(1 + bool(with_power and trial.power))
        best = least_squares(
            misses, start, bounds=(-10, 10), gtol=1e-15, max_nfev=STEPS[len(start)]
        )
        refined, _, loss = judged(best.x)
        return math.inf if trial.power and abs(refined.power) < LEAST_POWER else loss, refined

    def _misses(self, trial: Trial, sizes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For each of A sizes: the relative misses, (A, ·), the best level, and the loss."""
        equation, count, a = self.equation, len(sizes), sizes[:, None]
        shape, at_wall = (
            _jet(Given(equation, "shape", trial=trial), self.t, self.x),
            self.wall[:, 0],
        )
        if len(self.wall):
            at_wall = trial.shape(self.wall)[:, 0]
        at_wall, wanted = (v[(at_wall + self.gaps).isfinite()] for v in (at_wall, self.gaps))
        gaps = wanted - a * at_wall
        level = finite(gaps.mean(1, keepdim=True))

        def each(part: Any) -> Any:
            """From (N, 1, ...) to (A N, ...), times the sizes."""
            return part if part is None else (a * part.flatten()).view(-1, part.shape[1:].numel())

        def rows(part: Tensor) -> Tensor:
            return part.reshape(count, -1)

        t, x, own = self.t.repeat(count, 1), self.x.repeat(count, 1), list(map(each, shape))
        whole: list[Any] = [
            v if v is None else v + g.flatten(1).repeat(count, 1)
            for v, g in zip(own, self.g, strict=True)
        ]
        y, rate, p, h = whole
        y, term = (rows(y) + level).view(-1, 1), equation.features["Hamiltonian"]
        h = h.view(-1, equation.d, equation.d) if term.hessian == "full" else h
        p, h = finite(p), h if h is None else finite(h)
        tangent = Tangent(p, h, slopes := term.slopes(t, x, y, p, h), y < 0, trial.axes)
        drift, _, steering, by_y, _ = motion(equation, t, x, y, p[:, None], tangent)
        f = equation.driver(t, x, y, equation.diffusion(t, x, y).z(p[:, None]))
        step = -(rows(own[0]) + level).view(-1, 1) / equation.T
        terms = torch.cat([rate, along(p[:, None], drift), f, step, slopes.value], 1)
        is_proper = rows(is_elliptic(equation, t, x, y, slopes) & terms.isfinite().all(1, True))
        size = finite(terms).abs().sum(1) + tangent.linear(p, None)[:, 0].abs()
        size = rms((rows(size) * is_proper).mT)[:, None]
        if not len(wanted):  # The level takes up all that is constant, so that counts for nothing.
            size = (finite(terms).view(count, len(self.x), -1)).std(1).sum(1, keepdim=True)
        residual, by_y = (
            finite(rows(v) / size) * is_proper for v in (terms.sum(1), by_y - 1 / equation.T)
        )

        # The level is the compromise between the wall and the discount.
        spread = rows(own[0]).std(1, keepdim=True)
        if len(wanted) > 1 and wanted.std() > TINY * wanted.abs().max():
            spread = spread.minimum(wanted.std())
        weight = finite((len(wanted) > 0) / spread**2)
        more = finite(-(residual * by_y).mean(1, True) / (by_y.square().mean(1, True) + weight))
        gaps = finite((gaps - level - more) / spread)
        gaps = gaps / (1 + gaps.square().mean(1, True)).sqrt() / math.sqrt(max(1, len(wanted)))
        misses = torch.cat([(residual + by_y * more) / math.sqrt(len(self.x)), gaps], 1)

        # A solution that a control attains is stable: a larger size makes R pull it back.
        change = rows(own[0]) - a * (at_wall if len(wanted) else shape.value).mean()
        pull = own[1] + along(own[2][:, None], drift + steering) + tangent.linear(0 * p, own[3])
        pull = finite(rows(pull) / size) * is_proper + by_y * change
        growth = finite((change * pull).mean(1) / rms(change.mT))
        loss = misses.norm(dim=1) + UNSTABLE * growth.clamp(min=0) + NEUTRAL * (growth > -NEUTRAL)
        loss = loss + MODERATE * sizes.abs().log().abs()
        is_usable = (is_proper.double().mean(1) >= PROPER) & (spread[:, 0] > 0) & loss.isfinite()
        return misses, (level + more)[:, 0], loss.where(is_usable, math.inf)


def _ranked(found: list[tuple[float, Trial]]) -> list[tuple[float, Trial]]:
    return sorted((each for each in found if each[0] < math.inf), key=lambda each: each[0])


def _jet(function: Given, t: Tensor, x: Tensor) -> Jet:
    equation = function.equation
    sigma = equation.diffusion(t, x, equation.terminal(x))
    return function.jet(x, sigma, equation.features["Hamiltonian"].hessian)
