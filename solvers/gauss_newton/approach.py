"""How one tile is approached: its variables, its windows of time, and the steps of its paths."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from harness import Equation, Jumps
from solvers.gauss_newton import jumps
from solvers.gauss_newton.control import with_room
from solvers.gauss_newton.floors import Floors, floors_of
from solvers.gauss_newton.landmarks import NEAR_SHARE, Landmark, Peak, landmarks_of
from solvers.gauss_newton.paths import Motion, Walk, deviations, graded, own_motion
from solvers.gauss_newton.scheme import COARSENING, FineWalk, Scheme, scheme_for
from solvers.gauss_newton.variables import Variables, sample_of, variables_for
from solvers.gauss_newton.windows import edges_for

if TYPE_CHECKING:
    from harness.contracts.survey import Change, Survey

MOST_STEPS = 16  # Times cells², over [0, T]; and cells² itself where each step reads the network.
ROUGH_STEPS = 1024  # Where b or sigma jumps, or a floor is touched: the bias is of order √dt.
LAYER_STEPS = 8  # A layer is resolved if the noise of one step is this many times narrower.
CONTRAST = 0.1  # Layers weaker than this shift the effective coefficient by under 0.1%.
TURN_STEPS = 20  # For each radian that the drift turns.
WAYPOINTS, BEYOND = 384, 1.1  # Origins on the way of a front, up to this share of its distance.
OUT_OF_RANGE = ArithmeticError, LookupError, RuntimeError, ValueError


@dataclass(frozen=True)
class Approach:
    """What follows from the survey of an equation."""

    survey: "Survey"
    variables: Variables
    origins: Tensor  # Where the paths of the fit start, in the new variables.
    scheme: Scheme
    edges: list[float]  # Of the windows, from 0 to T.
    steps: int  # That accurate paths need over [0, T]; 0 if nothing calls for them.
    landmarks: list[Landmark]
    layers: "Change | None"  # Those that no affordable step resolves.
    wide_jumps: Jumps | None = None  # Those on the paths of the fit.

    @property
    def jumps(self) -> Jumps | None:
        """In the new variables."""
        return self.variables.equation.features.get("Jumps")

    @property
    def is_fine(self) -> bool:
        """Whether Euler's steps, from node to node, would go wrong."""
        return bool(self.steps) or len(self.edges) > 2

    def walk(self, cells: int, generator: torch.Generator) -> Walk:
        """For the points of the fit."""
        if not self.is_fine:
            return Walk(self.edges[-1], cells, generator, jumps=self.wide_jumps)
        return replace(self.fine_walk(cells, generator, None, 2), jumps=self.wide_jumps)

    def fine_walk(
        self, cells: int, generator: torch.Generator, mover: Motion | None, steps: int | None = None
    ) -> FineWalk:
        """With about so many `cells`, and at least two in each window."""
        T, edges = self.edges[-1], graded(self.edges[-1], cells)
        if len(self.edges) > 2:
            counts = np.ceil(cells * np.diff(self.edges) / T).clip(min=max(2, cells // 8))
            windows = zip(pairwise(self.edges), counts.astype(int), strict=True)
            edges = [a + (b - a) * k / n for (a, b), n in windows for k in range(n)] + [T]
        steps = steps or COARSENING * max(1, round(self.steps / (2 * COARSENING * len(edges))))
        how = {"scheme": self.scheme, "edges": edges, "steps": steps, "mover": mover}
        return FineWalk(T, len(edges) - 1, generator, jumps=self.jumps, **how)  # type: ignore[arg-type]

    @property
    def peaks(self) -> list[Peak]:
        """Those of the landmarks that are peaks."""
        return [each for each in self.landmarks if isinstance(each, Peak)]

    def with_peaks(
        self, x: Tensor, ends: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """Points and ends of paths, of which some are moved to near each peak."""
        for k, peak in enumerate(self.peaks):
            rows = slice(k, None, NEAR_SHARE * len(self.peaks))
            x[rows], ends[rows] = (peak.near(each[rows], generator) for each in (x, ends))
        return x, ends

    def weights(self, t: Tensor | None, x: Tensor) -> Tensor:
        """Of residuals, (N, 1). A short window or a narrow peak has many points and little room."""
        weights, edges = torch.ones_like(x[:, :1]), x.new_tensor(self.edges)
        for peak in self.peaks:
            weights = weights.minimum(peak.weight(x))
        if t is None:
            return weights
        lengths = edges.diff()[torch.bucketize(t, edges[1:-1], right=True)]
        return weights * (lengths * (len(edges) - 1) / edges[-1]).clamp(max=1)


def approach_to(equation: Equation, origins: Tensor, cells: int, links: bool = True) -> Approach:
    """For paths from `origins`, (P, d), that have about so many `cells`."""
    survey, start = equation.survey(origins), origins[len(origins) // 2][None]
    variables, floors = Variables(equation), Floors(*[torch.zeros_like(start[0])] * 3)
    # These read the coefficients far from the paths, where a table may end.
    with suppress(*OUT_OF_RANGE):
        found = floors_of(equation, start[0])
        floors = jumps.uncrossed(equation, found, sample_of(survey, variables, start)[1])
    with suppress(*OUT_OF_RANGE):
        variables, floors = variables_for(equation, survey, start, floors, links)
    inner, (t, x) = variables.equation, sample_of(survey, variables, start)
    is_own = own_motion(inner) is not None
    scheme = scheme_for(inner, floors, t, x, is_own)
    rates = scheme.rates.to(torch.complex128)
    turning, rate = float(rates.imag.abs().max()), float(-rates.real.min())
    landmarks = landmarks_of(survey, variables, start)
    # The noise spreads a peak within a layer of time. A square of x turns twice as fast as x.
    layer = max([rate] + [each.reach**2 / inner.T for each in landmarks if isinstance(each, Peak)])
    edges = edges_for(equation, survey.times, 2 * turning + survey.oscillation, layer, start)

    needs, layers = [0.0], None
    if len(edges) > 2:
        needs.append(equation.T * max(TURN_STEPS * turning, 0.0 if scheme.is_affine else rate))
    if floors.reachable:
        needs.append(ROUGH_STEPS * max(survey.noiseless.max() > 0, 1 / 8) + rate * equation.T)
    most = cells**2 * (MOST_STEPS if is_own else 1)
    for change in survey.in_space:
        if change.coefficient not in ("drift", "diffusion") or change.strength < CONTRAST:
            continue
        x = start.new_tensor(change.x)[None]
        sigma = equation.diffusion(x.new_full((1, 1), change.t), x, equation.terminal(x))
        noises = deviations(sigma, x)[0].nan_to_num() * equation.T**0.5
        spread = float(noises.median() if change.axis is None else noises[change.axis])
        needed = (LAYER_STEPS * spread / change.width) ** 2 if change.width else ROUGH_STEPS
        if change.kind == "layers" and needed > most:
            layers = change
        elif is_own or not change.width:
            needs.append(needed if change.kind == "layers" else min(needed, ROUGH_STEPS))
    if survey.invaded:
        origins = torch.cat([origins, _waypoints(equation, survey, origins)])
    origins = variables.inner(origins)
    if "Hamiltonian" in equation.features:
        origins = with_room(inner, origins, variables.inner(start.new_tensor(survey.x)))
    origins = origins[origins.isfinite().all(1) | ~origins.isfinite().all(1).any()]
    steps = math.ceil(min(most, max(needs)))
    wide = jumps.exaggerated(inner, t, x)
    return Approach(survey, variables, origins, scheme, edges, steps, landmarks, layers, wide)


def _waypoints(equation: Equation, survey: "Survey", origins: Tensor) -> Tensor:
    """Points between `origins` and the nearest places where g is very different."""
    places, centre = origins.new_tensor(survey.places), origins.mean(0, keepdim=True)
    change = (equation.terminal(places) - equation.terminal(centre)).norm(dim=1).nan_to_num(0, 0)
    places = places[change >= change.max() / 2]
    distance = (
        ((places - centre) / origins.new_tensor(survey.spread)).nan_to_num(0, 0, 0).norm(dim=1)
    )
    places = places[distance <= BEYOND * distance.min() + 1]
    count = torch.arange(WAYPOINTS, device=origins.device)
    # A quarter of them stay at the origins.
    shares = (BEYOND * (4 * count.to(origins) / WAYPOINTS - 1) / 3).clamp(min=0)[:, None]
    return origins[count % len(origins)].lerp(places[count % len(places)], shares)
