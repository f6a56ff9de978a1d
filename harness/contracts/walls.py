"""The geometry of any signed distance, and how the coefficients are kept inside it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, cast

import torch
from torch import Tensor

from harness.contracts.constant import constant
from harness.contracts.domains import ROUNDING, Ball, Box, Distance

WALLS = ("Boundary", "Reflection")
_MOST_STEPS = 64
"""Of Newton's method. A true distance needs one, and one more for each face of a corner."""
_BLIND_STEPS = 4
"""The steps taken where it would cost a wait to ask whether any point is still outside."""
_REACHES = (0.1, 1e-3, 1e-6, 1.0, 10.0, 1e3)
"""How far from the start a point inside is sought, relative to its size or to 1."""


def distance_of(features: Mapping[str, Any]) -> Distance | None:
    """To the nearest wall of either kind; None if there is none."""
    walls = [features[kind].shape or features[kind].domain for kind in WALLS if kind in features]
    if len(walls) == 2:
        return lambda x: torch.minimum(walls[0](x), walls[1](x))
    return walls[0] if walls else None


def with_normal(distance: Distance, x: Tensor) -> tuple[Tensor, Tensor]:
    """The distance and its gradient, which points inward. Autograd sees neither."""
    if torch._C._are_functorch_transforms_active():
        value, pull = torch.func.vjp(distance, x.detach())[:2]
        return value.detach(), pull(torch.ones_like(value))[0].detach()
    with torch.inference_mode(False), torch.enable_grad():
        x = x.detach().clone().requires_grad_()
        value = distance(x)
        return value.detach(), torch.autograd.grad(value.sum(), x)[0]


def onto_wall(distance: Distance, x: Tensor, steps: int = _BLIND_STEPS) -> Tensor:
    """The nearest point of the wall, from either side, and inside by no more than rounding."""
    for _ in range(steps):
        value, normal = with_normal(distance, x)
        slope = normal.norm(dim=-1, keepdim=True)
        size = (x * normal).abs().sum(-1, keepdim=True) + value.abs()
        margin = ROUNDING * torch.finfo(x.dtype).eps * size
        x = x + ((margin - value) * normal / slope**2).nan_to_num(0, 0, 0)
    return x


def nearest(distance: Distance, x: Tensor, spare: Any = None) -> Tensor:
    """x itself, or the nearest point of the domain; `spare` where Newton's method finds none."""
    if isinstance(distance, Box | Ball):
        return distance.nearest(x)
    outside, steps = distance(x) < 0, _BLIND_STEPS
    if (is_any := _any(outside)) is not None:
        if not is_any:
            return x
        steps = _MOST_STEPS
    for _ in range(steps):
        x, before = onto_wall(distance, x, 1).where(outside, x), x
        outside = distance(x) < 0
        if _any(outside & (x != before)) is False:
            break
    return x if spare is None else constant(x, spare).where(outside, x)


def _any(mask: Tensor) -> bool | None:
    """None where there is no telling: on a GPU without a wait, and under vmap."""
    with suppress(RuntimeError):
        return bool(mask.any()) if mask.device.type == "cpu" else None
    return None


class Interior:
    """The domain of some features. Making it raises `ValueError`, with the fix, if it is none."""

    def __init__(self, features: Mapping[str, Any], start: Tensor) -> None:
        self._distance = cast(Distance, distance_of(features))
        self.reflecting = distance_of({k: v for k, v in features.items() if k == "Reflection"})
        try:
            with_normal(self._distance, start[None])
        except RuntimeError:
            raise ValueError(
                "autograd cannot differentiate domain; give a Box, a Ball, or the signed distance "
                "to the wall, positive inside, in torch's functions"
            ) from None
        noise = torch.randn(16, len(start), generator=torch.Generator().manual_seed(0))
        shifts = torch.cat([reach * start.abs().clamp(min=1) * noise for reach in _REACHES])
        around = nearest(self._distance, start[None]) + shifts
        tried = torch.cat([start[None], 2 * nearest(self._distance, around) - around])
        if not (inside := self._distance(tried)[:, 0] > 0).any():
            raise ValueError(
                "the domain seems empty, since no point was found at which its distance is "
                "positive; it must be positive inside, and negative outside"
            )
        self._point = tried[inside][0].detach().numpy()
        if all(kind in features for kind in WALLS):
            stops, reflects = (features[kind].domain for kind in WALLS)
            # A random point inside lands on a face, and not on an edge, where the two may meet.
            wall = onto_wall(reflects, tried[1:][inside[1:]])
            gaps = (stops(wall).abs() + reflects(wall).abs())[:, 0]
            if (gaps <= 1e-12 * (wall.norm(dim=-1) + self._distance(tried[inside]).max())).any():
                raise ValueError(
                    "the Boundary and the Reflection share a wall, where X cannot both stop and be "
                    "reflected; give each its own walls, and make the other ends of a Box infinite"
                )

    def drawn_in(self, x: Tensor) -> Tensor:
        """Sample points, with those that are not inside moved towards one that is."""
        for _ in range(_MOST_STEPS):
            if (inside := self._distance(x) > 0).all():
                break
            x = x.where(inside, (x + constant(x, self._point)) / 2)
        return x

    def confining(self, function: Callable[..., Any], place: int) -> Callable[..., Any]:
        """`function`, which reads the nearest point of the domain for the argument at `place`."""

        def confined(*arguments: Tensor) -> Any:
            x = arguments[place]
            # Derivatives pass as they are, or a point on the wall would lose that across it.
            x = nearest(self._distance, x.detach(), self._point) + (x - x.detach())
            return function(*arguments[:place], x, *arguments[place + 1 :])

        return confined
