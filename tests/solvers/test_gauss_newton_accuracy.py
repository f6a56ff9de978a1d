"""Whole solves of gauss_newton: its digits, its estimate and its warnings."""

import re

import pytest

from tests.benchmarks.gauss_newton import PROBLEMS, points_and_truth
from tests.benchmarks.honesty import outcome
from tests.drawn import KINDS, draw
from tests.ordinary import RIGHT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("sine_z_coupled", 4e-7),
        ("bender_zhang", 5e-7),
        ("hjb_100d", 1e-6),
        ("hure_pham_warin", 2e-6),
        ("black_scholes_barenblatt_100d", 3e-6),
        ("allen_cahn_log_100d", 3e-6),
        ("heston_call", 4e-4),
        ("fisher_wave", 2e-6),
        ("burgers_pair", 3e-7),
        ("square_root_bond", 4e-6),
        ("near_blow_up", 4e-5),
    ],
)
def test_it_loses_no_digit_at_the_default_effort(name, bound):
    """Each bound is under ten times the error that tests/benchmarks/gauss_newton.py measures."""
    found = outcome(PROBLEMS[name], points_and_truth(name)[1][0])
    assert found.error < min(bound, 3 * found.estimate)
    assert found.estimate < 10 * bound
    assert not found.warnings


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bound"),
    [
        ("bistable_3d", 1e-3),
        ("small_seed", 1e-3),
        ("invasion", 1e-3),
        ("oscillator", 1e-3),
        ("two_media", 1e-3),
        ("long_call", 1e-3),
        ("earnings", 5e-3),
        ("snap", 1e-3),
        ("root_bond", 2e-3),
        ("still_asian", 2e-3),
        ("spring", 1e-3),
    ],
)
def test_ordinary_equations_at_a_tenth_of_the_effort(name, bound):
    found = outcome(*RIGHT[name], effort=0.1)
    # The right values have seven digits.
    assert found.error < min(bound, 5 * found.estimate + 1e-6)
    assert not found.warnings


@pytest.mark.slow
def test_a_sharp_source_at_the_default_effort():
    found = outcome(*RIGHT["laser"])
    assert found.error < min(1e-3, 5 * found.estimate)
    assert not found.warnings


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("frozen", "Boundary"),
        ("windows", "Obstacle"),
        ("laminate", "layers about 0.05 apart"),
        ("kinetics", "stiff.*finite differences"),
        ("bubble", "several solutions"),
    ],
)
def test_what_it_cannot_solve_gets_a_warning_with_the_cause(name, cause):
    found = outcome(*RIGHT[name], effort=0.002)
    assert re.search(cause, found.warnings)
    assert "effort" not in found.warnings


@pytest.mark.parametrize("kind", KINDS)
def test_a_drawn_equation_is_within_five_estimates_or_warned_of(kind):
    found = [outcome(*draw(seed, kind)[1:], effort=0.01) for seed in (500, 501)]
    assert "wrong in silence" not in [each.verdict for each in found]
    assert min(each.error for each in found) < 0.1
