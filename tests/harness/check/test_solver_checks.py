"""Each check of a solver passes a sound one, and catches one that is wrong in its way."""

import random
import re
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from harness import Full, Scalar, Solution, Solver, check_solver
from harness.check import known
from harness.check.finding import Fault
from harness.check.solver import accuracy, claims_of, examine_solver
from harness.plugins import registry

EXAMPLES = Path(__file__).parents[3] / "examples"
PLUGINS = registry.load([EXAMPLES / "my_solver.py", EXAMPLES / "fbsde-lsmc/fbsde_lsmc/lsmc.py"])
LSMC, SHOOTING = PLUGINS.solver("lsmc"), PLUGINS.solver("shooting")
FEW = (known.OneDimension(), known.VectorY(), known.CoupledSystem())


def spoilt(base=LSMC, before=lambda task: task, after=lambda solution: solution):
    class Spoilt(base):
        def solve(self, task):
            return after(super().solve(before(task)))

    return Spoilt()


def on_budget(**changes):
    return lambda task: replace(task, budget=replace(task.budget, **changes))


def reporting_nothing(before, base=SHOOTING):
    def quietly(task):
        return replace(before(task), progress=lambda *args, **named: None)

    return spoilt(base, quietly, lambda solution: replace(solution, updates=0))


def drawing_from(source):
    return spoilt(before=lambda task: replace(task, rng=np.random.default_rng(source())))


def first_failure(solver, problems=known.KNOWN):
    return next(finding for finding in examine_solver(solver, problems) if finding.failed)


class Averaging(Solver):
    """Iterates with no optimiser, and reports one update."""

    name = "averaging"

    def solve(self, task):
        eq, budget, total = task.equation.numpy(), task.budget, 0.0
        for _ in range(budget.updates * budget.steps):
            x = task.rng.normal(size=(budget.batch, eq.d))
            total += eq.driver(0.0, x, 0.0, 0.0).mean(0)
        return Solution(total, updates=1)


class MonteCarlo(Solver):
    """It has no network and no updates, and reads nothing of the budget."""

    name = "monte_carlo"

    def skip(self, equation):
        return "it needs constant coefficients" if any(equation.reads.values()) else None

    def paths(self, budget):
        return 4000

    def solve(self, task):
        eq, x0 = task.equation.numpy(), np.tile(task.x0.tolist(), (self.paths(task.budget), 1))
        x = (
            x0
            + eq.drift(0, x0) * eq.T
            + eq.noise(0, x0, 0, task.rng.normal(0, eq.T**0.5, x0.shape))
        )
        return Solution((eq.terminal(x) + eq.T * eq.driver(0, x, 0, 0)).mean(0))


class Ruled(MonteCarlo):
    def settings_for(self, equation, budget, effort):
        return {"batch": round(50 * effort * budget.batch)}

    def paths(self, budget):
        return budget.batch


def giving(**members):
    return spoilt(Ruled, after=lambda solution: replace(solution, **members))


class Flat(Solver):
    """Takes P start points, and answers with (P * m,)."""

    name = "flat"
    stacked = True

    def solve(self, task):
        return Solution(task.equation.terminal(task.x0).flatten())


def two_steps_at_least(task):
    task.progress(1 / (task.budget.steps - 1), 0, None)
    return task


def reporting_too_many(task):
    task.progress(0.0, 1000, None)
    return task


