"""A tensor grid with differences of order 6. A field on it has shape (m, *shape)."""

from collections.abc import Callable
from functools import reduce
from itertools import permutations

import numpy as np
import scipy

from references.general.domain import Axis

HALF = 3
"""A stencil has this many nodes on each side."""
_FIRST = [[-1 / 2, 0, 1 / 2], np.array([1, -8, 0, 8, -1]) / 12]
_FIRST.append(np.array([-1, 9, -45, 0, 45, -9, 1]) / 60)
_SECOND = [[1, -2, 1], np.array([-1, 16, -30, 16, -1]) / 12]
_SECOND.append(np.array([2, -27, 270, -490, 270, -27, 2]) / 180)

Solve = Callable[[np.ndarray], np.ndarray]


class Line:
    """The nodes of one axis, and its difference operators, each as (n, 7) rows and as a matrix."""

    def __init__(self, x: np.ndarray) -> None:
        self.x, n = x, len(x)
        first, second = _central(_FIRST, n), _central(_SECOND, n)
        first[0, HALF : HALF + 3] = -1.5, 2, -0.5
        first[-1, HALF - 2 : HALF + 1] = 0.5, -2, 1.5
        # Taking the spacing by the same differences makes them exact on a straight line.
        spacing = (_matrix(first) @ x)[:, None]
        first = first / spacing
        second = (second - first * (_matrix(second) @ x)[:, None]) / spacing**2
        # Adding |velocity| times this to central differences gives upwind ones of order 5.
        damping, third = np.zeros_like(first), np.array([-1, 3, -3, 1])
        for k in range(4):
            damping[k : n - 3 + k, HALF - k : HALF - k + 4] -= third[k] * third / 60
        self.rows = np.stack([first, second, damping / spacing], 1)
        self.first, self.second, self.damping = (_matrix(self.rows[:, k]) for k in range(3))
        self.rises = bool((spacing > 0).all())


def _central(stencils: list, n: int) -> np.ndarray:
    """At each node the widest of `stencils` that fits, and none at the two ends."""
    rows = np.zeros((n, 2 * HALF + 1))
    for half, stencil in enumerate(stencils, 1):
        rows[half:-half, HALF - half : HALF + half + 1] = stencil
    return rows


def _matrix(rows: np.ndarray) -> "scipy.sparse.csr_array":
    n, offsets = len(rows), range(-HALF, HALF + 1)
    diagonals = [rows[max(0, -k) : n - max(0, k), HALF + k] for k in offsets]
    return scipy.sparse.diags_array(diagonals, offsets=offsets).tocsr()


def along(matrix: "scipy.sparse.csr_array", field: np.ndarray, i: int) -> np.ndarray:
    """`matrix` applied along axis i of each component."""
    return np.array([(matrix @ part.T).T if i else matrix @ part for part in field])


