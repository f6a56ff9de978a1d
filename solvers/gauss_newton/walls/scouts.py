"""Where X can go when sigma is not all that moves it: under other controls, and through a wall."""

import math

import torch
from torch import Tensor

from solvers.gauss_newton.survey import rms
from solvers.gauss_newton.walls.control import Control, Tangent
from solvers.gauss_newton.walls.jets import variation
from solvers.gauss_newton.walls.model import Model
from solvers.gauss_newton.walls.paths import (
    FITTED_SPANS,
    Clock,
    Cloud,
    Roamer,
    motion,
    normal,
    some,
    uniform,
)
from solvers.toolkit.calculus import along, finite
from solvers.toolkit.sigma import variances
from solvers.toolkit.walls import Wall, walled

SCOUTS, STEPS, KEPT = 128, 64, 256  # Paths, their most steps, and the points that are kept.
FADED = 2  # They end when the discount has taken so many factors of e.
BESIDE, STEEP = 0.01, 10  # A wall is tested at this share of the usual distance, with such a layer.
NOISY, FAST = 1e-3, 0.03  # The shares of the usual variance and speed with which X crosses it.
QUIET = 0.02  # Noise that spreads X by less of the points' variance does not explore them.
STALLED = 0.05  # The share of the points with no noise from which that counts in full.


def scouted(
    control: Control, clock: Clock, pilot: Cloud, starts: Tensor, generator: torch.Generator
) -> Tensor:
    """Points that other controls reach. Each path has its own signs for p and for h."""
    equation, x, now, nodes = control.trial.equation, some(starts, SCOUTS, generator), 0.0, []
    share = float(finite(rms(control.derivatives(pilot.x)[0]) / control.slope).max())
    leaning = min(1, share or 1) * control.slope * normal(x, generator)
    side, alive = (uniform(x[:, :1], generator) - 0.5).sign(), x[:, :1] < math.inf
    for _ in range(STEPS):
        t, y = torch.full_like(side, now * math.isfinite(clock.T)), control.trial.value(x)
        p, h = control.derivatives(x)
        p, h = (
            p.where(p * leaning > 0, leaning),
            h if h is None else (h.flatten(1) * side).view_as(h),
        )
        tangent = control.tangent(t, x, y, p, h)
        drift, sigma, steering, by_y, _ = motion(equation, t, x, y, tangent.p[:, None], tangent)
        dt = min(clock.T - now, clock.pace / 2, (clock.span + now) / 16)
        after = x + (drift + steering) * dt + sigma.apply(normal(x, generator)) * math.sqrt(dt)
        after = tangent.kept(x, after.where(after.isfinite().all(1, True), x))
        nodes.append((x, alive * dt, now))
        after, hit, _ = walled(equation, x, after, sigma, dt, uniform(x, generator))
        alive, now = alive & ~hit, now + dt
        x = after.where(alive, x)
        if not alive.any() or now >= clock.T or -now * by_y.mean() > FADED:
            break
    # A path that runs on for ever matters only while the pilot's do.
    weights = torch.cat([w * (~alive | (at < FITTED_SPANS * clock.span)) for _, w, at in nodes])
    rows = weights[:, 0].multinomial(KEPT, True, generator=generator)
    return torch.cat([node[0] for node in nodes])[rows]


def across(
    wall: Wall, t: Tensor, x: Tensor, y: Tensor, gradient: Tensor, tangent: Tangent | None
) -> tuple[Tensor, Tensor]:
    """The variance of the linearised process along the normal, and its outward speed."""
    drift, sigma, steering, *_ = motion(wall.equation, t, x, y, gradient, tangent)
    inward = wall.normal(x)[:, None]
    return finite(variation(inward, sigma)), -finite(along(inward, drift + steering))


def is_met(model: Model, wall: Wall, inside: Cloud, on: Cloud, miss: Tensor) -> Tensor:
    """Whether the Boundary's value binds u at its points `on`, where the model has this `miss`.

    It does where the noise or the drift carries X out: under the model's control, or under that of
    a thin layer which would close the miss. Elsewhere u has a limit of its own.
    """
    t, x = inside.t[:KEPT], inside.x[:KEPT]
    noise, speed = (part.abs().mean() for part in across(wall, t, x, *model.local(t, x)))
    depth, inward, t = wall.distance(x).mean(), wall.normal(on.x), on.t
    x = on.x + BESIDE * depth * inward
    y, gradient, tangent = model.local(t, x)
    tangents = [tangent]
    if tangent and (control := model.basis.control):
        slope = (
            STEEP * miss.sign() * (tangent.p.norm(dim=1, keepdim=True) + model.basis.scale / depth)
        )
        h, bend = tangent.h, STEEP * slope / depth * inward
        if h is not None:
            h = h + (bend * inward if h.ndim == 2 else bend[..., None] * inward[:, None])
        tangents.append(control.tangent(t, x, y, tangent.p - slope * inward, h))
    found = [across(wall, t, x, y, gradient, each) for each in tangents]
    return torch.cat([(own > NOISY * noise) | (out > FAST * speed) for own, out in found], 1).any(
        1, True
    )


def exposure(model: Model, control: Control, roamer: Roamer) -> float:
    """From 0 to 1: how far the model's own paths lack the noise to visit all that others reach.

    They do along a coordinate with little noise, and where the control switches the noise off.
    """
    x, clock = roamer.homes, roamer.clock
    t = uniform(x[:, :1], roamer.generator) * (clock.T if math.isfinite(clock.T) else 0)
    y, gradient, tangent = model.local(t, x)
    noise, other = (
        finite(variances(motion(model.equation, t, x, y, gradient, each).sigma, x))
        for each in (tangent, control.held(t, x, y))
    )
    quiet = finite(1 - noise.quantile(0.25, 0) * clock.span / (QUIET * x.var(0))).max()
    stalled = (noise < NOISY * other).any(1).to(x).mean() / STALLED
    return min(1, max(0, float(quiet), float(stalled)))
