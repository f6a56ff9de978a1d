"""Differences of order 2 whose weights a diffusion leaves positive, and the edges of their grid.

Fields are flat here, (N,). A node on an edge takes the derivatives of its inner neighbour.
"""

import numpy as np
import scipy

from references.general.grid import Grid

_PAIRS = ((1, 2), (2, 0), (0, 1))
"""For each of three directions, the other two."""


class Stencils:
    """At each node, second differences along some directions, which together give the Hessian.

    In the plane there are three, which Selling's algorithm turns to suit the diffusion
    (Bonnans, Ottenwaelter and Zidani, 2004; Fehrenbach and Mirebeau, 2014).
    """

    def __init__(self, grid: Grid) -> None:
        d, shape = len(grid.shape), np.array(grid.shape)[:, None]
        index = np.indices(grid.shape).reshape(d, -1)
        inner = index.clip(1, shape - 2)
        self.is_inner = (index == inner).all(0)
        self.strides = np.array([grid.shape[-1], 1][-d:])
        self.centres = self.strides @ inner
        self._x = grid.x.reshape(-1, d).T.copy()
        ahead, behind = self._neighbours(self._x, self.strides[:, None])
        self.spacing = (ahead - behind).diagonal().T / 2
        """(d, N)."""
        # Wider ones would not be consistent.
        self._room = np.minimum(inner, shape - 1 - inner).clip(max=np.sqrt(shape))
        first = np.array([[1]] if d == 1 else [[1, 0], [0, 1], [-1, -1]])
        self._first = np.repeat(first[..., None], len(self.centres), -1)
        self._use(self._first)

    def _neighbours(self, field: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return field[..., self.centres + offsets], field[..., self.centres - offsets]

    def _bends(self, field: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        return np.add(*self._neighbours(field, offsets)) - 2 * field[..., None, self.centres]

    def _use(self, directions: np.ndarray) -> None:
        """They are (k, d, N), in nodes."""
        self._directions, self.offsets = directions, self.strides @ directions
        self._curves = self._bends(self._x, self.offsets)
        if len(directions) == 1:
            self._duals = self.spacing[None, None] ** -2.0
            return
        normals = _normals(directions) / self.spacing
        products = np.array([normals[i, :, None] * normals[j] for i, j in _PAIRS])
        self._duals = -(products + products.swapaxes(1, 2)) / 2

    def suit(self, a: np.ndarray) -> None:
        """Turns the directions until the diffusion `a`, (2, 2, N), gives none a negative weight."""
        a = a / (self.spacing[:, None] * self.spacing)
        directions, rounding = self._first.copy(), 1e-9 * (a[0, 0] + a[1, 1])
        nodes = np.flatnonzero(np.abs(a[0, 1]) > rounding)
        while len(nodes):
            own, turned = directions[..., nodes], np.zeros(len(nodes), dtype=bool)
            normals, near = _normals(own), a[..., nodes]
            for k, (i, j) in enumerate(_PAIRS):
                new = own[i] - own[j]
                is_acute = np.einsum("in,ijn,jn->n", normals[i], near, normals[j]) > rounding[nodes]
                turns = is_acute & (np.abs(new) <= self._room[:, nodes]).all(0) & ~turned
                own[k], own[i] = np.where(turns, [new, -own[i]], [own[k], own[i]])
                turned |= turns
            directions[..., nodes], nodes = own, nodes[turned]
        if not np.array_equal(directions, self._directions):
            self._use(directions)

    def along_axes(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the plain second differences, each (d, N)."""
        ahead, behind = self._neighbours(u, self.strides[:, None])
        return (ahead - behind) / (2 * self.spacing), ahead + behind - 2 * u[self.centres]

    def hessian(self, u: np.ndarray, p: np.ndarray) -> np.ndarray:
        """(d, d, N). It is 0 for a linear u, however uneven the nodes."""
        bends = self._bends(u, self.offsets) - np.einsum("ikn,in->kn", self._curves, p)
        return np.einsum("kn,kijn->ijn", bends, self._duals)

    def weights(self, velocity: np.ndarray, a: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those of the second differences, (k, N), and of the next node on each axis, (d, N).

        The node before has the opposite weight.
        """
        weights = np.einsum("ijn,kijn->kn", a, self._duals)
        velocity = velocity - np.einsum("ikn,kn->in", self._curves, weights)
        return weights, velocity / (2 * self.spacing)

    def lacking(self, velocity: np.ndarray, a: np.ndarray, margin: float = 1.0) -> np.ndarray:
        """The least viscosity along each axis, (d, N), at which no weight is negative."""
        weights, drift = self.weights(velocity, a)
        is_along = np.abs(self.offsets) == self.strides[:, None, None]
        return (margin * np.abs(drift) - (weights * is_along).sum(1).clip(min=0)).clip(min=0)


def _normals(directions: np.ndarray) -> np.ndarray:
    return np.stack([-directions[:, 1], directions[:, 0]], 1)


def extension(grid: Grid, g: np.ndarray) -> "scipy.sparse.csr_array":
    """From u at the inner nodes to u at all. It gives 0 on a `Boundary`.

    Towards an open edge u bends as `g` does, or else goes straight. A term such as p² / h needs
    the first, since it has no value where u is straight.
    """
    numbers, total = np.arange(g.size).reshape(g.shape), scipy.sparse.eye_array(g.size).tocsr()
    kinds = {(i, end): kind for i, end, kind in grid.walls}
    for i, end in np.ndindex(g.ndim, 2):
        inward = slice(None, None, 1 - 2 * end)
        nodes, values = (
            each.swapaxes(0, i).reshape(g.shape[i], -1)[inward] for each in (numbers, g)
        )
        if kind := kinds.get((i, end)):
            weights = np.repeat(-grid.closure(i, end, kind)[1:, None], nodes.shape[1], 1)
        else:
            weights = _open(grid.lines[i].x[inward], values)
        places = np.tile(nodes[0], 3), nodes[1:4].ravel()
        edge = scipy.sparse.csr_array((weights.ravel(), places), total.shape)
        total = (edge + scipy.sparse.diags_array(1.0 * ~np.isin(numbers.ravel(), nodes[0]))) @ total
    return scipy.sparse.csr_array(total)


def _open(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The weights of the next three nodes in the first, (3, n), for `g`, (nodes, n)."""
    gaps, outer = np.abs(np.diff(x)), len(x) // 6
    bends = np.diff(np.diff(g, axis=0) / gaps[:, None], axis=0)[:outer]
    rounding = 1e-11 * np.abs(g[1 : outer + 1]) / gaps[:outer, None]
    is_steady = (bends * np.sign(bends[0]) > rounding).all()
    ratio = bends[0] / bends[1] if is_steady else 0 * bends[0]
    near, far = gaps[0] * (1 + ratio) / gaps[1], gaps[0] * ratio / gaps[2]
    return np.array([1 + near, -near - far, far])