def lagrange(nodes: np.ndarray, x: np.ndarray, width: int = 6) -> tuple[np.ndarray, np.ndarray]:
    """The `width` nodes around each x, and their weights in polynomial interpolation."""
    first = (np.searchsorted(nodes, x) - width // 2).clip(0, len(nodes) - width)
    index = first + np.arange(width)[:, None]
    near, weights = nodes[index], np.ones(index.shape)
    gaps = x - near
    for j, k in permutations(range(width), 2):
        weights[j] *= gaps[k] / (near[j] - near[k])
    return index.T.copy(), weights.T.copy()


class Grid:
    """`shape` nodes along the axes, over a domain `enlargement` times the first."""

    def __init__(self, axes: list[Axis], shape: tuple[int, ...], enlargement: float) -> None:
        self.axes, self.shape, self.enlargement = axes, shape, enlargement
        self.lines = [Line(x) for x in self._coordinates(np.zeros(len(axes)))]
        self.x = mesh([line.x for line in self.lines])
        reached = [
            (i, end, axis.walls[end].kind)
            for i, axis in enumerate(axes)
            for end in (0, 1)
            if axis.walls[end].kind and axis.ends(enlargement)[1][end]
        ]
        self.walls = sorted(reached, key=lambda wall: wall[2] == "Boundary")
        """The axis, end and kind of each edge with a condition. In a corner the last one holds."""
        self.is_wall = np.zeros(shape, dtype=bool)
        for i, end, _ in self.walls:
            self.is_wall.swapaxes(0, i)[-end] = True

    def closure(self, i: int, end: int, kind: str) -> np.ndarray:
        """The weights of a wall's condition on the four nodes from it inwards. The first is 1."""
        if kind == "Boundary":
            return np.eye(1, 4)[0]
        x = self.lines[i].x[:: 1 - 2 * end][:4]
        a, b, c = (x[1:] - x[0]) / (x[1] - x[0])
        slopes = [b * c / (a * (b - a) * (c - a)), a * c / (b * (a - b) * (c - b))]
        slopes.append(a * b / (c * (a - c) * (b - c)))
        return np.array([1, *slopes / -np.sum(slopes)])

    def _coordinates(self, shift: np.ndarray) -> list[np.ndarray]:
        return [
            axis.nodes((np.arange(n) + offset) / (n - 1), self.enlargement)
            for axis, n, offset in zip(self.axes, self.shape, shift, strict=True)
        ]

    def weights(self) -> np.ndarray:
        """How much each node matters, roughly: less far from the bulk of the process."""
        distances = [
            (axis.straighten(line.x) - axis.centre) / axis.core
            for axis, line in zip(self.axes, self.lines, strict=True)
        ]
        weights = 1 / (1 + (mesh(distances) ** 2).sum(-1)) ** 2
        return weights / weights.sum()

    def at(self, field: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`field` interpolated, (P, m)."""
        index, weights = lagrange(self.lines[0].x, points[:, 0])
        if len(self.lines) == 1:
            return (field[:, index] * weights).sum(-1).T
        columns, across = lagrange(self.lines[1].x, points[:, 1])
        rows = [(field[:, row[:, None], columns] * across).sum(-1) for row in index.T]
        return (np.stack(rows, -1) * weights).sum(-1).T

    def smoothed(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
        """A field for `function`, on which a kink or a jump between nodes costs no accuracy.

        It is the mean of interpolations from shifted copies of the grid. That leaves a smooth
        function as it is, to order 6, and gives a rough one the right moments over each cell.
        Also gives the share of a cell by which it may misplace a jump: 0 if there is none.
        """
        d, jumps = len(self.axes), self.jumps(function)
        # Fibonacci numbers make an even lattice.
        count, stride = (233, 1) if d == 1 else (610, 377) if jumps else (55, 34)
        field = np.moveaxis(function(self.x), -1, 0).copy()
        total = np.zeros_like(field[:, *[slice(HALF, -HALF)] * d])
        shifts = (np.outer(np.arange(count), [1, stride][:d]) % count + 0.5) / count
        weights = lagrange(np.arange(-3.0, 3.0), -shifts.ravel())[1].reshape(count, d, 6)
        for shift, taps in zip(shifts, weights, strict=True):
            values = np.moveaxis(function(mesh([x[:-1] for x in self._coordinates(shift)])), -1, 0)
            for i in range(d):
                values = values.swapaxes(1, 1 + i)
                parts = (taps[i, k] * values[:, k : self.shape[i] - 6 + k] for k in range(6))
                values = reduce(np.add, parts).swapaxes(1, 1 + i)
            total += values
        field[:, *[slice(HALF, -HALF)] * d] = total / count
        return field, jumps / (2 * count)

    def jumps(self, function: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether a change between two neighbours survives bisection."""
        d = len(self.axes)
        a, b = (
            np.vstack([np.delete(self.x, end, i).reshape(-1, d) for i in range(d)])
            for end in (0, -1)
        )
        changes = []
        for _ in range(10):
            middle = (a + b) / 2
            first, second = np.abs(np.diff(function(np.array([a, middle, b])), axis=0)).sum(-1)
            changes.append(np.maximum(first, second).max())
            in_first = (first > second)[:, None]
            a, b = np.where(in_first, a, middle), np.where(in_first, middle, b)
        return bool(changes[-1] > changes[0] / 100)

    def implicit(
        self,
        i: int,
        velocity: np.ndarray,
        diffusion: np.ndarray,
        diagonal: np.ndarray,
        fixed: np.ndarray,
        forward: bool = False,
    ) -> Solve:
        """Solves (diagonal - velocity D - diffusion D²) u = right along axis i, with upwinding.

        On the `fixed` nodes u is 0, or on a wall meets its condition with the value 0. `forward`
        takes the transpose.
        """

        def last(field: np.ndarray) -> np.ndarray:
            return np.broadcast_to(field, velocity.shape).swapaxes(1 + i, -1)

        factors = np.stack([last(velocity), last(diffusion), last(np.abs(velocity))], -1)
        held = last(fixed).nonzero()
        factors[held] = 0
        by_node = factors.reshape(-1, self.shape[i], 3).swapaxes(0, 1)
        # LAPACK wants columns, with room for its pivoting. These are rows, so it has the transpose.
        bands = np.zeros((by_node.shape[1], self.shape[i], 3 * HALF + 1))
        bands[..., HALF:] = (by_node @ -self.lines[i].rows).swapaxes(0, 1)
        bands[..., 2 * HALF] += last(diagonal).reshape(-1, self.shape[i])
        for end, kind in [(end, kind) for axis, end, kind in self.walls if axis == i]:
            bands[:, -end] = 0
            bands[:, -end, 2 * HALF + (1 - 2 * end) * np.arange(4)] = self.closure(i, end, kind)
        columns = bands.reshape(velocity.size, -1).T
        lu, pivots, _ = scipy.linalg.lapack.dgbtrf(columns, HALF, HALF, overwrite_ab=True)

        def solve(right: np.ndarray) -> np.ndarray:
            right = last(right).copy()
            right[held] = 0
            u, _ = scipy.linalg.lapack.dgbtrs(
                lu, HALF, HALF, right.ravel(), pivots, trans=1 - forward
            )
            return u.reshape(last(velocity).shape).swapaxes(1 + i, -1)

        return solve


def mesh(coordinates: list[np.ndarray]) -> np.ndarray:
    return np.moveaxis(np.array(np.meshgrid(*coordinates, indexing="ij")), 0, -1)
