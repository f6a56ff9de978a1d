"""The public interface of fbsde-bench: the names in `__all__`, and nothing in the submodules.

Names load on first use, so that `bench --help` and the reports never import torch.
"""

import ast
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from harness.answer.result import Result as Result
    from harness.api import load as load
    from harness.api import load_result as load_result
    from harness.api import run as run
    from harness.api import solve as solve
    from harness.check.problem import check_problem as check_problem
    from harness.check.solver import check_solver as check_solver
    from harness.contracts.budget import Budget as Budget
    from harness.contracts.constant import constant as constant
    from harness.contracts.diffusion import Diagonal as Diagonal
    from harness.contracts.diffusion import Diffusion as Diffusion
    from harness.contracts.diffusion import Full as Full
    from harness.contracts.diffusion import Scalar as Scalar
    from harness.contracts.domains import Ball as Ball
    from harness.contracts.domains import Box as Box
    from harness.contracts.equation import Equation as Equation
    from harness.contracts.features import Boundary as Boundary
    from harness.contracts.features import ImplicitNoise as ImplicitNoise
    from harness.contracts.features import MeanField as MeanField
    from harness.contracts.features import Obstacle as Obstacle
    from harness.contracts.features import Reflection as Reflection
    from harness.contracts.features import Stationary as Stationary
    from harness.contracts.hamiltonian import Hamiltonian as Hamiltonian
    from harness.contracts.hooks import hookimpl as hookimpl
    from harness.contracts.initial_value import InitialValueProblem as InitialValueProblem
    from harness.contracts.jumps import Jumps as Jumps
    from harness.contracts.problem import Grid as Grid
    from harness.contracts.problem import Problem as Problem
    from harness.contracts.problem import Reference as Reference
    from harness.contracts.solver import Solution as Solution
    from harness.contracts.solver import Solver as Solver
    from harness.contracts.solver import Task as Task
    from harness.errors import RequestError as RequestError

# The imports above are the one list of public names.
_HOMES = {
    alias.name: node.module
    for node in ast.walk(ast.parse(Path(__file__).read_bytes()))
    if isinstance(node, ast.ImportFrom) and str(node.module).startswith("harness.")
    for alias in node.names
}
__all__ = sorted(_HOMES)


def __dir__() -> list[str]:
    return __all__


if not TYPE_CHECKING:  # Hidden from type checkers, so that they still flag a misspelt name.

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'harness' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)
