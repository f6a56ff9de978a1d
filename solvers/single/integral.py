"""The integral over the jumps in a residual, such that its square has an unbiased gradient."""

import torch
from torch import Tensor

from harness import Equation, Task
from solvers.single.network import Network
from solvers.toolkit.seeds import apart

NODES = 16
"""Of the rule for one mark. Their error only adds noise, and they cost about half an update."""


def counts(equation: Equation) -> tuple[int, ...]:
    """The nodes of two independent rules, one for the integral and one for its gradient."""
    if not (jumps := equation.features.get("Jumps")):
        return ()
    count = NODES * min(jumps.marks, 2)
    return count, count // 2


def landings(task: Task, t: Tensor, x: Tensor) -> list[Tensor]:
    """For each rule, where the points land, (K, P, B, d), and the weights, (K, P, B, 1)."""
    parts = []
    for count in counts(task.equation):
        jumps = task.equation.features["Jumps"]
        rules = [jumps.rule(rows, count, own.generator) for own, (rows,) in apart(task, x)]
        marks, weights = map(torch.cat, zip(*rules, strict=True))
        parts += [jumps.landed(t, x, marks).movedim(-2, 0), weights.movedim(-2, 0)]
    return parts


def integral(network: Network, t: Tensor, x: Tensor, u: Tensor, *landings: Tensor) -> Tensor:
    """rate (E u(t, land) - u). Its value is that of one rule, and its gradient that of the other.

    With one rule for both, training would also flatten u to lower that rule's variance.
    """
    features = network.equation.features

    def mean(landed: Tensor, weights: Tensor) -> Tensor:
        now = t.expand_as(weights)
        values = network(now, landed)
        if boundary := features.get("Boundary"):
            values = values.where(boundary.domain(landed) >= 0, boundary.value(now, landed))
        return (weights * (values - u)).sum(0)

    with torch.no_grad():
        value = mean(*landings[:2])
    other = mean(*landings[2:])
    return features["Jumps"].rate(t, x) * (value + (other - other.detach()))
