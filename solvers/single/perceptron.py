"""A plain network, one for each start point."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from harness import Task
from solvers.toolkit.seeds import normal

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sine": torch.sin,
    "tanh": torch.tanh,
    "elu": nn.functional.elu,
}


class Layers(NamedTuple):
    """The hidden layers of a network."""

    depth: int
    activation: Literal["sine", "tanh", "elu"]
    input_size: float
    """The size of x, and of g, as the first layer reads them."""


SHARED = Layers(2, "sine", 0.2)
"""Inputs of this size start it nearly linear."""


class Perceptron(nn.Module):
    """Hidden layers of the budget's width. The last layer starts at 0.

    The weights have size 1, and a layer divides by the root of its number of inputs, so that one
    learning rate suits every width. The first layer leaves that to whoever scales the inputs.
    """

    def __init__(self, task: Task, inputs: int, outputs: int, hidden: Layers = SHARED) -> None:
        super().__init__()
        width, points = task.budget.width, len(task.x0)
        self.activation = hidden.activation
        gains = (1.0, *[1 / math.sqrt(width)] * hidden.depth)
        weights, biases = [], []
        for fan_in, fan_out in pairwise((inputs, *[width] * hidden.depth, outputs)):
            drawn = normal(task, points, fan_in + 1, fan_out)
            weights.append(drawn[:, 1:].clone())
            biases.append(drawn[:, :1].clone())
        weights[-1].zero_()
        biases[-1].zero_()
        self.weights, self.biases = nn.ParameterList(weights), nn.ParameterList(biases)
        # Indexing a ParameterList costs more than a small layer does.
        self.layers = tuple(zip(self.weights, self.biases, gains, strict=True))

    def forward(self, inputs: Tensor) -> Tensor:
        """From (..., P, B, inputs) to (..., P, B, outputs)."""
        h, activate = _fold(inputs), ACTIVATIONS[self.activation]
        for i, (weight, bias, gain) in enumerate(self.layers):
            h = bias.baddbmm(activate(h) if i else h, weight, alpha=gain)
        return _unfold(h, inputs)

    def curvature(self, inputs: Tensor, directions: Tensor) -> Tensor:
        """The mean second derivative at `inputs`, (P, B, k), along `directions`, (V, P, B, k).

        Taylor mode: each direction costs one forward pass, and their second-order terms share one.
        """
        (weight, bias, _), *hidden, (last, _, last_gain) = self.layers
        a, da = bias.baddbmm(inputs, weight), _unfold(_fold(directions) @ weight, directions)
        h, slope, bend = self._expansion(a)
        ddh = bend * (da * da).mean(0)
        for weight, bias, gain in hidden:
            da = _unfold(_fold(slope * gain * da) @ weight, directions)
            h, slope, bend = self._expansion(bias.baddbmm(h, weight, alpha=gain))
            ddh = slope * (ddh @ weight * gain) + bend * (da * da).mean(0)
        return ddh @ last * last_gain

    def hessian(self, inputs: Tensor, tangents: Tensor, full: bool) -> Tensor:
        """Of one output: (P, B, d, d), or its diagonal at a cost that is linear in d.

        `tangents`, (P, B, d, width), is the derivative J of the first layer's sums. Each layer adds
        J diag(c) J', where c is the second derivative of its units times the output's by them.
        """
        *hidden, (last, _, last_gain) = self.layers
        h, passed = inputs, list[tuple[Tensor, ...]]()
        for weight, bias, gain in hidden:
            if passed:
                tangents = tangents * (gain * passed[-1][1])[:, :, None]
                tangents = tangents.flatten(1, 2).bmm(weight).unflatten(1, tangents.shape[1:3])
            h, slope, bend = self._expansion(bias.baddbmm(h, weight, alpha=gain))
            passed.append((tangents, slope, bend))
        by_units, total = last.mT * last_gain, inputs.new_zeros(())
        for (tangents, slope, bend), (weight, _, gain) in zip(
            passed[::-1], hidden[::-1], strict=True
        ):
            weighted = tangents * (by_units * bend)[:, :, None]
            total = total + (weighted @ tangents.mT if full else (weighted * tangents).sum(-1))
            by_units = (by_units * slope) @ weight.mT * gain
        return total

    def _expansion(self, a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The activation and its first two derivatives."""
        h = ACTIVATIONS[self.activation](a)
        if self.activation == "sine":
            return h, a.cos(), -h
        if self.activation == "tanh":
            return h, (slope := 1 - h * h), -2 * h * slope
        return h, (h + 1).clamp(max=1), (h + 1) * (a < 0)


def _fold(x: Tensor) -> Tensor:
    """(..., P, B, k) as one matrix for each point."""
    return x if x.ndim == 3 else x.movedim(-3, 0).flatten(1, -2)


def _unfold(x: Tensor, like: Tensor) -> Tensor:
    if like.ndim == 3:
        return x
    return x.unflatten(1, (*like.shape[:-3], like.shape[-2])).movedim(0, -3)