MISTAKES = {
    "a number for Y0": ("shapes", "y0 has shape ()", spoilt(after=lambda s: Solution(s.y0[0]))),
    "one component of Y0": ("shapes", "m > 1", spoilt(after=lambda s: Solution(s.y0[:1]))),
    "Z0 transposed": ("shapes", "z0 has shape", spoilt(after=lambda s: replace(s, z0=s.z0.T))),
    "a squeezed Z0": (
        *("shapes", "d = 1"),
        spoilt(after=lambda s: replace(s, z0=s.z0[:, 0] if s.z0.size == 1 else s.z0)),
    ),
    "no Solution": ("shapes", "return a Solution", spoilt(after=lambda s: s.y0)),
    "a call of exit": ("shapes", "SystemExit", spoilt(before=lambda task: sys.exit(0))),
    "no axis of start points": ("shapes", "y0 has shape", Flat()),
    "float32 only": (
        *("shapes", "in float64"),
        spoilt(before=lambda task: replace(task, x0=task.x0 @ torch.eye(task.equation.d))),
    ),
    "a division by steps - 1": (
        *("one step", "test_solver_checks.py, line"),
        spoilt(before=two_steps_at_least),
    ),
    "an unseeded generator": ("seed", "two answers", drawing_from(lambda: None)),
    "NumPy's global generator": ("seed", "global", drawing_from(lambda: np.random.randint(9**9))),
    "Python's global generator": ("seed", "global", drawing_from(lambda: random.getrandbits(30))),
    "torch's global generator": (
        *("seed", "global"),
        spoilt(SHOOTING, lambda task: replace(task, generator=None)),
    ),
    "too many updates in the solution": (
        *("budget", "reports 17 updates"),
        spoilt(after=lambda solution: replace(solution, updates=17)),
    ),
    "too many updates in progress": ("budget", "reports 1000", spoilt(before=reporting_too_many)),
    "unreported steps of an optimiser": (
        *("budget", "optimiser makes 9 steps"),
        reporting_nothing(on_budget(updates=9)),
    ),
    "unreported steps of its own Adam": (
        *("budget", "optimiser makes"),
        reporting_nothing(on_budget(updates=12), PLUGINS.solver("truncated")),
    ),
    "unreported iterations": (
        *("budget", "calls the driver"),
        spoilt(Averaging, on_budget(updates=100)),
    ),
    "time steps of its own": ("budget", "calls the driver", spoilt(Averaging, on_budget(steps=50))),
    "a batch of its own": ("budget", "as many points", spoilt(Averaging, on_budget(batch=256))),
    "u with no last axis": ("shapes", "u has shape", giving(u=lambda t, x: x.sum(-1))),
    "z with no axis of m": ("shapes", "z has shape", giving(z=lambda t, x: x)),
    "step numbers for times": ("shapes", "`times` must be", giving(times=[0, 1, 2])),
    "an error for each path": ("shapes", "error has shape", giving(error=np.ones(9))),
    "u backwards in time": (
        *("accuracy", "u has"),
        giving(u=lambda t, x: x.square() + 2 * t),
    ),
    "effort that is not spent": ("effort", "no more work", spoilt(Ruled, on_budget(batch=4000))),
    "a setting that is not recorded": (
        *("settings", "depends on width,"),
        spoilt(Ruled, lambda task: on_budget(batch=task.budget.batch + task.budget.width)(task)),
    ),
    "a fixed amount of work": (
        *("budget", "no more work"),
        spoilt(before=on_budget(steps=4, batch=64, updates=100)),
    ),
    "a bias": ("accuracy", "Y0 has", spoilt(after=lambda s: replace(s, y0=s.y0 + 0.2))),
    "NaN": (
        *("one step", "not finite"),
        spoilt(after=lambda s: replace(s, y0=s.y0 * np.nan)),
    ),
    "the gradient for Z0": ("accuracy", "Z0", spoilt(after=lambda s: replace(s, z0=s.z0 / 0.6))),
}


@pytest.mark.slow
@pytest.mark.parametrize(("check", "words", "solver"), MISTAKES.values(), ids=MISTAKES)
def test_a_mistake_fails_its_own_check_first(check, words, solver):
    finding = first_failure(solver, known.KNOWN[:3])
    assert finding.check == check
    assert words in finding.detail


def zeroed(name, *positions):
    """The coefficient `name` with zeros for the arguments at `positions`, or for its value."""

    def change(equation):
        def coefficient(*arguments):
            given = [0 * value if i in positions else value for i, value in enumerate(arguments)]
            value = getattr(equation, name)(*given)
            return value if positions else 0 * value

        return {name: coefficient}

    return change


def with_sigma(change):
    return lambda equation: {"diffusion": lambda *at: change(equation.diffusion(*at).value)}


OMISSIONS = {
    "the driver": (known.NonlinearDriver, zeroed("driver")),
    "y in the driver": (known.NonlinearDriver, zeroed("driver", 2)),
    "z in the driver": (known.NonlinearDriver, zeroed("driver", 3)),
    "the drift": (known.NonlinearDriver, zeroed("drift")),
    "the noise": (known.OneDimension, with_sigma(lambda value: Scalar(0.0))),
    "z across components": (known.VectorY, zeroed("driver", 3)),
    "the diagonal": (known.DiagonalSigma, with_sigma(lambda value: Scalar(value[..., :1]))),
    "the transpose": (known.FullSigma, with_sigma(lambda value: Full(value.mT))),
    "y in the drift": (known.DriftOfY, zeroed("drift", 2)),
    "z in the drift": (known.DriftOfZ, zeroed("drift", 3)),
    "y in sigma": (known.SigmaOfY, zeroed("diffusion", 2)),
    "a vector y in the drift": (known.CoupledSystem, zeroed("drift", 2)),
}


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "change"), OMISSIONS.values(), ids=OMISSIONS)
def test_a_solver_that_ignores_a_term_misses_y0(problem, change):
    def before(task):
        return replace(task, equation=replace(task.equation, **change(task.equation)))

    with pytest.raises(Fault, match="Y0 has"):
        accuracy(spoilt(SHOOTING if problem().coupled else LSMC, before), problem())


