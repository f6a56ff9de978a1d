"""Effort, the settings that a solver really uses, and the count of its evaluations."""

from dataclasses import dataclass
from itertools import count
from types import SimpleNamespace

import pytest
import torch

from harness import Budget, Solution, Solver, machine
from harness.contracts.probe import equation_of
from harness.plugins import registry
from harness.plugins.solving import solve_points
from tests.harness.support import TOYS

pytestmark = pytest.mark.usefixtures("inline")


@dataclass(frozen=True)
class Sampler(Solver):
    """Has no network and no updates."""

    name = "sampler"
    samples: int | None = None

    def settings_for(self, equation, budget, effort):
        samples = self.samples or round(100 * effort)
        return {"samples": samples, "steps": budget.steps // 2, "y0": "terminal"}

    def solve(self, task):
        x = task.x0 + torch.randn(self.samples, 2, generator=task.generator)
        y = task.equation.terminal(x)
        task.equation.numpy().driver(0.0, x[:7].numpy(), 0.0, 0.0)
        told = {"steps": task.budget.steps}
        return Solution(y.mean(0), diagnostics=told, error=y.std() / self.samples**0.5)


def test_the_default_rule_scales_the_updates(run):
    records = run("stack", efforts=["1/4", 1, 4], settings={"updates": 100}).records
    assert [(r.effort, r.settings["updates"]) for r in records] == [(0.25, 25), (1, 100), (4, 400)]
    assert [r.changed_settings for r in records] == [{"updates": 100}] * 3


def test_a_record_holds_what_was_used_and_what_it_cost(run):
    (record,) = run(Sampler, efforts=4).records
    assert record.settings == {"samples": 400, "steps": 10, "y0": "terminal"}
    assert (record.diagnostics["steps"], record.evaluations, record.updates) == (10, 407, 0)
    assert record.error_estimate == pytest.approx(0.1, rel=0.3)
    assert record.machine_speed > 0


def test_a_runs_speed_is_the_mean_of_the_readings_before_and_after_it(run, monkeypatch):
    readings = [100.0, 200.0]
    monkeypatch.setattr(machine, "speed", lambda device: readings.pop())
    assert run(Sampler).records[0].machine_speed == 150


def test_the_speed_is_read_again_only_after_a_while(monkeypatch):
    def speed_at(now):
        """The later it is, the longer a try takes."""
        ticks = count(step=1 + now)
        clock = SimpleNamespace(monotonic=lambda: now, perf_counter=lambda: next(ticks))
        monkeypatch.setattr(machine, "time", clock)
        return machine.speed("cpu")

    speeds = [speed_at(share * machine.SPEED_HOLDS) for share in (0, 0.9, 1)]
    assert speeds == [1, 1, 1 / (1 + machine.SPEED_HOLDS)]


@pytest.mark.parametrize(
    ("setting", "note"),
    [({"width": 7}, "width=7\n"), ({"y0": "uniform"}, "y0=uniform; it takes terminal\n")],
)
def test_an_unused_setting_gets_a_note_and_no_new_run(setting, note, run, capfd):
    assert run(Sampler).records == run(Sampler, settings=setting).records
    assert f"sampler does not use {note}" in capfd.readouterr().err


def test_a_setting_that_a_solver_turns_into_another_is_a_new_run(run, capfd):
    (record,) = run(Sampler, settings={"steps": 8}).records
    assert (record.settings["steps"], record.changed_settings) == (4, {"steps": 8})
    assert "steps=8; it takes 4" in capfd.readouterr().err


def test_evaluations_are_counted_in_compiled_code_which_is_compiled_once():
    graphs = []

    class Compiled(Solver):
        def solve(self, task):
            def backend(graph, inputs):
                graphs.append(graph)
                return graph

            g = torch.compile(lambda x: task.equation.terminal(x), backend=backend, fullgraph=True)
            return Solution(sum(g(torch.ones(5, 2)) for _ in range(3))[0])

    equation = equation_of(registry.load([TOYS]).problem("heat")())
    answer = solve_points(Compiled(), equation, Budget(), [[0.0, 0.0]])
    assert (answer.evaluations, len(graphs)) == (15, 1)
