"""The entry point that offers the built-in solvers."""

from harness import Solver, hookimpl
from solvers import classical, stopping
from solvers.ablations import NoAveraging, NoPathwise, NoStopGradient, ZNet
from solvers.coupled_deep_bsde import CoupledDeepBSDE
from solvers.dbdp import DBDP1, DBDP2
from solvers.deep_2bsde import Deep2BSDE
from solvers.deep_bsde import DeepBSDE
from solvers.deep_picard import DeepPicard
from solvers.deep_splitting import DeepSplitting
from solvers.diffusion_loss import DiffusionLoss
from solvers.fbsnn import FBSNN
from solvers.gauss_newton import GaussNewton
from solvers.ji2 import Ji2
from solvers.ji3 import Ji3
from solvers.mlp import MultilevelPicard
from solvers.multi_fbsde import MultiFBSDE
from solvers.natural_gradient import NaturalGradient
from solvers.pinn import PINN
from solvers.truncated import Truncated
from solvers.truncated_heun import TruncatedHeun
from solvers.unem_bsde import UnEMBSDE

RIVALS = (
    *(MultilevelPicard, DeepSplitting, FBSNN, UnEMBSDE, PINN, NaturalGradient, DiffusionLoss),
    *(DeepPicard, MultiFBSDE),
)


@hookimpl
def fbsde_solvers() -> list[type[Solver]]:
    """The baselines, the paper's method and its ablations, its rivals, and our own."""
    baselines: list[type[Solver]] = [DeepBSDE, CoupledDeepBSDE, Ji2, Ji3, DBDP1, DBDP2]
    paper: list[type[Solver]] = [Truncated, NoStopGradient, NoAveraging, NoPathwise, ZNet]
    others = [*RIVALS, Deep2BSDE, *stopping.SOLVERS, *classical.SOLVERS]
    return [*baselines, *paper, *others, TruncatedHeun, GaussNewton]
