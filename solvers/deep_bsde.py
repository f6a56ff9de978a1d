"""The deep BSDE method."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from harness import Boundary, Equation, MeanField, Reflection, Solution, Task
from solvers.toolkit import stopped
from solvers.toolkit.batch_mean import over_batch
from solvers.toolkit.layout import dot
from solvers.toolkit.model import in_time
from solvers.toolkit.normed_nets import NormedModel, train_normed
from solvers.toolkit.paths import State
from solvers.toolkit.pilot import Scaling
from solvers.toolkit.stacked import NEEDS_DECOUPLED, StackedSolver

CLIP = 50.0


def clipped_loss(mismatch: Tensor, scaling: Scaling | None = None) -> Tensor:
    """The mean squared mismatch of each point, continued linearly past `CLIP`.

    A clip that ordinary paths reach would pull Y0 from the mean of a skewed payoff to its median.
    So where the outputs are scaled, it grows with the spread of Y.
    """
    size = mismatch.abs()
    clip = CLIP * scaling.dy(size.new_ones(())).clamp(min=1) if scaling else CLIP
    return torch.where(size < clip, size.square(), 2 * clip * size - clip**2).sum((0, 3)).mean(1)


class DeepBSDEModel(NormedModel):
    """Y0, Z0 and Z_n = net_n(X_n)."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, inputs=task.equation.d)

    def forward(self, dw: Tensor) -> tuple[State, Tensor]:
        x = self.paths.x_path(dw)
        z = self.z_path(x)
        y = self.paths.y_path(self.first_y(x[:1]), x, z, dot(z, dw))
        return State(x, y, z), clipped_loss(self.terminal_mismatch(x, y), self.scaling)

    def functions(self, x: Tensor) -> dict[str, Any]:
        return in_time(self.paths, z=self.frozen_z(x))


@dataclass(frozen=True)
class DeepBSDE(StackedSolver):
    """Shoots Y forward from a trainable Y0 with a network for Z at each step, to match g at T."""

    name = "deep_bsde"
    handles = (MeanField, Boundary, Reflection)
    stacks_seeds = True
    citation = (
        "J. Han, A. Jentzen, W. E, Solving high-dimensional partial differential equations using "
        "deep learning, PNAS 115 (2018)"
    )
    learns_z = True

    def skip(self, equation: Equation) -> str | None:
        return NEEDS_DECOUPLED if equation.coupled else stopped.skip(equation)

    def solve(self, task: Task) -> Solution:
        return train_normed(DeepBSDEModel(over_batch(task)))
