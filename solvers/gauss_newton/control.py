"""What a Hamiltonian asks of any model: room around its paths, a remainder, and an elliptic fit."""

import math

import torch
from torch import Tensor

from harness import Diffusion, Equation, Hamiltonian
from solvers.toolkit.calculus import finite

CLOUD = 256  # Further origins, where a coordinate has little noise:
QUIET, WIDTH = 0.25, 0.4  # under this share of its motion. They lie within this share of it.
SPLIT = 0.5  # The share of a residual that is put down to the Hessian, and not to u_t or ∇u.
ROUNDING = 1e-6  # Of the largest variance: a negative one beyond this is no rounding.
MOST_ILL = 0.05  # The share of the points at which the fit may have a negative variance.


def reads_hessian(equation: Equation) -> str | None:
    """The `hessian` of its Hamiltonian, if it has one."""
    return getattr(equation.features.get("Hamiltonian"), "hessian", None)


def with_room(origins: Tensor, spread: Tensor, extent: Tensor) -> Tensor:
    """`origins`, (P, d), and more around them along the coordinates that have little noise.

    Any control has no residual along its own single path. Only the points beside that path show a
    better one. The paths have this `spread` about their mean, and this `extent` in all.
    """
    is_still = extent <= 1e-9 * origins.abs().amax(0)
    size = origins.abs().amax(0)
    width = WIDTH * torch.where(is_still, size + (size == 0), extent)
    if not (is_quiet := is_still | (spread < QUIET * extent)).any():
        return origins
    cube = torch.quasirandom.SobolEngine(origins.shape[1], scramble=True, seed=0).draw(CLOUD)
    offsets = torch.special.ndtri(cube.to(origins).clamp(0.01, 0.99)) * width * is_quiet
    offsets[::4] = 0
    rows = torch.arange(max(CLOUD, len(origins)), device=origins.device)
    return origins[rows % len(origins)] + offsets[rows % CLOUD]


def second_order(
    term: Hamiltonian,
    at: tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None],
    sigma: Diffusion,
    residual: Tensor,
    p_error: Tensor,
    generator: torch.Generator,
) -> Tensor:
    """The size of what the linearisation of H leaves out, (N, 1), `at` t, x, y, p and h.

    The errors of p and h are drawn. That of p has the size `p_error`, (d,). That of h is shaped as
    h is over these points, and is so large that it explains the `residual`, (N, 1).
    """
    t, x, y, p, h = at
    dp, dh = p_error * torch.empty_like(p).normal_(generator=generator), None
    if h is not None:
        usual = finite(h).abs().mean(0)
        by_h = term.slopes(*at).by_h
        assert by_h is not None
        square = finite(term.covariance(sigma, by_h, x)).abs().mean(0)
        square = square.diagonal() if square.ndim > usual.ndim else square
        share = finite(2 * SPLIT * residual / (square * usual).sum()).clamp(-1, 1)
        noise = torch.empty_like(h).normal_(generator=generator)
        noise = (noise + noise.mT) / math.sqrt(2) if usual.ndim == 2 else noise
        dh = usual * noise * share.view(-1, *[1] * usual.ndim)
    up, middle, down = (
        term.at(t, x, y, p + side * dp, None if h is None else h + side * dh) for side in (1, 0, -1)
    )
    return finite((up + down) / 2 - middle).abs()


def ill_posed(
    term: Hamiltonian, at: tuple[Tensor, Tensor, Tensor, Tensor, Tensor | None], sigma: Diffusion
) -> list[str]:
    """A warning, if the linearised equation has a negative variance at many of the points."""
    if (by_h := term.slopes(*at).by_h) is None:
        return []
    square = finite(term.covariance(sigma, by_h, at[1]))
    values = square if square.ndim == 2 else torch.linalg.eigvalsh(square)
    if (values.amin(1) < -ROUNDING * values.abs().amax(1)).to(values).mean() <= MOST_ILL:
        return []
    return [
        "The variance σσ' + 2 ∂H/∂h is negative at many points of the fit, where the equation is "
        "ill-posed and the answer has no meaning; check the sign of the Hamiltonian's term."
    ]
