"""The studies of the paper, and what a command line makes of them."""

import re
from pathlib import Path

import pytest

from harness.errors import RequestError
from harness.plugins import registry
from harness.studies import read_study
from harness.studies.choice import Choice, requests_for

REGISTRY = registry.load()
STUDIES = {name: read_study(path) for name, path in REGISTRY.studies.items()}


def requests(name, **choice):
    (found,) = requests_for([STUDIES[name]], Choice(**choice), REGISTRY, lambda text: None)
    return found


def test_there_is_one_for_each_example_and_one_for_the_ablations():
    examples = {f"Example {i}" for i in range(1, 7)}
    assert {study.title.partition(":")[0] for study in STUDIES.values()} >= {"Ablations", *examples}


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_each_can_be_planned(name):
    found = requests(name, preset="quick")
    assert all(request.preset == "quick" for request in found)
    if STUDIES[name].title.startswith(("Example", "Ablations")):
        assert all("truncated" in request.solvers for request in found)
        assert any("truncated_heun" in request.solvers for request in found)


def test_the_published_errors_agree_with_the_published_values():
    """A slip in copying would show where all seeds lie on one side of the reference."""
    references = {"allen_cahn_100d": 0.6330577, "allen_cahn_log_100d": 0.46455435}
    entries = [entry for entry in STUDIES["allen_cahn_100d"].published if entry.solver]
    assert len(entries) == 12
    for entry in entries:
        bias = abs(entry.figures["value"] / references[entry.problem] - 1)
        assert bias <= entry.figures["rel_error"] * 1.005
        if not entry.solver.startswith("dbdp"):
            assert bias == pytest.approx(entry.figures["rel_error"], rel=0.005)


@pytest.mark.slow
def test_a_listed_solver_or_value_cuts_the_tables_that_lack_it():
    (request,) = requests("burgers_1d", solvers=["dbdp1"], params={"T": ["1.0"]})
    assert (request.solvers, request.params) == (["dbdp1"], {"T": ["1.0"], "epsilon": [0.01]})
    (request,) = requests("burgers_1d", solvers=["truncated"], params={"epsilon": ["1e-3"]})
    assert request.params["T"] == [0.5, 1.0, 1.5]
    with pytest.raises(RequestError, match="nothing to run"):
        requests("burgers_1d", solvers=["dbdp1"], params={"epsilon": ["1e-3"]})


def test_all_solvers_adds_to_a_table_only_those_that_it_would_show():
    first = requests("burgers_1d", solvers=["all"], params={"epsilon": ["0.1"]}, points=2)[0]
    assert {"truncated", "ji2"} <= set(first.solvers)
    assert "dbdp1" not in first.solvers


def test_points_go_to_the_problems_that_have_a_grid():
    studies = [STUDIES["burgers_100d"], STUDIES["keller_segel_2d"]]
    choice = Choice(points=3, solvers=["truncated"])
    (single,), (grid,) = requests_for(studies, choice, REGISTRY, pytest.fail)
    assert (single.points, grid.points) == (None, 3)


def test_the_studies_in_the_manual_can_be_planned(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/how-to/studies.md").read_text(encoding="utf-8")
    problems = []
    for text in re.findall(r"```toml\n(.*?)```", manual, re.DOTALL):
        (tmp_path / "mine.toml").write_text(text)
        study = read_study(tmp_path / "mine.toml")
        ((request,),) = requests_for([study], Choice(), REGISTRY, pytest.fail)
        problems.append(request.problem)
    assert problems == ["allen_cahn_100d", "gene_flow_2d"]
