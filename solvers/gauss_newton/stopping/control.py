"""Under a Hamiltonian, each step moves with the control that is best for the next value.

That is, H is replaced by its tangent at the derivatives of that value. Its slopes join the drift
and the covariance, and what is left is a running reward. The step is then a plain mean.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation, Hamiltonian
from solvers.gauss_newton.control import diagonal_of
from solvers.toolkit.calculus import finite
from solvers.toolkit.chain import Chain, Motion
from solvers.toolkit.sampling import blank
from solvers.toolkit.sigma import variances

STENCIL = 2.0  # In standard deviations of a step: a difference so wide sees a kink as a step does.
FARTHER = 1 / 6  # The share in h of one twice as wide, for kinks that the tails of a step reach.
AT_ONCE = 2**13  # Values, so that they stay in the cache.
LEASH = 3.0  # Times reach (dt / T)^(1/4): the most that a control may add to the move in a step.


class Jet(NamedTuple):
    """A value and its derivatives by x. With no Hessian to read, h is a diagonal all the same."""

    y: Tensor
    p: Tensor
    h: Tensor


class Control(NamedTuple):
    """The tangent of H at n states."""

    p: Tensor
    h: Tensor
    by_p: Tensor
    by_h: Tensor
    share: Tensor
    """That of H which is kept, and which the slopes hold. It is below 1 where they are wild."""

    def motion(self, chain: Chain, t: Tensor, s: Tensor) -> Motion:
        """As `Chain.motion`."""
        equation, x = chain.equation, chain.outer(s)
        y, z = blank(equation, x)
        sigma, feature = equation.diffusion(t, x, y), equation.features["Hamiltonian"]
        if feature.hessian:
            with torch.no_grad():  # A root has no derivative at 0.
                sigma = feature.noise(sigma, self.by_h, x)
        return chain.of_state(s, equation.drift(t, x, y, z) + self.by_p, sigma)

    def driver(self, equation: Equation, t: Tensor, x: Tensor, y: Tensor) -> Tensor:
        """f and the running reward."""
        whole = finite(_with_z(equation).at(t, x, y, self.p, self.h))
        reward = self.share * whole - self._moves(self.p, self.h)
        return equation.driver(t, x, y, blank(equation, x)[1]) + reward

    def shortfall(self, chain: Chain, t: Tensor, s: Tensor, jet: Jet) -> Tensor:
        """How far the step's equation is from the true one, for a function with this jet."""
        equation, x = chain.equation, chain.outer(s)
        whole, sigma = _with_z(equation), equation.diffusion(t, x, jet.y)
        here, there = (whole.at(t, x, jet.y, each.p, each.h) for each in (self, jet))
        tangent = self.share * finite(here) + self._moves(jet.p - self.p, jet.h - self.h)
        # Where the equation is ill-posed, the step has left out a negative variance.
        used = variances(self.motion(chain, t, s)[1], s) * chain.slope(s).square()
        lost = (used - variances(sigma, x)) / 2 - diagonal_of(self.by_h)
        return finite((there - tangent).abs() + (lost * diagonal_of(jet.h)).abs().sum(1, True))

    def _moves(self, p: Tensor, h: Tensor) -> Tensor:
        return (self.by_p * p).sum(1, True) + (self.by_h * h).flatten(1).sum(1, True)


def control_for(chain: Chain, jet: Jet, t: Tensor, s: Tensor, dt: Tensor | float) -> Control:
    """For a step about the time t. Unbounded controls are wild where the fit's h is near 0."""
    assert chain.reach is not None
    _, by_p, by_h = _with_z(chain.equation).slopes(t, chain.outer(s), *jet)
    by_h = torch.zeros_like(jet.h) if by_h is None else by_h
    most = LEASH * chain.reach * chain.slope(s).abs() * (dt / chain.equation.T) ** 0.25
    excess = (by_p.abs() * dt / most).maximum(2 * diagonal_of(by_h) * dt / most.square())
    share = 1 / excess.amax(1, True).clamp(min=1)
    return Control(jet.p, jet.h, share * by_p, by_h * share.view(-1, *[1] * (by_h.ndim - 1)), share)


@torch.no_grad()
def jet_of(chain: Chain, value: Callable[[Tensor], Tensor], s: Tensor, dt: Tensor | float) -> Jet:
    """By differences as wide as a step of the length dt, since autograd would miss a kink."""
    assert chain.reach is not None
    (n, d), width = s.shape, STENCIL * chain.reach * (dt / chain.equation.T) ** 0.5
    is_full = chain.equation.features["Hamiltonian"].hessian == "full"
    i, j = torch.triu_indices(d * is_full, d * is_full, 1, device=s.device)
    axes, width, slope = (
        torch.eye(d, dtype=s.dtype, device=s.device),
        width.expand(n, d),
        chain.slope(s),
    )
    moves = torch.cat([axes, (axes[i] + axes[j]) / 2, (axes[i] - axes[j]) / 2])
    moves = torch.cat([0 * axes[:1], moves, -moves, 2 * moves, -2 * moves])
    blocks = zip(*(each[:, None].split(AT_ONCE // len(moves)) for each in (s, width)), strict=True)
    values = torch.cat([value((s + w * moves).flatten(0, 1)) for s, w in blocks]).view(n, -1)
    y, rises = values[:, :1], (values[:, 1:] - values[:, :1]).view(n, 2, 2, -1)

    def gap(k: float) -> Tensor:
        """In x, for k widths in s."""
        return slope * (k * width).expm1().where(chain.side != 0, k * width)

    def differences(k: int) -> tuple[Tensor, Tensor]:
        """They are exact for a quadratic in x."""
        (up, down), a, b = rises[:, k - 1].unbind(1), gap(k), gap(-k)
        ahead, behind = up[:, :d] / a, down[:, :d] / b
        h = 2 * (ahead - behind) / (a - b)
        if is_full:
            h, span = h.diag_embed(), gap(k / 2) - gap(-k / 2)
            plus, minus = (up + down)[:, d:].tensor_split(2, 1)
            h[:, i, j] = h[:, j, i] = (plus - minus) / (span[:, i] * span[:, j])
        return (behind * a - ahead * b) / (a - b), h

    (p, h), (_, wide) = differences(1), differences(2)
    return Jet(y, finite(p), finite(h.lerp(wide, FARTHER)))


def _with_z(equation: Equation) -> Hamiltonian:
    """H, and all that f owes to z, since z is ∇u times a sigma that the steps do not have."""
    feature = equation.features["Hamiltonian"]

    def term(t: Tensor, x: Tensor, y: Tensor, p: Tensor, *h: Tensor) -> Tensor:
        z = equation.diffusion(t, x, y).z(p[:, None])
        gain = equation.driver(t, x, y, z) - equation.driver(t, x, y, torch.zeros_like(z))
        return feature.term(t, x, y, p, *h) + gain

    return replace(feature, term=term) if "z" in equation.reads["driver"] else feature
