"""Problems in which X jumps: the suite `jumps`."""

from harness import Problem
from problems.jumps.jump_basket import JumpBasket
from problems.jumps.merton_call import MertonCall
from problems.jumps.merton_coupled import MertonCoupled
from problems.jumps.merton_put import MertonPut

PROBLEMS: list[type[Problem]] = [MertonCall, MertonPut, MertonCoupled, JumpBasket]
