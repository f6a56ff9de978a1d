"""The contract of a problem: an equation, where to solve it, its budget and its ground truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harness.contracts.budget import Budget, DefaultSteps
from harness.contracts.diffusion import Diffusion
from harness.contracts.features import answers_for
from harness.contracts.fields import Checked
from harness.contracts.habits import habits_of
from harness.errors import RequestError


class Reference(NamedTuple):
    """Ground truth at P start points."""

    method: str
    values: np.ndarray
    """Shape (P, m)."""
    error: float
    """An estimate of the largest absolute error of the scored components of `values`."""


@dataclass(frozen=True)
class Grid:
    """Start points spread evenly over the cube [lower, upper]^d, `points` along each axis."""

    lower: float
    upper: float
    points: int
    endpoint: bool = True
    """False leaves `upper` out, as on a periodic domain."""

    def axis(self) -> np.ndarray:
        """The coordinates along one axis. A single point lies in the middle."""
        if self.points == 1:
            return np.array([(self.lower + self.upper) / 2])
        return np.linspace(self.lower, self.upper, self.points, endpoint=self.endpoint)

    def nodes(self, d: int) -> np.ndarray:
        """All start points, (points ** d, d), with the last coordinate changing fastest."""
        return np.stack(np.meshgrid(*[self.axis()] * d, indexing="ij"), -1).reshape(-1, d)

    def cell(self, d: int) -> float:
        """The volume that one point stands for in the L2 norm."""
        intervals = max(1, self.points - self.endpoint)
        return float(((self.upper - self.lower) / intervals) ** d)


class Problem(Checked):
    """dX = b dt + sigma dW, dY = -f dt + Z dW, Y_T = g(X_T); Y = u(t, X), Z = D_x u sigma.

    Subclass it as a frozen dataclass. The fields are the parameters, each with a default.

    The arguments of a coefficient all have the same leading axes, of any number:
    t is (..., 1), x is (..., d), y is (..., m) and z is (..., m, d), or (..., m, k) if sigma has
    k columns.

    A method `features()` may return a list of features, such as an `Obstacle`. It is not defined
    here, since a problem may have a field or a helper of that name.

    A problem with two forms has a field `form: Literal["coupled", "decoupled"]`.
    """

    name: ClassVar[str]
    citation: ClassVar[str] = ""
    scored: ClassVar[tuple[int, ...] | None] = None
    """The components of Y on which errors are measured; all of them if None."""

    d: int
    T: float
    m: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        for size in ("d", "m", "T"):
            if not hasattr(self, size):
                raise RequestError(f"{type(self).__name__} has no {size}; add it as a field")
            if not getattr(self, size) > 0:
                raise RequestError(f"{size} must be positive, not {getattr(self, size)}")

    @property
    def coupled(self) -> bool:
        """Whether b or sigma depends on y or z. `coupled = True` in the class body says so."""
        return getattr(self, "form", None) == "coupled"

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """b, (..., d)."""
        return torch.zeros_like(x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        """sigma, as `Scalar`, `Diagonal` or `Full`."""
        raise NotImplementedError(
            "define diffusion(self, t, x, y); with no noise it is Scalar(0.0)"
        )

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        """f, (..., m)."""
        return torch.zeros_like(y)

    def terminal(self, x: Tensor) -> Tensor:
        """g, (..., m)."""
        raise NotImplementedError("define terminal(self, x)")

    def exact(self, t: Tensor, x: Tensor) -> Tensor | None:
        """u, (..., m), where it is known in closed form."""
        return None

    def ground_truth(self, points: np.ndarray) -> Reference | None:
        """u(0, x) at `points`, (P, d); None if there is no reference. The harness caches it.

        Raise `ArithmeticError` with the reason where the parameters defeat the method.
        """
        if not answers_for(self, "exact"):
            return None
        x = torch.tensor(points, dtype=torch.float64)
        t = torch.zeros_like(x[:, :1])
        u = habits_of(self.exact, (t[:2], x[:2])).around(self.exact)(t, x)
        if u is None:
            return None
        values = np.asarray(u.detach() if isinstance(u, Tensor) else u, dtype=np.float64)
        return Reference("exact solution", values, float(np.spacing(np.abs(values).max())))

    def start(self) -> Sequence[float]:
        """The start point x0 of a problem with no grid."""
        return [0.0] * self.d

    def grid(self, preset: str) -> Grid | None:
        """The start points of a problem that is solved over a domain."""
        return None

    def budget(self, preset: str) -> Budget:
        """The budget under `preset`, which is "paper" or "quick"."""
        if preset == "quick":
            return Budget(steps=DefaultSteps(10), updates=400)
        width, rates = max(32, min(self.d + 10, 128)), (1e-2, 1e-2, 3e-3, 5e-4)
        steps = DefaultSteps(20)
        return Budget(steps=steps, width=width, batch=256, updates=2000, lr=rates, local_factor=0.1)
