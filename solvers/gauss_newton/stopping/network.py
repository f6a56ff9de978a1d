"""A small network for the value of holding on, and its fit by Levenberg-Marquardt steps."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import silu

FIRST_DAMPING, LEAST_DAMPING = 1e-3, 1e-12  # Of the diagonal of the Gram matrix.
LEAST_SCALE = 1e-3  # Of its mean, added to that diagonal, so that an idle weight is damped too.
PROBE = 0.1  # The share of a step at which the curvature along it is measured.
RELAXATION, CAUTION, TRIALS = 3.0, 3.0, 8  # Factors on the damping after a success and a failure.
STALLED = 0.9995  # A step that leaves this share of the loss is the last.
SHARPEST = 12.0  # Of the first units on one input: just before T, the value has nearly a kink.
BRISK = 0.8  # And one that leaves less than this is followed by another.
LARGE = 250  # From so many weights on the Gram matrix is the main cost, and is formed in float32.


class Network(NamedTuple):
    """centre + unit · growth · N(inputs), and at least `floor`.

    N has two hidden layers, and its last layer reads the inputs too.
    """

    widths: tuple[int, int, int]
    weights: Tensor
    centre: float = 0.0
    unit: float = 0.0
    floor: float = -math.inf
    damping: float = FIRST_DAMPING

    def value(self, inputs: Tensor, growth: Tensor) -> Tensor:
        """(n, 1)."""
        return (self.centre + self.unit * growth * self.output(inputs)).clamp(min=self.floor)

    def layers(self) -> list[Tensor]:
        """The matrix and the biases of each hidden layer, and the three parts of the last."""
        k, first, second = self.widths
        shapes = [(k, first), (1, first), (first, second), (1, second), (second, 1), (k, 1), (1, 1)]
        parts = self.weights.split([a * b for a, b in shapes])
        return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]

    def output(self, inputs: Tensor) -> Tensor:
        """N."""
        w1, b1, w2, b2, w3, direct, b3 = self.layers()
        hidden = silu(b2.addmm(silu(b1.addmm(inputs, w1)), w2))
        return b3.addmm(hidden, w3).addmm(inputs, direct)

    def jacobian(self, inputs: Tensor, factor: Tensor) -> Tensor:
        """Of `factor` N by the weights, (n, weights), in the dtype of both arguments."""
        w1, b1, w2, b2, w3, _, _ = (layer.to(inputs.dtype) for layer in self.layers())
        first, first_slope = _with_slope(b1.addmm(inputs, w1))
        second, second_slope = _with_slope(b2.addmm(first, w2))
        by_second = second_slope * w3.T * factor
        by_first = first_slope * (by_second @ w2.T)
        parts = [(inputs[:, :, None] * by_first[:, None]).flatten(1), by_first]
        parts += [(first[:, :, None] * by_second[:, None]).flatten(1), by_second]
        return torch.cat([*parts, factor * second, factor * inputs, factor], 1)


def _with_slope(a: Tensor) -> tuple[Tensor, Tensor]:
    gate = a.clamp(min=-20).sigmoid()  # Below that, products would be subnormal numbers, and slow.
    return a * gate, gate * (1 + a * (1 - gate))


def random_network(k: int, units: int, like: Tensor, generator: torch.Generator) -> Network:
    """For k inputs. Few inputs need few units."""
    first = min(units, 8 + 4 * k)
    second = max(3, first // 2)
    count = (k + 1) * first + (first + 2) * second + k + 1
    network = Network((k, first, second), like.new_empty(count).normal_(generator=generator))
    w1, b1, w2, b2, *last = network.layers()
    sharpness = (1 + SHARPEST / k) ** (torch.arange(first, device=like.device) / first)
    for layer, factor in ((w1, k**-0.5 * sharpness), (b1, sharpness), (b2, 0.5)):
        layer *= factor
    w2 /= math.sqrt(first) * sharpness[:, None]
    for layer in last:
        layer.zero_()
    return network


def fitted(
    network: Network,
    inputs: Tensor,
    growth: Tensor,
    targets: Tensor,
    factor: Tensor,
    floor: float,
    limits: tuple[int, int],
) -> tuple[Network, int]:
    """After some steps from `network`, and how many. Each residual counts with its `factor`.

    It goes beyond the first of the `limits`, up to the second, while the loss falls fast.
    """
    centre = float(targets.median())
    unit = float(((targets - centre) / growth).square().mean().sqrt())
    if not unit > 1e-13 * abs(centre):
        return network._replace(centre=centre, unit=0.0, floor=floor), 0
    before, targets = network, (targets - centre) / (unit * growth)
    network = before._replace(weights=before.weights.clone(), centre=centre, unit=unit, floor=floor)
    *_, w3, direct, b3 = network.layers()
    for layer in (w3, direct, b3):
        layer *= before.unit / unit
    b3 += (targets - network.output(inputs)).mean()

    dtype = torch.float32 if len(network.weights) > LARGE else torch.float64
    targets, steps = factor * targets, 0

    def output(network: Network) -> Tensor:
        return factor * network.output(inputs)

    miss = targets - output(network)
    # The next date's damping will do, unless the value has changed much since, as at a date.
    damping = min(FIRST_DAMPING, max(before.damping, FIRST_DAMPING * float(miss.square().mean())))
    while steps < limits[1]:
        jacobian = network.jacobian(inputs.to(dtype), factor.to(dtype))
        loss, steps = miss.square().sum(), steps + 1
        gram = _gram(jacobian).double()
        scales = (gram.diagonal() + LEAST_SCALE * gram.diagonal().mean()).diag()
        for failures in range(TRIALS):
            root, failed = torch.linalg.cholesky_ex(gram + damping * scales)
            if not failed:
                trial = _accelerated(network, output, targets - miss, miss, jacobian, root)
                if (left := targets - output(trial)).square().sum() < loss:
                    network, miss, damping = trial, left, max(LEAST_DAMPING, damping / RELAXATION)
                    break
            damping *= CAUTION ** (1 + failures // 2)
        if miss.square().sum() > (STALLED if steps < limits[0] else BRISK) * loss:
            break
    return network._replace(damping=damping), steps


def _accelerated(
    network: Network,
    output: Callable[[Network], Tensor],
    here: Tensor,
    miss: Tensor,
    jacobian: Tensor,
    root: Tensor,
) -> Network:
    """After a step with the geodesic acceleration of Transtrum and Sethna (2012)."""

    def solved(residual: Tensor) -> Tensor:
        return (jacobian.T @ residual.to(jacobian.dtype)).double().cholesky_solve(root)[:, 0]

    def moved(step: Tensor) -> Network:
        return network._replace(weights=network.weights + step)

    velocity = solved(miss)
    bend = output(moved(PROBE * velocity)) + output(moved(-PROBE * velocity))
    return moved(velocity - solved(bend - 2 * here) / (2 * PROBE**2))


def _gram(jacobian: Tensor) -> Tensor:
    """The lower triangle of J'J, which is all that a Cholesky factor reads."""
    count = jacobian.shape[1]
    gram, size = jacobian.new_zeros(count, count), max(LARGE // 2, -(-count // 4))
    for end in range(size, count + size, size):
        gram[end - size : end, :end] = jacobian[:, end - size : end].T @ jacobian[:, :end]
    return gram
