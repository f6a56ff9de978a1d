"""The entry point that offers the built-in problems and studies."""

from pathlib import Path

from harness import Problem, hookimpl
from problems import coupled, domains, fully_nonlinear, jumps, stopping
from problems.allen_cahn_2d import AllenCahnTorus
from problems.allen_cahn_100d import AllenCahn
from problems.allen_cahn_han_100d import AllenCahnHan
from problems.allen_cahn_log_100d import AllenCahnLog
from problems.allen_cahn_max import AllenCahnMax
from problems.american_put import AmericanPut
from problems.bender_zhang import BenderZhang
from problems.black_scholes_barenblatt_100d import BlackScholesBarenblatt
from problems.burgers_1d import Burgers
from problems.burgers_100d import HeterogeneousBurgers
from problems.gene_flow_2d import GeneFlow
from problems.geometric_basket import GeometricBasket
from problems.heston_call import HestonCall
from problems.hjb_100d import HamiltonJacobiBellman
from problems.hjb_chain import HjbChain
from problems.hjb_mixture import HjbMixture
from problems.hjb_quadratic import HjbQuadratic
from problems.hure_pham_warin import HurePhamWarin
from problems.hure_pham_warin_unbounded import HurePhamWarinUnbounded
from problems.keller_segel_2d import KellerSegel
from problems.lq_control import LinearQuadratic
from problems.max_call import MaxCall
from problems.sine_z_coupled import SineZCoupled
from problems.two_body import TwoBody
from problems.two_body_coupled import TwoBodyCoupled


@hookimpl
def fbsde_problems() -> list[type[Problem]]:
    """The paper's examples in its order, then those from the wider literature."""
    return [
        Burgers,
        HeterogeneousBurgers,
        AllenCahnTorus,
        AllenCahn,
        AllenCahnLog,
        GeneFlow,
        KellerSegel,
        HamiltonJacobiBellman,
        AllenCahnHan,
        BlackScholesBarenblatt,
        BenderZhang,
        SineZCoupled,
        HurePhamWarin,
        LinearQuadratic,
        HjbQuadratic,
        HjbMixture,
        TwoBody,
        TwoBodyCoupled,
        HurePhamWarinUnbounded,
        GeometricBasket,
        AllenCahnMax,
        HestonCall,
        AmericanPut,
        HjbChain,
        MaxCall,
        *coupled.PROBLEMS,
        *stopping.PROBLEMS,
        *domains.PROBLEMS,
        *jumps.PROBLEMS,
        *fully_nonlinear.PROBLEMS,
    ]


@hookimpl
def fbsde_studies() -> list[Path]:
    """The studies that reproduce the paper."""
    return sorted((Path(__file__).parent / "studies").glob("*.toml"))


@hookimpl
def fbsde_suites() -> list[Path]:
    """The suites of the leaderboard."""
    return sorted((Path(__file__).parent / "suites").glob("*.toml"))
