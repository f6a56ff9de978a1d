"""A network that takes the value of a wall by construction."""

from torch import Tensor

from harness import Ball, Task, constant
from solvers.single.network import Derivatives, Network, times
from solvers.single.perceptron import Layers
from solvers.single.region import Region
from solvers.toolkit.calculus import along, hessian, second_derivative, with_jacobian
from solvers.toolkit.seeds import at_any_point
from solvers.toolkit.walls import Wall, wall_of


def can_be_fenced(task: Task, region: Region) -> bool:
    """Whether u is one number all over the wall of a box or a ball.

    Another value need not be smooth inside the domain, nor need another domain's distance.
    """
    wall = wall_of(task.equation, "Boundary")
    if wall is None or wall.shape is None or region.on_wall is None:
        return False
    values, counts = region.on_wall
    differs = (values != values[:, :1]) | (counts == 0)
    return not at_any_point(task, differs, "the value of the wall varies")


class Fenced(Network):
    """u = c + h(x) N(t, x), where h vanishes on the wall, and has the mean 1 over the region."""

    built_in = "Boundary"

    def __init__(self, task: Task, region: Region, hidden: Layers) -> None:
        super().__init__(task, region, hidden, pinned=False)
        assert region.on_wall is not None
        self.level, self.spread = region.on_wall[0][:, :1], region.x_spread[0]
        self.base = self.base - self.level
        self.factor = 1 / self._bump(region.x[0]).mean(1, keepdim=True)

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        return self.level + self._height(x) * super().forward(t, x)

    def with_gradient(self, t: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        (h, dh), (n, dn) = with_jacobian(self._height, x), super().with_gradient(t, x)
        return self.level + h * n, h[..., None] * dn + n[..., None] * dh

    def derivatives(self, t: Tensor, x: Tensor) -> Derivatives:
        h, dh = with_jacobian(self._height, x)
        n, n_t, dn, of_n, whole_of_n = super().derivatives(t, x)

        def curvature(v: Tensor) -> Tensor:
            mixed = 2 * along(dh, v) * along(dn, v) + n * second_derivative(self._height, x, v)
            return h * of_n(v) + mixed.mean(0)

        def whole(full: bool) -> Tensor:
            mixed = dh.mT * dn + dn.mT * dh if full else 2 * (dh * dn)[..., 0, :]
            return times(h, whole_of_n(full)) + mixed + times(n, hessian(self._height, x, full))

        gradient = h[..., None] * dn + n[..., None] * dh
        return Derivatives(self.level + h * n, h * n_t, gradient, curvature, whole)

    def _height(self, x: Tensor) -> Tensor:
        return self.factor * self._bump(x)

    def _bump(self, x: Tensor) -> Tensor:
        """In a box it levels off away from each face, so that far faces change nothing."""
        wall = Wall(self.equation, "Boundary")
        if isinstance(ball := wall.shape, Ball):
            return (
                1 - (x - constant(x, ball.centre)).square().sum(-1, keepdim=True) / ball.radius**2
            )
        return (wall.faces(x) / self.spread[..., wall.sides(x)[0]]).tanh().prod(-1, keepdim=True)
