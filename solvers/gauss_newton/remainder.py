"""The second-order term that a Newton step on the PDE leaves out. Formula (11)."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from solvers.gauss_newton.control import second_order
from solvers.gauss_newton.integrals import Cell, Integrator
from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.terminal import Points, block
from solvers.toolkit.calculus import finite

SIZED_CELLS, MEASURED_CELLS = 16, 8  # About so many are visited; measuring one takes new paths.
QUIET = 0.3  # A coordinate whose paths spread by less than this share of the points has no noise.


def sizes(paths: Integrator, shift: Tensor, spread: Tensor) -> tuple[Tensor, Tensor]:
    """Its size in y, and that of the rest, from the mean and the spread of the paths' integrals.

    The error of Y is measured halfway. By Itô's isometry, the variance of a path's integral is
    about E ∫ |error of Z|² dt. The directions of these errors are not known, so they are drawn.
    """
    equation, generator, cells = paths.model.equation, paths.survey.generator, paths.trial.cells
    if not (set("yz") & set("".join(equation.reads.values()))):
        return 0 * shift[0], 0 * shift[0]
    squares = torch.mul(*_errors_at(paths, cells[(len(cells) - 1) // 2]))
    halfway = squares.mean(0).abs() + squares.std(0) / math.sqrt(len(squares))
    # An error that falls linearly from `shift` to 0 at T has a third of its square as mean square.
    y_error = (halfway + rms(shift) ** 2 / 3).sqrt()
    z_error = rms(spread)[:, None] / math.sqrt(equation.T * equation.d)
    stride = max(1, len(cells) // SIZED_CELLS)
    in_y, in_both = torch.zeros_like(y_error), torch.zeros_like(y_error)
    for cell in _joined(cells[stride // 2 :: stride], 2 * paths.most_paths):
        dy = y_error * torch.empty_like(cell.weight[:, 0]).normal_(generator=generator)
        dz = z_error * dy.new_empty(*dy.shape, equation.d).normal_(generator=generator)
        terms = _terms(paths, cell, (dy, None), (dy, dz)).sum(1) * (stride / len(squares))
        in_y, in_both = in_y + terms[0], in_both + terms[1]
    return in_y.abs(), (in_both - in_y).abs()


def of_control(paths: Integrator, spread: Tensor) -> Tensor:
    """Its size in the p and h of a Hamiltonian, (1,), from the spread of the paths' integrals.

    That spread shows nothing of ∇u along a coordinate with no noise, nor of what a better control
    would meet. For those, the error of u is taken to vary as the residual does beside the paths.
    """
    model, cells = paths.model, paths.trial.cells
    equation, scales = model.equation, model.scales
    if not (term := equation.features.get("Hamiltonian")):
        return 0 * spread[0]
    is_quiet = cells[-1].at.x.std(0) < QUIET * scales.x_spread
    beside = paths.fit.residual.rms * scales.output
    error = torch.where(is_quiet, beside, rms(spread)) / (scales.x_spread * math.sqrt(equation.d))
    total, stride = 0 * spread[0], max(1, len(cells) // SIZED_CELLS)
    for cell in cells[stride // 2 :: stride]:
        at, jet = cell.at, model.jet(cell.at)
        residual, _, sigma = model.operator(at, jet, jet.y)
        residual = residual.hypot(beside.maximum(rms(spread)) / equation.T)
        given = at.t, at.x, jet.y, jet.gradient[:, 0], jet.hessian()
        sizes = second_order(term, given, sigma, residual, error, paths.survey.generator)
        total = total + stride * (cell.weight[:, 0].abs() * sizes).mean(0)
    return total


def _joined(cells: list[Cell], most: int) -> Iterator[Cell]:
    """As many at once as make up to `most` points, since small calls cost mostly overhead."""
    count = max(1, most // len(cells[0].at))
    for first in range(0, len(cells), count):
        some = cells[first : first + count]
        parts = zip(*(vars(cell.at).values() for cell in some), strict=True)
        at = Points(*(None if part[0] is None else torch.cat(part) for part in parts))  # type: ignore[arg-type]
        yield Cell(at, torch.cat([cell.weight for cell in some]), some[0].growth)


def measured_in_y(paths: Integrator, count: int) -> tuple[Tensor, Tensor]:
    """The term in y, from about `count` further paths, and its standard error.

    It is a quadratic form in the model's error. Taken between two independent draws a and b of
    that error it has no bias, and it is its value at (a + b) / 2 less that at (a - b) / 2.
    """
    each, totals = max(16, min(block(paths.model.equation.d), count // paths.walk.cells)), []
    for _ in range(max(1, count // (each * paths.walk.cells))):
        cells = paths.integrate(paths.fit.starts.expand(each, -1), keep=True, coarse=True).cells
        stride, parts = max(1, len(cells) // MEASURED_CELLS), []
        for cell in cells[stride // 2 :: stride]:
            a, b = _errors_at(paths, cell)
            plus, minus = _terms(paths, cell, ((a + b) / 2, None), ((a - b) / 2, None))
            parts.append(plus - minus)
        totals.append(len(cells) * torch.stack(parts).mean(0))
    values = torch.cat(totals)
    return values.mean(0), values.std(0) / math.sqrt(len(values))


def _errors_at(paths: Integrator, cell: Cell) -> list[Tensor]:
    """Two draws whose mean is the model's error at the cell's points, with independent noise."""
    x, t = cell.at.x.repeat(2, 1), cell.at.t.repeat(2, 1)
    return list(paths.integrate(x, t, coarse=True).terms.sum(1).chunk(2))


def _terms(paths: Integrator, cell: Cell, *moves: tuple[Tensor, Tensor | None]) -> Tensor:
    """The weighted second-order change of R as y and z move by each (dy, dz), (moves, N, m)."""
    model, jet = paths.model, paths.model.jet(cell.at)

    def residual(y: Tensor, dz: Tensor | None) -> Tensor:
        return model.operator(cell.at, jet, y, dz, model.equation.coupled)[0]

    middle, changes = residual(jet.y, None), []
    for dy, dz in moves:
        up, down = residual(jet.y + dy, dz), residual(jet.y - dy, None if dz is None else -dz)
        changes.append((cell.weight * finite((up + down) / 2 - middle)[:, None]).sum(-1))
    return torch.stack(changes)
