"""The derivatives of g that the residual needs. Formula (5)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from harness import Diffusion, Equation, Full
from solvers.toolkit.calculus import derivative, finite
from solvers.toolkit.control import reads_hessian
from solvers.toolkit.sigma import variances as of_coordinates


def block(d: int) -> int:
    """The points evaluated at once: few enough to stay in a cache, and to bound the memory."""
    return max(64, min(1024, 25_000 // d))


@dataclass(frozen=True)
class Points:
    """N points (t, x), with as many derivatives of g as were asked for."""

    t: Tensor
    x: Tensor
    g: Tensor | None = None
    gradient: Tensor | None = None
    """D_x g, (N, m, d)."""
    hessian: Tensor | None = None
    """The least of D²g that gives tr(σσ' D²g) at any y: that trace (N, m), the diagonal
    (N, m, d), or all of it (N, m, d, d). A Hamiltonian may need more."""
    landed: Tensor | None = None
    """Where jumps from each point land, (N, K, d)."""
    rates: Tensor | None = None
    """At which they do so, (N, K, 1)."""
    landed_g: Tensor | None = None
    missed: Tensor | None = None
    """The drift by which the true mean of the jumps exceeds that of these K, (N, d)."""

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | Tensor) -> "Points":
        return Points(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]

    def trace(self, sigma: Diffusion) -> Tensor:
        """tr(σσ' D²g), (N, m)."""
        assert self.hessian is not None
        return self.hessian if self.hessian.ndim == 2 else trace_of(self.hessian, sigma, self.x)


def trace_of(hessian: Tensor, sigma: Diffusion, x: Tensor) -> Tensor:
    """tr(σσ' h), (N, m), from the Hessians, (N, m, d, d), or their diagonals, (N, m, d)."""
    if hessian.ndim == 4 and isinstance(sigma, Full):
        return (hessian * (sigma.value @ sigma.value.mT).unsqueeze(-3)).sum((-2, -1))
    diagonal = hessian.diagonal(0, -2, -1) if hessian.ndim == 4 else hessian
    return (diagonal * variances(sigma, x)).sum(-1)


def variances(sigma: Diffusion, x: Tensor) -> Tensor:
    """The diagonal of σσ', (N, 1, d)."""
    return of_coordinates(sigma, x).unsqueeze(-2)


def with_hessian(
    equation: Equation,
    t: Tensor,
    x: Tensor,
    probes: int,
    generator: torch.Generator | None,
    colours: Tensor | None = None,
) -> Points:
    """The points with g, its gradient, and its Hessian from `probes` products with that.

    Probe c holds random signs on the coordinates i = c mod `probes`. The estimate is unbiased, and
    exact for d probes or for a band narrower than `probes`. A multiple of ∇g ∇g' is taken out
    first, which makes one probe exact for any function of a sum over the coordinates. With
    `colours`, of which `probes` is a multiple, no probe holds two coordinates that interact. With
    no `generator` the signs are all 1, which does where the estimate is exact.
    """
    places = torch.arange(equation.d, device=x.device)
    classes, halves = places % probes, 1 + (places >= equation.d // 2).long()
    if colours is not None and probes < equation.d:
        classes = (colours + (colours.max() + 1) * places) % probes
        halves = (colours == 0) * (1 + (colours == 0).cumsum(0) % 2)
    masks = (classes == torch.arange(probes, device=x.device)[:, None]).to(x)
    signs = torch.ones_like(x)
    if generator and probes < equation.d:
        signs -= 2 * torch.randint(2, x.shape, generator=generator, device=x.device)
    blocks = zip(*(part.split(2 * block(equation.d)) for part in (t, x, signs)), strict=True)
    parts = zip(
        *(_derivatives(equation, a, b, c, masks, halves) for a, b, c in blocks), strict=True
    )
    return Points(t, x, *(torch.cat(part) for part in parts))


@torch.enable_grad()
def _derivatives(
    equation: Equation, t: Tensor, x: Tensor, signs: Tensor, masks: Tensor, halves: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """g, its gradient and its Hessian, as `Points` holds them."""
    leaf = x.detach().requires_grad_()
    g = equation.terminal(leaf)
    sigma = equation.diffusion(t, x, g.detach())
    kind = reads_hessian(equation)
    is_kept = bool(kind or set("yz") & set(equation.reads["diffusion"]))
    gradients, hessians = [], []
    for part in g.unbind(1):
        probed = _Hessian(derivative(part, leaf, graph=True), leaf, signs, masks, halves)
        gradients.append(probed.gradient)
        if not isinstance(sigma, Full):
            hessians.append(probed.matrix() if kind == "full" else probed.diagonal())
        else:
            hessians.append(probed.matrix() if is_kept else probed.trace(sigma))
    at = Points(t, x, hessian=torch.stack(hessians, 1))
    assert at.hessian is not None
    return g.detach(), torch.stack(gradients, 1), at.hessian if is_kept else at.trace(sigma)


class _Hessian:
    """Estimates of one component's D²g, as a multiple of ∇g ∇g' and probes of the rest."""

    def __init__(
        self, graph: Tensor, x: Tensor, signs: Tensor, masks: Tensor, halves: Tensor
    ) -> None:
        self._graph, self._x, self._signs = graph, x, signs
        # A g that is linear has no Hessian to probe.
        self._masks = masks if graph.requires_grad else masks[:0]
        self.gradient = graph.detach()
        is_probed = 0 < len(self._masks) < x.shape[1]
        self._rank_one = self.gradient * (_multiple(graph, x, halves) if is_probed else 0.0)

    def diagonal(self) -> Tensor:
        total = self._rank_one * self.gradient
        for mask in self._masks:
            total.addcmul_(v := self._signs * mask, self._rest(v))
        return total

    def matrix(self) -> Tensor:
        total = self._rank_one[:, None] * self.gradient[..., None]
        for mask in self._masks:
            own, v = mask.nonzero()[:, 0], self._signs * mask
            total[:, own] += v[:, own, None] * self._rest(v)[:, None]
        return total

    def trace(self, sigma: Full) -> Tensor:
        total = (sigma.z(self._rank_one[:, None]) * sigma.z(self.gradient[:, None])).sum((1, 2))
        for mask in self._masks:
            v = sigma.apply(self._signs * mask)
            total += (v * self._rest(v)).sum(-1)
        return total

    def _rest(self, v: Tensor) -> Tensor:
        """The product of the rest with v."""
        along = (self.gradient * v).sum(-1, keepdim=True)
        return derivative(self._graph, self._x, v).addcmul(along, self._rank_one, value=-1)


def _multiple(gradient: Tensor, x: Tensor, halves: Tensor) -> Tensor:
    """The multiple of ∇g ∇g' that best fits the block of D²g between the `halves` 1 and 2 of x."""
    first, second = (gradient.detach() * (halves == k) for k in (1, 2))
    overlap = (derivative(gradient, x, first) * second).sum(-1, keepdim=True)
    sizes = first.square().sum(-1, keepdim=True) * second.square().sum(-1, keepdim=True)
    return finite(overlap / sizes)
