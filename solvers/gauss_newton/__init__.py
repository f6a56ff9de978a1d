"""A small network fitted to the PDE by Gauss-Newton steps. See docs/reference/gauss-newton.md."""

from solvers.gauss_newton.solver import GaussNewton

__all__ = ["GaussNewton"]