def test_a_stacked_solver_that_solves_only_its_first_point():
    class First(LSMC):
        stacked = True

        def solve(self, task):
            y0 = super().solve(replace(task, x0=task.x0[0])).y0
            return Solution(np.tile(y0, (len(task.x0), 1)))

    assert first_failure(First()).check == "accuracy"


def test_a_kind_is_checked_exactly_when_it_is_claimed():
    class Boastful(LSMC):
        def skip(self, equation):
            return None

    coupled = [problem.kind for problem in known.KNOWN if problem.coupled]
    skipped = [f for f in examine_solver(LSMC()) if f.status != "ok"]
    assert [f.case for f in skipped if f.check != "settings"] == coupled
    with pytest.raises(
        AssertionError, match=r"lsmc breaks its contract\nFAILED +accuracy"
    ) as failure:
        check_solver(Boastful)
    assert re.findall(r"accuracy \((.*?)\): ", str(failure.value)) == coupled


@pytest.mark.parametrize(("reason", "words"), [("never", "takes none"), (True, "as text")])
def test_a_solver_that_claims_nothing_does_not_pass(reason, words):
    class Idle(LSMC):
        def skip(self, equation):
            return reason

    assert words in first_failure(Idle()).detail


def statuses(solver):
    return {(each.check, each.status) for each in examine_solver(solver)}


def test_a_solver_with_no_updates_passes_and_is_told_how_to_record_its_settings():
    right = giving(u=lambda t, x: x.square() + 2 * (0.5 - t), times=[0, 0.25], error=0.01)
    assert {status for _, status in statuses(right)} == {"ok", "skipped"}
    found = statuses(MonteCarlo())
    assert {("budget", "warning"), ("effort", "warning"), ("accuracy", "ok")} <= found
    assert check_solver(MonteCarlo) is None


def test_a_declared_bias_is_neither_a_pass_nor_a_failure():
    def declaring(where, shift):
        class Declaring(LSMC):
            def bias_for(self, equation):
                return "it is off in one dimension" if where(equation) else None

        return spoilt(Declaring, after=lambda s: replace(s, y0=s.y0 + shift * (s.z0.size == 1)))

    for shift in (0.0, 0.5):
        findings = list(examine_solver(declaring(lambda equation: equation.d == 1, shift), FEW))
        assert not any(finding.failed for finding in findings)
        assert [f.case for f in findings if f.status == "biased"] == ["d = 1"]
    assert "Y0 has" in first_failure(declaring(lambda equation: equation.d == 3, 0.5), FEW).detail
    assert "every problem" in first_failure(declaring(lambda equation: True, 0.5), FEW).detail


def test_the_global_generators_are_left_as_they_were():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before = states()
    check_solver(Ruled)
    assert states() == before


@pytest.mark.slow
@pytest.mark.parametrize("name", registry.load().solvers)
def test_every_built_in_solver_passes_also_at_d_1_on_one_step_and_with_vector_y(name, monkeypatch):
    """`bench check all` tries every kind. Here each gets three, and in turn one and a feature."""
    # The costly solvers meet jumps and a Hamiltonian in tests of their own.
    most = {"monte_carlo": 4, "finite_differences": 9, "gauss_newton": 9}.get(name)
    featured = list(claims_of(PLUGINS.solver(name)(), ()))[:most]
    turn = list(PLUGINS.solvers).index(name)
    if featured and name != "gauss_newton":
        featured = [featured[turn % len(featured)]]
    monkeypatch.setattr("harness.check.solver.FEATURED", featured)
    rest = [problem for problem in known.KNOWN if problem not in FEW]
    one_more = rest[turn % len(rest)]
    findings = list(examine_solver(PLUGINS.solver(name)(), (*FEW, one_more)))
    assert not [str(each) for each in findings if each.status in ("FAILED", "warning")]
    passed = " ".join(f"{each.check} {each.case}" for each in findings if each.status == "ok")
    needs_a_feature = name in ("deep_stopping", "diffusion_loss")
    kinds = ("accuracy",) if needs_a_feature else ("d = 1", "m > 1")
    kinds = ("d = 1",) if name == "deep_2bsde" else kinds  # It solves a single equation.
    assert all(words in passed for words in (*kinds, "one step"))
