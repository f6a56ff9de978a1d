"""Problems that read the Hessian: the suite `fully_nonlinear`."""

from harness import Problem
from problems.fully_nonlinear.abs_hessian import AbsHessian
from problems.fully_nonlinear.outperformer_spread import OutperformerSpread
from problems.fully_nonlinear.scott_portfolio import ScottPortfolio
from problems.fully_nonlinear.uncertain_spread import UncertainSpread

PROBLEMS: list[type[Problem]] = [UncertainSpread, OutperformerSpread, ScottPortfolio, AbsHessian]
