"""The deep BSDE method for coupled equations."""

from dataclasses import dataclass

from torch import Tensor

from harness import Equation, ImplicitNoise, MeanField, Solution, Task
from solvers.deep_bsde import clipped_loss
from solvers.toolkit.batch_mean import over_batch
from solvers.toolkit.layout import dot, join
from solvers.toolkit.normed_nets import NormedModel, train_normed
from solvers.toolkit.paths import State
from solvers.toolkit.stacked import StackedSolver


class CoupledDeepBSDEModel(NormedModel):
    """Y0, Z0 and Z_n = net_n(X_n, Y_n)."""

    def __init__(self, task: Task) -> None:
        super().__init__(task, inputs=task.equation.d + task.equation.m)

    def forward(self, dw: Tensor) -> tuple[State, Tensor]:
        paths, nets = self.paths, self.z_nets.one_by_one()
        x = [paths.start(dw)]
        y, z = [self.first_y(x[0])], [self.first_z(x[0])]
        for n, (t, dw_n) in enumerate(paths.each_step(dw)):
            if n > 0:
                z.append(self.later_z(nets[n - 1](join([self.scaling.inputs(x[n]), y[n]], -1))))
            self.take(n, x[n], y[n], z[n])
            x.append(paths.x_step(t, x[n], y[n], z[n], dw_n))
            y.append(paths.y_step(y[n], t, x[n], z[n], dot(z[n], dw_n)))
        self.take(len(dw), x[-1], y[-1], z[-1])
        mismatch = self.terminal_mismatch(x[-1], y[-1])
        return State(x[-1], y[-1], z[-1]), clipped_loss(mismatch, self.scaling)


@dataclass(frozen=True)
class CoupledDeepBSDE(StackedSolver):
    """Steps X and Y together, with gradients through X, to match g at T."""

    name = "coupled_deep_bsde"
    handles = (MeanField, ImplicitNoise)
    stacks_seeds = True
    citation = (
        "J. Han, J. Long, Convergence of the deep BSDE method for coupled FBSDEs, Probability, "
        "Uncertainty and Quantitative Risk 5 (2020)"
    )
    products = 18
    learns_z = True

    def skip(self, equation: Equation) -> str | None:
        return None if equation.coupled else "on a decoupled problem the method is deep_bsde"

    def solve(self, task: Task) -> Solution:
        return train_normed(CoupledDeepBSDEModel(over_batch(task)))
