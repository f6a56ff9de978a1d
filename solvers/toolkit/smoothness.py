"""Whether a network may be built on g. Tensors are float64, with the axes (point, path, ...)."""

import torch
from torch import Tensor

from harness import Equation
from solvers.toolkit.calculus import Function, along, finite, second_derivative, with_jacobian

REACH, RARE_REACH = 1.5, 4.0  # Times the paths' spread. A g that is flat there may pay rarely.
CELLS = 16  # Of a segment. A zoom keeps two of them.
ZOOMS, NOISE_ZOOMS = 7, 5  # Five find a bend some hundred times narrower than the noise.
VISIBLE = 1e-3  # A kink or a jump below this share of g's largest rise in a cell is let pass.


def is_smooth(equation: Equation, starts: Tensor, ends: Tensor, dw: Tensor) -> Tensor:
    """Whether autograd gives two derivatives of g that random points can resolve, (P,).

    It looks between and beyond the `ends` of paths from `starts`, and along increments of W over T.
    """
    g, middle = equation.terminal, ends.mean(1, keepdim=True)
    values = g(ends)
    is_flat = (values == values[:, :1]).all((1, 2), keepdim=True)
    far = middle + torch.where(is_flat, RARE_REACH, REACH) * (ends - middle)
    others = far.roll(far.shape[1] // 2, 1)
    noise = equation.diffusion(torch.full_like(ends[..., :1], equation.T), ends, values).apply(dw)
    at_start = torch.cat([part.flatten(1) for part in with_jacobian(g, starts)], 1)
    kinked = _has_kinks(g, far, others, ZOOMS) | _has_kinks(g, ends, ends + noise, NOISE_ZOOMS)
    return at_start.isfinite().all(1) & ~kinked & _autograd_follows(g, ends, others)


def has_kinks_among(g: Function, points: Tensor) -> Tensor:
    """Whether g or its gradient jumps between two of the `points`, (P,)."""
    return _has_kinks(g, points, points.roll(1, 1), ZOOMS)


def _has_kinks(g: Function, a: Tensor, b: Tensor, zooms: int) -> Tensor:
    """Whether g or its gradient jumps on one of the segments from `a` to `b`.

    It zooms in on the largest second difference of each segment. Over a cell of length h that is
    of order h² where g is smooth, h at a kink, and 1 at a jump. Where the rounding of g would hide
    that difference, it is taken from the gradients.
    """
    a, b = (end[:, : max(64, 10_000 // a.shape[2])] for end in (a, b))
    shares = torch.linspace(0, 1, CELLS + 1, dtype=a.dtype, device=a.device).view(-1, 1, 1, 1)
    rounded = _is_rounded(g, a, b)
    needs_gradients = bool(rounded.any())
    for zoom in range(zooms + 1):
        values = g(x := torch.lerp(a, b, shares))
        if zoom == 0:
            rise = finite(values.diff(dim=0)).abs().amax((0, 2), keepdim=True)
            rise = rise + 1e-4 * finite(values).abs().amax((0, 2), keepdim=True)
        bends = values.diff(n=2, dim=0).abs()
        if needs_gradients:
            gradient = with_jacobian(g, x)[1]
            steps = along(gradient, (b - a) / CELLS)
            hidden = rounded & (bends <= _rounding(x, values, gradient)[1:-1] + VISIBLE * rise)
            bends = torch.where(hidden, (steps[2:] - steps[:-2]).abs() / 2, bends)
        largest, cell = finite(bends / rise).amax(-1, keepdim=True).max(0, keepdim=True)
        a, b = (x.take_along_dim(cell + offset, 0)[0] for offset in (0, 2))
    return largest.amax((0, 2, 3)) * (CELLS / 2) ** zooms > VISIBLE


def _autograd_follows(g: Function, a: Tensor, b: Tensor) -> Tensor | bool:
    """Whether torch has a second derivative of g, and foresees its change from `a` towards `b`."""
    try:
        second_derivative(g, a[:, :2], b[:, :2])
    except NotImplementedError:
        return False
    rounded, gradient = _is_rounded(g, a, b), with_jacobian(g, a)[1]
    # A rounded g needs a longer difference, which is less accurate.
    move = torch.where(rounded, 1e-3, 1e-6) * (b - a)
    up, down = g(a + move), g(a - move)
    allowed = torch.where(rounded, 0.05, 1e-3) * (up - down).abs()
    allowed += torch.where(rounded, _rounding(a, up, gradient), 1e-12 * up.abs())
    return (((up - down) / 2 - along(gradient, move)).abs() > allowed).to(a).mean((1, 2)) <= 0.1


def _is_rounded(g: Function, a: Tensor, b: Tensor) -> Tensor:
    """Whether g is rounded far more than float64 is, as if it computed in float32, (P, 1, 1).

    Over a very short segment, the fourth difference of a smooth function is its rounding alone.
    """
    values = torch.stack([g(a.lerp(b, 1e-5 * k)) for k in range(5)])
    # In the steep tail of a narrow peak it is large too, but far below the second difference.
    least = torch.maximum(1e-11 * values.abs().amax(0), 0.1 * values.diff(n=2, dim=0)[1].abs())
    noisy = values.diff(n=4, dim=0)[0].abs() > least
    return noisy.to(a).mean((1, 2), keepdim=True) > 0.02


def _rounding(x: Tensor, values: Tensor, gradient: Tensor) -> Tensor:
    """A bound on what float32 does to a difference of g, by rounding both g and x."""
    return 1e-6 * (values.abs() + (gradient * x.unsqueeze(-2)).norm(dim=-1))
