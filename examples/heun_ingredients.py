"""`truncated_heun` less one ingredient at a time, to show what each of them buys.

It builds on the solvers' inner parts, which may change from one release to the next.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from harness import Budget, Equation
from solvers.heun.paths import Backward, HeunPaths
from solvers.truncated_heun import TruncatedHeun


class EulerPaths(HeunPaths):
    def x_trapezoid(
        self, t: Tensor, x: Tensor, dw: Tensor, here: Backward, there: Backward
    ) -> Tensor:
        return self.x_step(t, x, *here, dw) - x

    def y_trapezoid(
        self, y: Tensor, t: Tensor, x: Tensor, next_x: Tensor, z: Tensor, z_dw: Tensor
    ) -> Tensor:
        return self.y_step(y, t, x, z, z_dw)


@dataclass(frozen=True)
class NoHeunStep(TruncatedHeun):
    name = "no_heun_step"
    scheme = EulerPaths


@dataclass(frozen=True)
class NoCorrection(TruncatedHeun):
    name = "no_correction"
    corrected = False


@dataclass(frozen=True)
class NoTerminalTerm(TruncatedHeun):
    name = "no_g_term"
    from_terminal = False


@dataclass(frozen=True)
class NoAntithetic(TruncatedHeun):
    name = "no_antithetic"
    antithetic = False


@dataclass(frozen=True)
class NoEstimate(TruncatedHeun):
    name = "no_estimate"

    def derive(self, equation: Equation, budget: Budget) -> Budget:
        return replace(super().derive(equation, budget), y0=budget.y0)


@dataclass(frozen=True)
class FullWidth(TruncatedHeun):
    name = "full_width"

    def derive(self, equation: Equation, budget: Budget) -> Budget:
        return replace(super().derive(equation, budget), width=budget.width)
