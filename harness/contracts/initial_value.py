"""A PDE as a physicist writes it: forward in time, with a diffusivity and the gradient of u."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from harness.contracts.diffusion import Diagonal, Diffusion, Full, Scalar
from harness.contracts.features import features_of
from harness.contracts.habits import habits_of
from harness.contracts.probe import Point, _explained, exact_of, sample
from harness.contracts.problem import Problem, Reference
from harness.contracts.walls import WALLS
from harness.errors import RequestError

_REACHES = (1e-3, 0.03, 0.3, 1.0, 3.0, 10.0, 100.0)
"""How far from the start the equation is read to find its form, relative to the start or to 1."""


class _Form(NamedTuple):
    is_matrix: bool
    reads_z: bool = False
    carried: tuple[int, ...] = ()
    """The axes with no diffusion whose derivative F reads. Z lacks it, so a drift brings it in."""
    coupled: bool = False


class InitialValueProblem(Problem):
    """u_t = tr(D ∇²u) + F from u(0, x), with Y0 = u(T, x0). Every t is the user's own time.

    Subclass it as a `Problem`. A solver gets the backward equation of u(T - t, x).
    `Jumps` and a `Hamiltonian` add their terms to the right-hand side.
    """

    def diffusivity(self, t: Tensor, x: Tensor) -> Any:
        """D: a number or (..., 1); a diagonal, (d,) or (..., d); or (d, d) or (..., d, d)."""
        raise NotImplementedError("define diffusivity(self, t, x)")

    def rate(self, t: Tensor, x: Tensor, u: Tensor, gradient: Tensor) -> Tensor:
        """F, (..., m), from u, (..., m), and its gradient, (..., m, d)."""
        return torch.zeros_like(u)

    def initial(self, x: Tensor) -> Tensor:
        """u(0, x), (..., m)."""
        raise NotImplementedError("define initial(self, x)")

    def terminal(self, x: Tensor) -> Tensor:
        return self.initial(x)

    def diffusion(self, t: Tensor, x: Tensor, y: Tensor) -> Diffusion:
        return _root(self.diffusivity(t, x), x, self._form.is_matrix)

    def driver(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        return self.rate(t, x, y, self._gradient(t, x, z))

    def drift(self, t: Tensor, x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        if not self._form.carried:
            return torch.zeros_like(x)
        if not self._form.coupled:
            y, z = torch.full_like(y, 0.5), torch.zeros_like(z)
        return _speeds(self.rate, t, x, y, self._gradient(t, x, z), self._form.carried)

    @property
    def coupled(self) -> bool:
        return self._form.coupled

    def ground_truth(self, points: np.ndarray) -> Reference | None:
        if (exact := exact_of(self)) is None:
            return None
        x = torch.tensor(points, dtype=torch.float64)
        values = exact(torch.zeros_like(x[:, :1]), x).detach().numpy()
        return Reference("exact solution", values, float(np.spacing(np.abs(values).max())))

    def _time_reversal(self) -> Callable[[Any], Any]:
        """From a solver's time to the user's, and back. Refuses an equation that is wrong."""
        T, _ = self.T, self._form
        return lambda t: T - t

    def _gradient(self, t: Tensor, x: Tensor, z: Tensor) -> Tensor:
        """From Z = ∇u sigma, and 0 along the axes that are carried."""
        if not self._form.reads_z:
            return torch.zeros_like(z)
        sigma = torch.as_tensor(self.diffusion(t, x, x).value, dtype=z.dtype, device=z.device)
        if self._form.is_matrix:
            whole = sigma + torch.diag_embed(sigma.diagonal(0, -2, -1) == 0)
            gradient = torch.linalg.solve_triangular(whole, z, upper=False, left=False)
        else:
            gradient = Diagonal(1 / sigma.where(sigma > 0, math.inf)).z(z)
        return _without(gradient, self._form.carried)

    @cached_property
    def _form(self) -> _Form:
        try:
            with torch.no_grad():
                return _form_of(self)
        except RequestError:
            raise
        except ValueError as error:
            raise RequestError(f"{self.name}: {error}") from None


def _root(given: Any, x: Tensor, is_matrix: bool) -> Diffusion:
    """The sigma with sigma sigma' = 2 D. Autograd passes where D is 0."""
    given = given.value if isinstance(given, Diffusion) else given
    if isinstance(given, int | float):
        return Scalar(math.sqrt(2 * given))
    twice = 2 * torch.as_tensor(given, dtype=x.dtype, device=x.device)
    if not is_matrix:
        root = twice.where(twice > 0, 1.0).sqrt() * (twice > 0)
        return Diagonal(root) if root.shape[-1:] == x.shape[-1:] else Scalar(root)
    diagonal = twice.diagonal(0, -2, -1)
    # A little more on the diagonal lets a singular matrix pass.
    more = (diagonal <= 0) + 4 * x.shape[-1] * torch.finfo(x.dtype).eps * diagonal
    root = torch.linalg.cholesky_ex((twice + twice.mT) / 2 + torch.diag_embed(more))[0]
    return Full(root * (diagonal > 0)[..., None])


