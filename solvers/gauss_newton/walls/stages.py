"""The order of the work: starts, wider networks or higher degrees, and the correction."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Task
from solvers.gauss_newton.collocation import GOOD_FIT
from solvers.gauss_newton.fit import DAMPING_RANGE
from solvers.gauss_newton.stages import (
    CORRECTION_GAIN,
    HORIZONS,
    LEAST_POINTS,
    LEAST_SIZE,
    SAMPLING_SHARE,
)
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.walls.basis import Basis
from solvers.gauss_newton.walls.correction import Correction, Corrector
from solvers.gauss_newton.walls.fit import Fit
from solvers.gauss_newton.walls.ground import Ground, given, ground, is_steered
from solvers.gauss_newton.walls.inputs import LOW
from solvers.gauss_newton.walls.model import Network
from solvers.gauss_newton.walls.paths import pilot
from solvers.gauss_newton.walls.polynomial import Polynomial, interacting
from solvers.gauss_newton.walls.scouts import exposure
from solvers.toolkit.control import is_plain


class Stage(NamedTuple):
    """Shares of the settings."""

    units: float
    points: float
    iterations: float


# A step costs points * units⁴, so the early stages, which need the most steps, are the smallest.
START, MIDDLE, LAST = Stage(0.3, 0.2, 0.15), Stage(0.5, 0.5, 0.35), Stage(0.75, 1.0, 0.22)
LEAST_UNITS = 6  # Smaller steps cost no less.
WITH_JUMPS = 0.6  # The share of the points, since each then has its landings.
MOST_NUMBERS = 2e7  # In the gradients of one batch.
WARM_STEPS, WARM_FIT = 3, 0.2  # An earlier network goes on if so many steps bring it below this.
FURTHER_INPUTS = 2e-3  # A residual above this may come of an input that the network lacks.
POLYNOMIAL_STEPS, ROWS_A_TERM = 12, 2.5  # For each degree. It is linear in its weights.
COSTLY_STEPS = 2  # With more than `MOST_TERMS`. Newton's method needs few.
MOST_TERMS, MOST_QUADRATIC_TERMS = 1.25, 4.0  # Its weights, in squares of `units`.
ADVANTAGE = 3  # It goes on if its residual is this far below the network's, which has more to gain.
NO_FIT, MOST_DEGREE = 0.5, 24  # Above this residual nothing is found, and all degrees are tried.
LOST = 1e6  # Unless it is above this, from where no degree leads back.
HIGHER_DEGREE = 0.7  # A degree has to bring the residual down to this share.
EARLY_GAIN, EARLY_SAMPLES = 300, 8  # Below so many, this part of the samples may spare a stage.
FITTING = 0.9  # The share of the progress bar that comes before the correction.
FEW_CELLS = 8  # With fewer, Euler's steps under a control may be unstable.
HELD_STEPS = 12  # With the first control, at most. They need only find the right branch.


@dataclass
class Stages:
    """A task in float64, the solver's settings, and a count of the steps made."""

    task: Task
    iterations: int
    units: int
    points: int
    cells: int
    samples: int
    tolerance: float
    limit: float = math.inf  # That of a link, if the task is in its variable.
    updates: int = 0

    def solve(self) -> tuple[Ground, Fit, Correction]:
        """Raises `NotFiniteError` if the equation gives no numbers."""
        seen = ground(self.task, self.cells, self.limit)
        fit = self._warm_start(seen) or self._start(seen)
        if self.task.equation.d <= LOW:
            self._train(fit, MIDDLE)
        # A polynomial is for many coordinates that all matter, and for a fit that is stuck, as that
        # of a rare exit is. And many a control has a quadratic value.
        is_promising = self.task.equation.d > LOW or fit.rms > GOOD_FIT or seen.basis.control
        if is_promising and not self._reached(fit):
            other = self._polynomial(seen, fit)
            if ADVANTAGE * other.rms < fit.rms:
                correction = self._correct(other, self.samples)
                # Bold steps may land on another solution, such as an unstable one of a control.
                if seen.is_linear or (rms(correction.error) < self.size(fit)).all():
                    return seen, other, correction
        if self.task.equation.d > LOW:
            self._train(fit, MIDDLE)
        if self._reached(fit, EARLY_GAIN) and not self._reached(fit):
            early = self._correct(fit, self.samples // EARLY_SAMPLES)
            if (rms(early.error) <= self.tolerance * self.size(fit)).all():
                return seen, fit, early
        if (
            seen.whole
            and fit.model.basis is seen.basis
            and fit.rms > FURTHER_INPUTS
            and isinstance(fit.model, Network)
        ):
            fit.model = fit.model.reading(seen.whole)
        self._train(fit, LAST)
        return seen, fit, self._correct(fit, self.samples)

    def y0(self, fit: Fit) -> Tensor:
        """The model's own, (P, m)."""
        return fit.model.state(0 * self.task.x0[:, :1], self.task.x0)[0]

    def size(self, fit: Fit) -> Tensor:
        """Of each component of Y0, (m,)."""
        if math.isfinite(self.limit):  # An error of v is a relative one of u, or less.
            return torch.ones_like(fit.model.basis.scale)
        return rms(self.y0(fit)).maximum(LEAST_SIZE * fit.model.basis.scale)

    def _warm_start(self, seen: Ground) -> Fit | None:
        """From the network of a nearby equation, if that soon fits this one."""
        old = self.task.init
        if not isinstance(old, Network):
            return None
        basis = seen.basis.like(old.basis) or (seen.whole and seen.whole.like(old.basis))
        if not basis:
            return None
        fit = Fit(seen.roamer, Network(basis, old.weights), damping=DAMPING_RANGE[0])
        for _ in fit.steps(WARM_STEPS, self._rows(fit, MIDDLE)):
            self._count(fit)
        return fit if fit.rms < WARM_FIT else None

    def _start(self, seen: Ground) -> Fit:
        """A narrow network. If it is poor, others have further inputs, or a horizon that grows."""
        equation = self.task.equation

        def new(basis: Basis) -> Fit:
            fit = Fit(seen.roamer, Network.first(basis, self._units(START), self.task.generator))
            self._hold(fit, min(HELD_STEPS, self.iterations // 2), self._rows(fit, START))
            return fit

        self._train(first := new(seen.basis), START)
        if seen.whole and first.rms > GOOD_FIT:
            self._train(second := new(seen.whole), START)
            first = first if first.rms <= second.rms else second
        most = self.iterations // (2 * len(HORIZONS))
        if first.rms < GOOD_FIT or seen.is_linear or math.isinf(equation.T) or not most:
            return first
        second = new(first.model.basis)
        for horizon in HORIZONS:
            for count in second.steps(most, self._rows(second, START), horizon, patience=2):
                self._count(first)
                if count >= 3 and horizon < 1 and second.rms < GOOD_FIT / 3:
                    break
        return first if first.rms <= second.rms else second

    def _hold(self, fit: Fit, steps: int, rows: int, is_bold: bool = False) -> None:
        """Fit the linear equation of the first control, if there is a Hamiltonian."""
        basis = fit.model.basis
        if not basis.control:
            return
        held = replace(basis, control=basis.control._replace(is_held=True))
        fit.model = replace(fit.model, basis=held)
        for _ in fit.steps(steps, rows, is_bold=is_bold):
            self.updates += 1
        fit.model, fit.rms = replace(fit.model, basis=basis), 1.0

    def _polynomial(self, seen: Ground, network: Fit) -> Fit:
        """Of the highest degree that pays, from 2 on."""
        pairs = interacting(given(self.task.equation), seen.x, bool(seen.basis.control))
        model = Polynomial.first(seen.basis, seen.x, pairs).raised().raised()
        fit, most, before = Fit(network.roamer, model), MOST_QUADRATIC_TERMS, [network.rms] * 2
        while (terms := model.weights["terms"].numel()) <= most * self.units**2:
            fit.model = model
            rows = max(LEAST_POINTS, self.points // 3, int(ROWS_A_TERM * terms))
            if model.degree == 2:
                self._hold(fit, 1, rows, is_bold=True)
            steps = POLYNOMIAL_STEPS if terms <= MOST_TERMS * self.units**2 else COSTLY_STEPS
            for _ in fit.steps(1 if seen.is_linear else steps, rows, is_bold=True):
                self._count(fit if fit.rms < network.rms else network)
            # By symmetry every other degree may bring nothing.
            pays = model.degree == 2 or fit.rms < HIGHER_DEGREE * before[-2]
            is_stuck = len(model.centre) <= LOW and network.rms > NO_FIT and fit.rms < LOST
            if self._reached(fit) or model.degree == MOST_DEGREE or not (pays or is_stuck):
                break
            assert isinstance(fit.model, Polynomial)
            model, most, before = fit.model.raised(), MOST_TERMS, [*before, fit.rms]
        return fit

    def _train(self, fit: Fit, stage: Stage) -> None:
        """Fewer steps if the residual is small enough, or has stopped falling."""
        most = math.ceil(stage.iterations * self.iterations)
        if self._reached(fit):
            return
        assert isinstance(fit.model, Network)
        fit.model = fit.model.widened(self._units(stage), self.task.generator)
        for _ in fit.steps(most, self._rows(fit, stage)):
            self._count(fit)
            if self._reached(fit):
                break

    def _correct(self, fit: Fit, samples: int) -> Correction:
        task, clock = self.task, fit.roamer.clock
        if is_steered(task.equation):  # The model's paths may be quicker than the pilot's.
            clock = pilot(task.equation, fit.model.local, task.x0, task.generator)[0]
        # Long steps bias only the correction of a fit that hardly needs one.
        is_easy = self._reached(fit) and not is_plain(task.equation)
        cells = min(self.cells, FEW_CELLS) if is_easy else self.cells
        spread, rule = fit.roamer.homes.std(0), fit.roamer.rule
        corrector = Corrector(fit.model, clock, cells, task.generator, spread, rule)
        aim = SAMPLING_SHARE * self.tolerance * self.size(fit)
        found = corrector.correct(task.x0, samples, aim, fit.rms)
        if (
            control := fit.model.basis.control
        ):  # Another control may gain what the fit misses elsewhere.
            gain = exposure(fit.model, control, fit.roamer) * fit.mean * fit.model.basis.scale
            found.parts["off_path"] = gain.expand_as(found.shift)
        return found

    def _units(self, stage: Stage) -> int:
        return max(LEAST_UNITS, round(stage.units * self.units))

    def _rows(self, fit: Fit, stage: Stage) -> int:
        basis = fit.model.basis
        most = MOST_NUMBERS / (basis.equation.d * (basis.count + basis.carriers))
        share = stage.points * (WITH_JUMPS if "Jumps" in basis.equation.features else 1)
        return max(LEAST_POINTS, int(min(share * self.points, most)))

    def _count(self, fit: Fit) -> None:
        self.updates += 1
        fraction = FITTING * min(1, self.updates / self.iterations)
        self.task.progress(fraction, self.updates, self.y0(fit), loss=fit.rms**2)

    def _reached(self, fit: Fit, gain: float = CORRECTION_GAIN) -> bool:
        enough = gain * self.tolerance * self.size(fit)
        return bool((fit.rms * fit.model.basis.scale <= enough).all())
