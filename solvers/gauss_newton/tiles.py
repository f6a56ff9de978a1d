"""Start points in groups that one network can hold, and the solution over all of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from harness import Equation
from solvers.gauss_newton.model import Model
from solvers.gauss_newton.terminal import block, variances
from solvers.gauss_newton.variables import Variables
from solvers.toolkit.sigma import sigma_and_z

FEW = 8  # Up to this many start points are solved one by one, since a tile is less accurate.
SIDE = 8  # The longest side of a tile, in standard deviations of the noise over [0, T].
CUTS = 4  # Tiles along an axis with no noise, where nothing says how fast u varies.


def tiles(equation: Equation, starts: Tensor) -> list[tuple[Tensor, Tensor]]:
    """For each tile, the indices of its start points, and the points that it is fitted from.

    Few paths from a tile pass its corners, so a fit on those alone can miss what lies just beyond.
    It also takes the other start points within one standard deviation of the noise.
    """
    indices = torch.arange(len(starts), device=starts.device)
    if len(starts) <= FEW:
        return list(zip(indices.split(1), starts.split(1), strict=True))
    t, g = torch.zeros_like(starts[:, :1]), equation.terminal(starts)
    sigma = equation.linearised().diffusion(t, starts, g)
    reach = (equation.T * variances(sigma, starts)[:, 0].nanmean(0)).sqrt()
    whole, margin = starts.amax(0) - starts.amin(0), reach.nan_to_num()

    def cut(indices: Tensor) -> list[tuple[Tensor, Tensor]]:
        x = starts[indices]
        low, high = x.aminmax(dim=0)
        sides = (high - low) / torch.where(reach > 0, SIDE * reach, whole / CUTS)
        longest, axis = sides.nan_to_num(0.0).max(0)
        if longest <= 1:
            near = ((starts >= low - margin) & (starts <= high + margin)).all(1)
            return [(indices, starts[near])]
        pieces = longest.ceil()
        lower = x[:, axis] <= torch.lerp(low[axis], high[axis], (pieces // 2) / pieces)
        return cut(indices[lower]) + cut(indices[~lower])

    return cut(indices)


class Piece(NamedTuple):
    """The solution on one tile."""

    model: Model
    variables: Variables
    shift: Tensor  # The correction of each Y0, (P, m). u takes it in a share that falls to 0 at T.

    def u(self, t: Tensor, x: Tensor, shift: Tensor) -> Tensor:
        """In the original variables."""
        x, share = self.variables.inner(x), 1 - t / self.model.equation.T
        return self.variables.outer(t, x, self.model.value(t, x) + share * shift)[0]

    def z(self, t: Tensor, x: Tensor, shift: Tensor) -> Tensor:
        """Likewise."""
        x, equation = self.variables.inner(x), self.model.equation
        jet = self.model.jet(self.model.points(t, x))
        y = jet.y + (1 - t / equation.T) * shift
        return self.variables.outer(t, x, y, sigma_and_z(equation, t, x, y, jet.gradient)[1])[1]


@dataclass(frozen=True)
class Surface:
    """u and Z for P start points, each from the network of its tile.

    t is (P, ..., 1) and x is (P, ..., d). A tile with no model gives NaN. One row, (1, n, ·),
    stands for the first start point.
    """

    tiles: Sequence[tuple[Tensor, Piece | None]]
    m: int

    def u(self, t: Tensor, x: Tensor) -> Tensor:
        """(P, ..., m)."""
        return self._each(Piece.u, t, x, self.m)

    def z(self, t: Tensor, x: Tensor) -> Tensor:
        """(P, ..., m, d)."""
        with torch.inference_mode(False):
            return self._each(Piece.z, t.clone(), x.clone(), self.m, x.shape[-1])

    def _each(self, function: Callable[..., Tensor], t: Tensor, x: Tensor, *shape: int) -> Tensor:
        lead, count, d = x.shape[:-1], sum(len(rows) for rows, _ in self.tiles), x.shape[-1]
        if x.ndim == 3 and len(x) == 1 < count:
            rows, piece = next(tile for tile in self.tiles if (tile[0] == 0).any())
            piece = piece and piece._replace(shift=piece.shift[rows == 0])
            return Surface([(rows[rows == 0], piece)], self.m)._each(function, t, x, *shape)
        values = x.new_full((count, lead.numel() // count, *shape), torch.nan)
        t, x = t.expand(*lead, 1).reshape(count, -1, 1), x.reshape(count, -1, d)
        for indices, piece in self.tiles:
            if piece is not None:
                parts = (t[indices], x[indices], piece.shift[:, None].expand(-1, x.shape[1], -1))
                blocks = zip(
                    *(p.flatten(0, 1).double().split(4 * block(d)) for p in parts), strict=True
                )
                found = torch.cat([function(piece, *arguments) for arguments in blocks])
                values[indices] = found.view(len(indices), -1, *shape).to(values.dtype)
        return values.view(*lead, *shape)
