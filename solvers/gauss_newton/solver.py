"""Fit a small network to the PDE by Gauss-Newton steps, and correct it by Monte Carlo.

The numbered formulas that this package cites are those of docs/reference/gauss-newton.md.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import torch
from torch import Tensor

from harness import (
    Boundary,
    Budget,
    Equation,
    Hamiltonian,
    ImplicitNoise,
    Jumps,
    MeanField,
    Obstacle,
    Reflection,
    Solution,
    Solver,
    Stationary,
    Task,
)
from solvers.gauss_newton import games, jumps, stopping, walls
from solvers.gauss_newton.collocation import Collocation
from solvers.gauss_newton.correction import COST_OF_LANDING, Corrector
from solvers.gauss_newton.model import Model
from solvers.gauss_newton.potential import potential_of
from solvers.gauss_newton.stages import LOOSEST, Stages
from solvers.gauss_newton.survey import INPUTS, PILOT_NUMBERS, SQUARES, rms
from solvers.gauss_newton.tiles import Surface, tiles
from solvers.toolkit.control import is_plain, reads_hessian
from solvers.toolkit.sigma import has_a_matrix_at_each_point

SHARING = 4  # Up to this many tiles share the samples of one.
FROM_ORIGINS = 3  # So many paths start at further origins for each one from a start point.
FITTING = 0.9  # The share of the progress bar that comes before the correction.


def _part_for(equation: Equation) -> Any:
    """The module that takes an equation with these features, if it is not this one."""
    if "MeanField" in equation.features:
        return games
    if "Obstacle" in equation.features:
        return stopping
    return walls if {"Boundary", "Reflection", "Stationary"} & set(equation.features) else None


@dataclass(frozen=True)
class GaussNewton(Solver):
    """Levenberg-Marquardt on the residual of the PDE, and a Monte Carlo correction of Y0.

    A setting left at None follows from the budget and the effort. It computes in float64.
    """

    name = "gauss_newton"
    citation = (
        "fbsde-bench's own, after J. Müller, M. Zeinhofer, arXiv:2302.13163 (the fit); Z. Fan, "
        "Y. Sun, S. Yang, Y. Lu, arXiv:2504.16172 (the correction); and L. Richter, L. Sallandt, "
        "N. Nüsken, arXiv:2102.11830 (g as an input)"
    )
    handles = (
        Obstacle,
        Boundary,
        Reflection,
        Stationary,
        MeanField,
        ImplicitNoise,
        Jumps,
        Hamiltonian,
    )
    stacked = True
    prefers_cpu = True
    needs_float64 = True
    positive = ("iterations", "units", "points", "cells", "probes", "samples", "tolerance")

    iterations: int | None = None
    """Most Gauss-Newton steps on one tile."""
    units: int | None = None
    """In each layer of the widest network."""
    points: int | None = None
    """Residuals in a batch of the last stage."""
    cells: int | None = None
    """Time steps of the paths on which the points lie."""
    probes: int | None = None
    """Most products with the Hessian of g at one point; d of them give it exactly."""
    samples: int | None = None
    """Evaluations of the residual in the correction, where they are cheapest."""
    tolerance: float | None = None
    """The relative error at which it stops early."""

    # The parts, which a subclass may replace, and the ingredients, which it may leave out.
    model_type: ClassVar[type[Model]] = Model
    collocation_type: ClassVar[type[Collocation]] = Collocation
    corrector_type: ClassVar[type[Corrector]] = Corrector
    reads_g: ClassVar[bool] = True
    second_start: ClassVar[bool] = True
    learns_inputs: ClassVar[bool] = True

    def skip(self, equation: Equation) -> str | None:
        part = _part_for(equation)
        if part in (stopping, walls) and "ImplicitNoise" in equation.features:
            return "it takes a sigma that reads z only with no obstacle and no wall"
        if not is_plain(equation) and (
            others := {"MeanField", "ImplicitNoise"} & set(equation.features)
        ):
            return f"it does not handle {min(others)} together with Jumps or a Hamiltonian"
        return part.skip(equation) if part else None

    def settings_for(self, equation: Equation, budget: Budget, effort: float) -> dict[str, Any]:
        # The budget is sized for Adam. All that it tells us is whether a short run is wanted.
        work = effort * min(1.0, budget.updates / 1000) ** 3
        # A step costs points * units⁴. Small ones cost mostly overhead, so there fewer are made.
        size = work ** (1 / 6 if work < 1 else 1 / 9)
        length = work ** (1 / 2 if work < 1 else 1 / 3)
        # Each residual also reads the network where its jumps land, so fewer are afforded.
        fewer = 1 if _part_for(equation) else math.sqrt(1 + jumps.nodes(equation) / COST_OF_LANDING)
        rule = {
            "iterations": max(2, round(200 * length)),
            "units": max(6, round(32 * size)),
            "points": max(64, round(3000 * size**2 / fewer)),
            "cells": max(4, round(16 * size)),
            "probes": min(equation.d, max(8, round(100 * work))),
            "samples": max(1000, round(1.5e6 * max(work, min(1, work) ** 0.75))),
            "tolerance": float(f"{min(1e-4, 3e-6 / work):.2g}"),
        }
        return {name: getattr(self, name) or value for name, value in rule.items()}

    def candidates_for(self, equation: Equation, budget: Budget) -> list[dict[str, Any]]:
        return [{}, {"units": 20}, {"units": 44}, {"cells": 32}]

    @torch.no_grad()
    def solve(self, task: Task) -> Solution:
        if part := _part_for(task.equation):
            return part.solve(self, task)
        return self._solve(task, tiles(task.equation, task.x0.double()))

    @torch.no_grad()
    def fit_from(self, task: Task, origins: Tensor) -> Solution:
        """Solve with one model, whose paths also start at `origins`, (N, d)."""
        if part := _part_for(task.equation):
            return stopping.solve(self, task, origins) if part is stopping else self.solve(task)
        starts, count = task.x0.double(), len(task.x0)
        own = starts.repeat(math.ceil(len(origins) / (FROM_ORIGINS * count)), 1)
        rows = torch.arange(count, device=task.device)
        return self._solve(task, [(rows, torch.cat([origins.double(), own]))])

    def _solve(self, task: Task, parts_of_grid: list[tuple[Tensor, Tensor]]) -> Solution:
        equation, starts = task.equation, task.x0.double()
        if "Jumps" not in equation.features and (potential := potential_of(equation, starts)):
            scalar = replace(
                task,
                equation=potential.equation,
                progress=lambda done, *_, **__: task.progress(done),
            )
            return potential.solution(self._solve(scalar, parts_of_grid), starts)
        settings = self.settings_for(equation, task.budget, 1.0)
        groups, surroundings = zip(*parts_of_grid, strict=True)
        earlier = task.init.tiles if isinstance(task.init, Surface) else ()
        # On a grid, a tile where u is small needs no more digits than the others.
        floor = rms(equation.terminal(starts)) * (len(groups) < len(starts))
        if len(groups) < len(starts):
            settings["tolerance"] = math.sqrt(settings["tolerance"] * LOOSEST)
            settings["samples"] //= min(SHARING, len(groups))

        def report(done: int, updates: int, y0: Tensor, loss: float) -> None:
            fraction = (done + FITTING * updates / settings["iterations"]) / len(groups)
            if len(groups) > 1:
                task.progress(fraction)
            else:
                task.progress(fraction, updates, y0, loss=loss)

        solved = []
        for done, rows in enumerate(groups):
            generator = torch.Generator(task.device).manual_seed(int(task.rng.integers(2**62)))
            stages = Stages(self, starts[rows], floor, partial(report, done), **settings)
            stages.init = earlier[done][1] if len(earlier) == len(groups) else None
            solved.append(stages.solve(equation, surroundings[done], generator))

        order = torch.cat(groups).argsort()
        shift = torch.cat([tile.shift for tile in solved])[order]
        parts = {}
        for name in dict.fromkeys(name for tile in solved for name in tile.parts):
            of_tiles = [tile.parts.get(name, tile.y0[:, 0] * 0) for tile in solved]
            parts[f"error_{name}"] = torch.cat(of_tiles)[order]
        pieces = [(rows, tile.piece) for rows, tile in zip(groups, solved, strict=True)]
        surface = Surface(pieces, equation.m)
        return Solution(
            y0=torch.cat([tile.y0 for tile in solved])[order],
            z0=torch.cat([tile.z0.value for tile in solved])[order].to(task.dtype),
            updates=max(tile.updates for tile in solved),
            diagnostics={"correction": shift[:, 0], **parts},
            u=surface.u,
            z=surface.z,
            error=sum(parts.values()),
            warnings=list(dict.fromkeys(text for tile in solved for text in tile.warnings)),
            z0_error_estimate=torch.cat([tile.z0.estimate for tile in solved])[order],
            state=surface,
        )

    def chunk(self, equation: Equation, budget: Budget) -> int:
        return 8192

    def footprint(self, equation: Equation, budget: Budget) -> int:
        # Tiles are solved one after another, so a start point adds next to nothing.
        return 64 * equation.m * (equation.d + 1)

    def fixed_bytes(self, equation: Equation, budget: Budget) -> int:
        settings, d = self.settings_for(equation, budget, 1.0), equation.d
        points, units = settings["points"], settings["units"]
        weights = units * (units + 16) + (INPUTS + SQUARES) * d
        # The copies that a step holds of the Jacobian, of its Gram matrix, and of the points.
        numbers = 1.5 * points * weights + 4 * min(points, weights) ** 2 + 24 * points * d
        if equation.m > 1:  # The pilot's Jacobians, and the covariance of the network's inputs.
            numbers += 20 * min(PILOT_NUMBERS, points * d * equation.m) + 30 * d * equation.m**2
        elif d > INPUTS:  # A sum of local terms may have as many weights as there are points.
            numbers = max(numbers, 6 * points**2 + 24 * points * d)
        if has_a_matrix_at_each_point(equation):
            numbers += (20 if "y" in equation.reads["diffusion"] else 3) * points * d * d
        numbers += (
            6 * points * d * (jumps.nodes(equation) + d * (reads_hessian(equation) == "full"))
        )
        return int(8 * numbers) + 40_000_000

    def work(self, equation: Equation, budget: Budget) -> float:
        settings = self.settings_for(equation, budget, 1.0)
        d, m, units = equation.d, equation.m, settings["units"]
        weights = units * (units + 3 * m) + (INPUTS + SQUARES) * d
        smaller, larger = sorted((weights, settings["points"]))
        # A row of the Jacobian also passes through the m x d entries of Z.
        return float(settings["iterations"] * larger * (smaller**2 + 1000 * m * d))
