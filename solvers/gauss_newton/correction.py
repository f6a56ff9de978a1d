"""One Newton step on the PDE itself, by Monte Carlo, and its error. Formulas (10) to (15)."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from solvers.gauss_newton import jumps, remainder
from solvers.gauss_newton.integrals import Integrator
from solvers.gauss_newton.paths import Coefficients, own_motion
from solvers.gauss_newton.scheme import FineWalk
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.terminal import block
from solvers.toolkit.control import reads_hessian

LEAST_PATHS, LEAST_IN_ALL = 8, 64  # From each start point, and from all: a variance needs some.
MOST_LIKELIHOOD = 2  # R is largest in the tails, so paths are tilted there, up to this ratio.
COST_OF_D, COST_OF_PROBE, COST_OF_STEP = 30, 6, 24  # So many of each double the cost of a node,
COST_OF_M, COST_OF_FUNCTION = 2, 9  # and so many further components or functions of a local sum.
COST_OF_LANDING = 12  # So do so many landings of jumps.
NESTED_SHARE = 1 / 3  # Of the paths: so many more measure the second-order term in y.
LEAST_HITS = 300  # Fewer nodes than this within a peak do not show how R varies there.
ROUNDING = 1e-13  # Of the size of u: what float64 leaves after the network's sums.
FAILED = 3  # A model with this residual is worse than none, and so is its linearisation.
COMPARED = 6  # One path in so many is drawn again with two lengths of step.
STANDARD_ERRORS = 1.5  # Of each Monte Carlo mean, in the estimate.
HIGHER_ORDERS = 1 / 3  # The share of a measured second-order term that stands for the rest.
BELOW_REMAINDER, BELOW_STEP = 10, 4  # Sampling ends this far below these other errors.
SMOOTH_SPREAD = 0.1  # The share of a path's spread that the time step can bias, if g is smooth.
REJECTION = 10  # The relative bias for each share of steps that were taken back.
COARSE_STEP = 0.25  # Beyond this ε the paths may have stepped over the places that count most.
LEAST_SHRINKAGE = 0.1  # Of the variance: a mean that was shrunk to nothing is still uncertain.
FAR_ENTROPY = 1  # From here on the paths of X and those of the correction overlap little.
RARE_ENTROPY, RARE_RATIO = 10, 100  # A rare path's entropy exceeds this plus this times the median.


class FirstOrder(NamedTuple):
    """The mean of the integrals, and how it came about. Each is (P, m) or (m,)."""

    shift: Tensor
    spread: Tensor  # The standard deviation of one path's integral.
    standard_error: Tensor
    variation: Tensor  # The sum of the sizes of the cells' parts, whose errors need not cancel.
    truncation: Tensor  # The size of what `truncated_weights` took from the shift.
    paths: int
    rare: Tensor  # The largest integral along a path whose Girsanov drift was far above the usual.
    z_shift: Tensor  # That of Z0, (P, m, d),
    z_variance: Tensor  # and the sum of its entries' squared standard errors, (P,).


class Correction(NamedTuple):
    """What to add to Y0, (P, m), and what is known of the error that remains."""

    shift: Tensor
    parts: dict[str, Tensor]  # Of the error estimate, by name, each (P, m).
    first_order: FirstOrder
    rejected: float  # The share of the paths' steps that left the domain of the coefficients.
    usual_z: Tensor  # The root mean square of M Z along paths,
    z_error: Tensor  # and that of its error.

    @property
    def error(self) -> Tensor:
        """The estimate, (P, m)."""
        return torch.stack(list(self.parts.values())).sum(0)


class Corrector(Integrator):
    """Other paths override `motion` or `integrate`. A further error is a further named part."""

    def correct(self, samples: int, aim: Tensor) -> Correction:
        """Spend about `samples`; fewer once the standard error is below `aim`, (m,)."""
        points, walk = len(self.fit.starts), self.walk
        equation, inputs = self.model.equation, self.model.inputs
        functions = sum(len(getattr(each, "frequencies", ())) for each in inputs)
        each = 1 + self.probes / COST_OF_PROBE + functions / COST_OF_FUNCTION
        cost = (1 + equation.d * each / COST_OF_D) * max(1, equation.m / COST_OF_M)
        cost *= 1 + jumps.nodes(equation) / COST_OF_LANDING + bool(reads_hessian(equation))
        if isinstance(walk, FineWalk):
            # Each substitution calls the coefficients again, and so does the secant step.
            calls = (1 + len(self.survey.approach.variables.chain)) * (2 - walk.scheme.is_affine)
            cost *= 1 + 2 * walk.steps * (
                calls / COST_OF_STEP if own_motion(self.model.equation) else 1
            )
        cost *= walk.cells
        paths = max(LEAST_PATHS, LEAST_IN_ALL // points, int(samples / cost / points))

        rounds = self._first_order(paths)
        first = next(rounds)
        in_y, in_z = remainder.sizes(self, first.shift, first.spread)
        in_z, second = in_z + remainder.of_control(self, first.spread), torch.zeros_like(in_y)
        # The term in y can be measured. That is worth its cost where it would be the largest error.
        if points == 1 and (in_y > aim.maximum(first.spread[0] / math.sqrt(paths))).any():
            second, standard_error = remainder.measured_in_y(self, int(NESTED_SHARE * paths))
            in_y = HIGHER_ORDERS * second.abs() + STANDARD_ERRORS * standard_error

        def is_enough(first: FirstOrder) -> bool:
            of_step = min(1, self.step_error) * rms(first.shift) / BELOW_STEP
            others = (in_y + in_z) / BELOW_REMAINDER + of_step
            return bool((rms(first.standard_error) <= aim.maximum(others)).all())

        while not is_enough(first) and (more := next(rounds, None)):
            first = more
        shift, sampling = first.shift, first.standard_error
        if points > 1:
            # James-Stein: with few paths from each point, the noise may exceed the correction.
            factor = (1 - (rms(sampling) / rms(shift)).square()).nan_to_num().clamp(0, 1)
            shift, sampling = factor * shift, sampling * factor.clamp(min=LEAST_SHRINKAGE).sqrt()
        rounding = ROUNDING * (self.fit.y0().abs() + self.model.scales.output)
        parts = {
            "sampling": STANDARD_ERRORS * sampling,
            "remainder": (in_y + in_z).expand_as(shift),
            "time_step": self._time_step_error(first),
            "truncation": first.truncation,
            "rounding": rounding + self.trial.unknown.mean(0),
        }
        tamed = (self.trial.peak.median() / self.trial.peak).clamp(max=1).square()
        usual_z = ((tamed * self.trial.z_squared).mean() / equation.T).sqrt()
        z_error = rms(first.spread).norm() / math.sqrt(equation.T) * self._along_x()
        return Correction(shift + second, parts, first, self.rejected, usual_z, z_error)

    def _first_order(self, paths: int) -> Iterator[FirstOrder]:
        """The mean integral so far, after each round of up to `paths` from each start point."""
        equation, starts = self.model.equation, self.fit.starts
        tilt, size = MOST_LIKELIHOOD ** (2 / equation.d) - 1, block(equation.d)
        each = min(paths, max(LEAST_PATHS, self.most_paths // len(starts)))
        totals, by_cell, peaks, rare = [], [], [], torch.zeros_like(self.model.scales.output)
        z_sum, z_squares = starts.new_zeros(()), starts.new_zeros(())
        for _ in range(paths // each):
            found = (self.integrate(x0, tilt=tilt) for x0 in starts.repeat(each, 1).split(4 * size))
            drawn = zip(*((*own[:4], own.by_noise) for own in found), strict=True)
            terms, plain, entropy, peak, by_noise = (torch.cat(part) for part in drawn)
            by_noise[..., equation.d if reads_hessian(equation) else equation.noises :] = 0
            shape = each, len(starts), -1
            by_noise = truncated_weights(by_noise.view(shape), peak.view(shape))
            z_sum, z_squares = z_sum + by_noise.sum(0), z_squares + by_noise.square().sum((0, 2))
            is_rare = entropy > RARE_ENTROPY + RARE_RATIO * entropy.median()
            totals.append(terms.sum(1))
            by_cell.append(terms.mean(0))
            rare = rare.maximum((plain.abs() * is_rare[:, None]).amax(0))
            peaks.append(peak)
            whole = torch.cat(totals).view(-1, len(starts), equation.m)
            values = truncated_weights(whole, torch.cat(peaks).view(-1, len(starts), 1))
            spread, variation = values.std(0), torch.stack(by_cell).mean(0).abs().sum(0)
            error, lost = spread / math.sqrt(len(values)), (whole - values).mean(0).abs()
            n = len(values)
            z_variance = (z_squares - z_sum.square().sum(1) / n) / (n * (n - 1))
            of_z = (z_sum / n).view(len(starts), equation.m, -1), z_variance
            of_y = values.mean(0), spread, error, variation, lost
            yield FirstOrder(*of_y, n * len(starts), rare, *of_z)

    def _along_x(self) -> float:
        """How many times larger the relative error of Z is along X, where θ leads far from it.

        R is about θ times the error of Z, and θ grows as Z does. The root allows for the error
        being rougher there, and is what a chain of particles shows.
        """
        if reads_hessian(self.model.equation) or not self.trial.entropy.median() > FAR_ENTROPY:
            return 1.0
        x0 = self.some_starts(2 * len(self.trial.entropy))
        is_plain = (torch.arange(len(x0), device=x0.device) % 2)[:, None]

        def motion(t: Tensor, x: Tensor) -> Coefficients:
            drift, sigma, linear = self.motion(t, x)
            assert linear is not None
            return Coefficients(drift - is_plain * sigma.apply(linear.theta), sigma, linear)

        walk = self.survey.approach.walk(self.fit.collocation.cells, self.survey.generator)
        found = [node.here.linear for node in walk.nodes(motion, x0) if node.span]
        sizes = [[each.residual.norm(dim=1), each.z.norm(dim=(1, 2))] for each in found if each]
        steered, plain = rms(torch.cat([torch.stack(each, 1).view(-1, 2, 2) for each in sizes]))
        residual, z = plain / steered
        return max(1.0, float((residual / z.clamp(min=1) ** 2).nan_to_num(1.0))) ** 0.5

    def _time_step_error(self, first: FirstOrder) -> Tensor:
        """Formula (15)."""
        scales, share = self.model.scales, min(1, self.step_error + REJECTION * self.rejected)
        spread = first.spread * (SMOOTH_SPREAD if scales.smooth else 1.0)
        missed = self.fit.residual.rms * scales.output * self._is_blind(first.paths)
        if isinstance(self.walk, FineWalk) and not self.is_exact:
            missed = missed + sum(self.coarsening_gap(max(LEAST_IN_ALL, first.paths // COMPARED)))
        return share * (first.shift.abs().maximum(first.variation) + spread) + missed

    def _is_blind(self, paths: int) -> bool:
        """Whether so many paths may miss where R counts most, so that all of it may be left."""
        approach, nodes = self.survey.approach, paths * self.fit.collocation.cells
        is_coarse = self.step_error > COARSE_STEP or approach.layers is not None
        is_rare = any(peak.share * nodes < LEAST_HITS for peak in approach.peaks)
        return is_coarse or is_rare or self.fit.residual.rms > FAILED


def truncated_weights(values: Tensor, weights: Tensor) -> Tensor:
    """The paths' `values`, (N, P, m), as if no weight were above √(N P) times its point's median.

    M is an exponential, so one path in thousands can outweigh all the others and spoil a good fit.
    This is the truncated importance sampling of Ionides (2008).
    """
    cap = math.sqrt(weights.numel()) * weights.median(0).values
    return values * (cap / weights).clamp(max=1)
