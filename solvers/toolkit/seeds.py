"""Seeds side by side on the axis of start points, each as it would be alone.

All random numbers come from here, and so does every choice that rests on them.
"""

from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

from torch import Generator, Tensor

from harness import Task

T = TypeVar("T")


class DisagreementError(Exception):
    """The seeds need different methods. The harness then trains them one by one."""


def normal(task: Task, *shape: int, spread: float = 1.0, idle: Container[int] = ()) -> Tensor:
    """Normal numbers, with the start points on axis -3. The rows of `idle` seeds are not drawn."""
    return _drawn(task, shape, -3, lambda own, g: own.normal_(0, spread, generator=g), idle)


def uniform(task: Task, *shape: int, low: float = 0.0, high: float = 1.0, axis: int = -3) -> Tensor:
    """Uniform numbers in [low, high), with the start points on `axis`."""
    return _drawn(task, shape, axis, lambda own, g: own.uniform_(low, high, generator=g))


def _drawn(
    task: Task,
    shape: Sequence[int],
    axis: int,
    fill: Callable[[Tensor, Generator], Tensor],
    idle: Container[int] = (),
) -> Tensor:
    generators = task.generators
    if len(generators) == 1:
        return fill(task.x0.new_empty(shape), task.generator)
    # The numbers that a generator gives depend on the shape and the strides that it fills.
    own, axis = list(shape), axis % len(shape)
    own[axis] //= len(generators)
    blocks = task.x0.new_empty((len(generators), *own))
    for seed, (block, generator) in enumerate(zip(blocks, generators, strict=True)):
        if seed not in idle:
            fill(block, generator)
    return blocks.movedim(0, axis).contiguous().view(*shape)


def apart(task: Task, *tensors: Tensor) -> Iterator[tuple[Task, list[Tensor]]]:
    """Each seed's own task and its rows of the `tensors`, whose start points are on axis -3.

    It serves where the count of the numbers that are drawn is itself random.
    """
    parts = [tensor.chunk(len(task.generators), -3) for tensor in tensors]
    for seed, generator in enumerate(task.generators):
        yield replace(task, generator=generator, _companions=()), [part[seed] for part in parts]


def by_seed(task: Task, figures: Tensor) -> Tensor:
    """Figures of the start points, (P, ...), with a row for each seed."""
    return figures.reshape(len(task.generators), -1)


def each(values: list[T]) -> T | list[T]:
    """A value for each seed, as a `Solution` takes them."""
    return values[0] if len(values) == 1 else values


def at_any_point(task: Task, holds: Tensor, what: str) -> bool:
    """Whether `what` holds, (P, ...), at any point of a seed. All seeds must give one answer."""
    answers = set(by_seed(task, holds).any(1).tolist())
    if len(answers) > 1:
        raise DisagreementError(f"its seeds disagree on whether {what}")
    return answers.pop()
