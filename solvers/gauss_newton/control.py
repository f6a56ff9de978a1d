"""What a Hamiltonian asks of a model: room around its paths, and a remainder. Formula (23)."""

import math

import torch
from torch import Tensor

from harness import Diffusion, Equation, Hamiltonian
from solvers.toolkit.calculus import finite

CLOUD = 256  # Further origins, where a coordinate has little noise:
QUIET, WIDTH = 0.25, 0.4  # under this share of its motion. They lie within this share of it.
SCOUTS, BEST_SCOUTS, SCOUT_STEPS = 1024, 4, 12  # Enough to find a valley in a few dimensions.
P_RANGE = 1e4  # Their p lies within this factor of a plain guess at its size.
BEYOND = 1.4  # The origins reach somewhat beyond the best of them.
SPLIT = 0.5  # The share of a residual that is put down to the Hessian, and not to u_t or ∇u.
ROUNDING = 1e-6  # Of the largest variance: a negative one beyond this is no rounding.
MOST_ILL = 0.05  # The share of the points at which the fit may have a negative variance.


def diagonal_of(h: Tensor) -> Tensor:
    """Of a Hessian in either form, (N, d)."""
    return h if h.ndim == 2 else h.diagonal(0, 1, 2)


def with_room(equation: Equation, origins: Tensor, paths: Tensor) -> Tensor:
    """`origins`, (P, d), and more around them along the coordinates that have little noise.

    Any control has no residual along its own single path. Only the points beside that path show a
    better one. The `paths`, (steps, N, d), are those of a guessed control.
    """
    moves = (paths - paths[:1])[:, paths.isfinite().all((0, 2))]
    if moves.shape[1] < 2:
        return origins
    size, extent = origins.abs().amax(0), moves.square().mean(1).amax(0).sqrt()
    is_quiet = moves.std(1).amax(0) <= QUIET * extent + 1e-9 * size
    if not is_quiet.any():
        return origins
    extent = extent.maximum(BEYOND * _scouted(equation, origins, is_quiet))
    width = WIDTH * torch.where(extent > 1e-9 * size, extent, size + (size == 0))
    offsets = _normal(CLOUD, origins) * width * is_quiet
    offsets[::4] = 0
    rows = torch.arange(max(CLOUD, len(origins)), device=origins.device)
    return origins[rows % len(origins)] + offsets[rows % CLOUD]


def _scouted(equation: Equation, origins: Tensor, is_quiet: Tensor) -> Tensor:
    """How far the best of many simple controls lead, (d,). A guess sees only the nearest valley.

    A scout holds one p for a while, and pays H - p · ∂H/∂p for it, as in Hopf and Lax's formula.
    """
    term, T = equation.features["Hamiltonian"], equation.T
    x = x0 = origins[torch.arange(SCOUTS, device=origins.device) % len(origins)]
    y, draws = finite(equation.terminal(x0)), _normal(SCOUTS, x0, more=2)
    usual, h = term.derivatives(equation.terminal, x0, probes=1)
    scale, stop = torch.special.ndtr(draws[:, -2:]).split(1, 1)
    unit = (y.abs() + 1) / (x0.abs() + 1) * P_RANGE ** (2 * scale - 1)
    p, rest = (finite(usual).where(~is_quiet, each * unit) for each in (draws[:, :-2], 0.0))
    t, z, value = 0 * y, y.new_zeros(*y.shape, equation.d), 0 * y
    # A convex H is a maximum over the controls, and a concave one a minimum.
    bend = (
        term.at(t, x, y, p, h) + term.at(t, x, y, 2 * rest - p, h) - 2 * term.at(t, x, y, rest, h)
    )
    for step in range(SCOUT_STEPS):
        t = t * 0 + T * (step + 0.5) / SCOUT_STEPS
        held = p.where(t < 2 * T * stop, rest)
        own, by_p, _ = term.slopes(t, x, y, held, h)
        cost = own - (held * by_p).sum(1, keepdim=True) + equation.driver(t, x, y, z)
        move = (equation.drift(t, x, y, z) + by_p) * (is_quiet * T / SCOUT_STEPS)
        x, value = x + move, value + cost * (T / SCOUT_STEPS)
    gain = (finite(bend).sign().sum().sign() * (value + equation.terminal(x)))[:, 0]
    if not (is_valid := gain.isfinite() & x.isfinite().all(1)).any() or not gain[is_valid].any():
        return 0 * x0[0]
    # Among equals, as where g is flat, the nearest count.
    moves = (x - x0)[is_valid].abs()
    order = moves.norm(dim=1).argsort()
    best = gain[is_valid][order].argsort(descending=True, stable=True)[:BEST_SCOUTS]
    return moves[order[best]].amax(0)


def _normal(count: int, like: Tensor, more: int = 0) -> Tensor:
    """Evenly spread normal numbers with no far tails, with `more` columns than `like`."""
    engine = torch.quasirandom.SobolEngine(like.shape[1] + more, scramble=True, seed=0)
    return torch.special.ndtri(engine.draw(count).to(like).clamp(0.01, 0.99))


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
    h is over these points, and is so large that it explains the `residual`, (N, 1). So it is
    as large as h where the control has no noise, and the residual says nothing about h.
    """
    t, x, y, p, h = at
    dp, dh = p_error * torch.empty_like(p).normal_(generator=generator), 0 * residual
    if h is not None:
        usual = finite(h).abs().mean(0)
        by_h = term.slopes(*at).by_h
        assert by_h is not None
        square = finite(term.covariance(sigma, by_h, x)).abs()
        square = square.diagonal(0, 1, 2) if square.ndim > h.ndim else square
        term_size = (square * usual).flatten(1).sum(1, keepdim=True) / 2
        share = (SPLIT * residual / term_size).nan_to_num().clamp(-1, 1)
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