def _without(gradient: Tensor, axes: tuple[int, ...]) -> Tensor:
    kept = [i not in axes for i in range(gradient.shape[-1])]
    return gradient * gradient.new_tensor(kept) if axes else gradient


def _speeds(rate: Any, t: Tensor, x: Tensor, u: Tensor, p: Tensor, axes: tuple[int, ...]) -> Tensor:
    """The derivatives of F in the gradient p along `axes`, where it is linear, (..., d)."""
    still, units = rate(t, x, u, p), torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    return (
        torch.cat([(rate(t, x, u, p + units[i]) - still)[..., :1] for i in axes], -1)
        @ units[[*axes]]
    )


def _form_of(problem: InitialValueProblem) -> _Form:
    d, m, features = problem.d, problem.m, features_of(problem)
    if others := set(features) - {*WALLS, "Jumps", "Hamiltonian"}:
        raise ValueError(f"an InitialValueProblem takes no {min(others)}; use Problem")
    lead, point = (2, len(_REACHES), 1, 4), sample(problem, (2, len(_REACHES), 1, 4))
    start = point["x"].new_tensor(tuple(map(float, problem.start())))
    step = 10 * (point["x"] - start) * start.new_tensor(_REACHES).view(-1, 1, 1, 1)
    point["x"] = x = start + step * start.abs().clamp(min=1)
    for wall in (features[kind] for kind in WALLS if kind in features):
        point["x"] = x = x.where(wall.domain(x) > 0, start + 1e-6 * (x - start))  # type: ignore[attr-defined]
    t, u, p = point["t"], point["y"], point["z"]
    _tried(problem, "initial", point, "x", [(*lead, m)])
    rate = _tried(problem, "rate", point, "txyz", [(*lead, m)])
    shapes = [(), (d,), (*lead, 1), (*lead, d), (d, d), (*lead, d, d)]
    given = _tried(problem, "diffusivity", point, "tx", shapes)(t, x)
    value = torch.as_tensor(getattr(given, "value", given), dtype=x.dtype)
    is_matrix = tuple(value.shape) in shapes[-2:]
    diagonal = (value.diagonal(0, -2, -1) if is_matrix else value).expand_as(x)
    near = value.expand(*lead, d, d)[:, 0] if is_matrix else torch.diag_embed(diagonal[:, 0])
    scale = diagonal[:, 0].abs().where(diagonal[:, 0] != 0, 1.0).rsqrt()
    near = ((near + near.mT) / 2 * scale[..., None] * scale[..., None, :]).nan_to_num()
    least = torch.linalg.eigvalsh(near + torch.diag_embed(diagonal[:, 0] == 0)).min()
    if least < -1e-6:
        raise ValueError("diffusivity is negative near the start, so there is no stable solution")

    def differ(a: Tensor, b: Tensor) -> bool:
        return not torch.allclose(a, b, 1e-9, 1e-9 * float(a.nan_to_num().abs().median()), True)

    def reads(axes: tuple[int, ...], at: Tensor) -> bool:
        """Exactly, since a term in the gradient may be small beside the others here."""
        a, b = rate(t, x, u, at), rate(t, x, u, _without(at, axes))
        return not torch.allclose(a, b, 0, 0, equal_nan=True)

    still = (diagonal == 0).flatten(0, -2).any(0).nonzero()[:, 0].tolist()
    carried = tuple(i for i in still if reads((i,), p))
    rest = _without(p, carried)
    reads_z = reads(tuple(range(d)), rest)
    if reads_z and least < 1e-6:
        raise ValueError(
            "rate reads the gradient, and diffusivity vanishes in a direction that is no axis; "
            "turn the coordinates so that it is one"
        )
    if not carried:
        return _Form(is_matrix, reads_z)
    speeds = _speeds(rate, t, x, u, rest, carried)
    if differ(rate(t, x, u, p), rate(t, x, u, rest) + (p * speeds[..., None, :]).sum(-1)):
        raise ValueError(
            f"there is no diffusion along x[{carried[0]}], so rate must be linear in that "
            "derivative, with one speed for all components of u; add a small diffusivity, or "
            "state that part as a Hamiltonian(term, hessian=None)"
        )
    plain = _speeds(rate, t, x, torch.full_like(u, 0.5), 0 * p, carried)
    return _Form(is_matrix, reads_z, carried, differ(speeds, plain))


def _tried(problem: Problem, name: str, point: Point, letters: str, shapes: list[Any]) -> Any:
    """The method `name`, once it is sure that it gives one of `shapes`."""
    written, arguments = getattr(problem, name), [point[letter] for letter in letters]
    function = _explained(problem, name, point, habits_of, written, arguments).around(written)
    value = function(*arguments)
    if (shape := tuple(np.shape(getattr(value, "value", value)))) not in shapes or value is None:
        raise ValueError(
            f"{name} returned shape {shape} for x of shape {tuple(point['x'].shape)}; it must be "
            f"{' or '.join(map(str, dict.fromkeys(shapes)))}"
        )
    return function
