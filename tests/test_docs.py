"""The code and the commands of the README and the tutorials run as they are written."""

import inspect
import math
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import ExitStack
from pathlib import Path

import pytest

import harness
from harness.cli import main
from harness.plugins import registry

ROOT = Path(__file__).parents[1]
TINY = {"steps": 2, "updates": 2, "batch": 8, "width": 4, "local_batch": 8, "local_paths": 8}


def text_of(page):
    return (ROOT / page).read_text(encoding="utf-8")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", text_of(page), re.DOTALL | re.MULTILINE)


def files_of(page):
    """The Python blocks that open with a file's name."""
    found = (re.fullmatch(r"# (\w+\.py)\n(.*)", code, re.DOTALL) for code in blocks(page, "python"))
    return dict(match.groups() for match in found if match)


def commands(page):
    """The arguments of each `bench` command. tests/test_install.py has those that follow a pip."""
    text = re.sub(r"^pip install \./examples.*?```", "", text_of(page), flags=re.DOTALL | re.M)
    lines = re.findall(r"^(?: {4})?(?:\./dev )?bench (.*)", text.replace("\\\n", ""), re.M)
    return [shlex.split(line, comments=True) for line in lines]


def scaled_down(words):
    """The same command on a budget of moments. Studies and boards have their own tests."""
    if words[0] != "run":
        return words + ["--dry-run"] * (words[0] in ("reproduce", "leaderboard"))
    given = " ".join(words)
    words = words + [f"--set={k}={v}" for k, v in TINY.items() if f"--set {k}=" not in given]
    if "--problem allen_cahn_100d" in given and "T=" not in given:
        words += ["--param=T=0.3"]  # The reference's trees grow exponentially with T.
    return [*words, "--jobs=1"]


@pytest.fixture
def follow(tmp_path, monkeypatch, capfd):
    """Does what a page says in a folder of its own, and gives what each command printed."""

    def on_a_cluster(words, stack):
        distributed = pytest.importorskip("distributed")
        loopback = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
        cluster = distributed.LocalCluster(
            n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", **loopback
        )
        at = words.index("--scheduler") + 1
        return [*words[:at], stack.enter_context(cluster).scheduler_address, *words[at + 1 :]]

    def follow(page):
        monkeypatch.chdir(tmp_path)
        shutil.copytree(ROOT / "examples", "examples")
        if "--with results/leaderboard" in text_of(page):
            shutil.copytree(ROOT / "results/leaderboard", "results/leaderboard")
        for name, code in files_of(page).items():
            Path(name).write_text(code, encoding="utf-8")
        printed = []
        for words in commands(page):
            with ExitStack() as stack:
                if "--scheduler" in words:
                    words = on_a_cluster(words, stack)
                status = main(scaled_down(words))
            out, err = capfd.readouterr()
            assert status == 0, f"bench {shlex.join(words)}\n{out}{err}"
            printed.append(out)
        return printed

    return follow


@pytest.mark.slow
def test_the_readme(follow, monkeypatch):
    first = commands("README.md")[0]
    assert {"run", "all", "allen_cahn_100d", "quick"} <= set(first)
    table, *others = follow("README.md")
    for solver in ("truncated", "deep_bsde", "ji2", "ji3", "dbdp1", "dbdp2"):
        assert re.search(rf"^{solver} +(?:\d+ +)*(\d+)/\1 ", table, re.MULTILINE)
    assert "branching diffusion" in table
    assert any("\\toprule" in out for out in others)
    assert files_of("README.md") == {"my_equation.py": text_of("examples/my_equation.py")}
    ours = registry.load()
    counts = f"{len(ours.solvers)} solvers on {len(ours.problems)} problems"
    assert counts in " ".join(text_of("README.md").split()), "run `python results/pages.py`"

    code = blocks("README.md", "python")[-1]
    monkeypatch.syspath_prepend(Path.cwd())
    exec(code, names := {"__name__": __name__})
    del sys.modules["my_equation"]
    exact = 5 * math.log(1.4)  # By the Cole-Hopf transform.
    assert names["result"].met
    assert names["result"].y0 == pytest.approx([exact], rel=1e-4)
    assert f"{exact:.5f}" in code
    assert Path("control.png").stat().st_size > 10_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        *("how-to/leaderboard", "how-to/reports", "how-to/studies"),
        *("reference/running", "reference/references"),
    ],
)
def test_the_commands_of_a_page(follow, page):
    assert follow(f"docs/{page}.md")


@pytest.mark.slow
def test_the_tutorial_for_a_problem(follow):
    check, run, grid, _, cluster, solved, scored, front, points = follow(
        "docs/tutorials/own-problem.md"
    )
    assert "control passes" in check
    assert re.search(r"truncated [ \d]+ 3/3", run)
    assert re.search(r"Reference: 1\.682\d* \(Cole-Hopf Monte Carlo", run)
    assert "lam" in grid
    assert "Spread over solvers" in grid
    assert re.search(r"truncated [ \d]+ 1/1", cluster)
    assert "ok      residual" in solved
    assert "ok      residual" in front
    assert "1.68236" in scored
    assert "L2" in points


@pytest.mark.slow
def test_the_tutorial_for_a_solver(follow):
    check, run, grid, numpy = follow("docs/tutorials/own-solver.md")
    assert "shooting passes: 14 ok" in check
    assert re.search(r"shooting [ \d]+ 1/1", run)
    assert "gain" in grid
    assert "ok      accuracy (d = 1)" in numpy
    assert "neither y nor z" in numpy


@pytest.mark.slow
def test_the_page_on_checks(follow):
    assert [" passes: " in out for out in follow("docs/reference/checks.md")] == [True, True]
    suite = {}
    exec(*blocks("docs/reference/checks.md", "python"), suite)
    assert [test() for name, test in suite.items() if name.startswith("test_")] == [None, None]


@pytest.mark.slow
@pytest.mark.parametrize("way", [["script.py"], ["-"]], ids=["a script", "no file"])
def test_the_page_on_the_api(way, tmp_path):
    """With no file behind its classes, as in a notebook, no worker can import them."""
    code = "\n".join(blocks("docs/api.md", "python"))
    code += """
assert len(runs) == len(stored) == 8 and runs.rel_error.max() < 0.1, runs.rel_error
assert abs(result.y0[0] - 3) < 0.15 and abs(result.z0 - [[2, 0]]).max() < 0.4, result.z0

class Guess(harness.Solver):
    name = "guess"

    def solve(self, task):
        return harness.Solution(task.equation.terminal(task.x0) + len(small))

assert harness.solve(Heat, Guess).y0 == [2]
"""
    (tmp_path / "script.py").write_text(code, encoding="utf-8")
    done = subprocess.run(
        [sys.executable, *way], input=code.encode(), cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stderr.decode()


@pytest.mark.slow
def test_the_page_on_solving(follow):
    assert "is met" in follow("docs/tutorials/solving.md")[0]
    exec("\n".join(blocks("docs/tutorials/solving.md", "python")), names := {"__name__": __name__})
    assert names["result"].met
    assert names["again"].u(1, 0) == pytest.approx(names["result"].y0, 1e-3)
    assert Path("fisher.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["price_surface", "feedback_control", "front_in_a_box"])
def test_an_example_ends_in_a_picture(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, "2e-2"])
    made = runpy.run_path(str(ROOT / f"examples/{name}.py"))
    assert Path(f"{name}.png").stat().st_size > 10_000
    if name == "price_surface":  # The quotes are Black and Scholes's for 0.25, rounded.
        assert made["fitted"] == pytest.approx(0.25, abs=0.005)
    elif name == "feedback_control":
        assert made["cost"].mean().item() == pytest.approx(made["result"].y0[0], abs=0.1)
    else:  # The front has left its corner, and not yet reached the far one.
        assert made["result"].u(2, [[0, 0], [3, 2]])[:, 0] == pytest.approx([1, 0], abs=0.1)


@pytest.mark.parametrize(
    ("page", "name", "most_lines"),
    [("own-problem", "my_equation.py", 15), ("own-solver", "my_solver.py", 40)],
)
def test_a_tutorial_shows_its_example_file_which_is_short(page, name, most_lines):
    code = text_of(f"examples/{name}")
    assert files_of(f"docs/tutorials/{page}.md")[name] == code
    assert sum(bool(line.strip()) for line in code.splitlines()) <= most_lines


def quoted(text):
    return set(re.findall(r"`(\w+)[`(]", text))


def test_the_public_names_are_those_that_the_docs_list():
    section = text_of("docs/api.md").partition("## What is public")[2]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert quoted(" ".join(rows)) == set(harness.__all__)


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("api", ["run", "solve", "Result"]),
        ("reference/problem-class", ["Problem"]),
        ("reference/solver-class", ["Solver", "Task", "Equation", "Solution"]),
    ],
)
def test_every_public_member_and_argument_is_documented(page, names):
    for item in (getattr(harness, name) for name in names):
        if inspect.isfunction(item):
            members = set(inspect.signature(item).parameters)
        else:
            members = {*dir(item), *item.__annotations__}
        public = {member for member in members if not member.startswith("_")}
        assert public <= quoted(text_of(f"docs/{page}.md"))


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def test_the_manual_stays_short_and_the_readme_leads_to_all_of_it():
    assert sum(len(text_of(page).split()) for page in PAGES) <= 25_000
    linked = set(re.findall(r"\]\((docs/[^)#]*)", text_of("README.md")))
    assert {page.relative_to(ROOT).as_posix() for page in PAGES[1:]} <= linked


def test_the_citation_names_the_version_of_the_package():
    version = tomllib.loads(text_of("pyproject.toml"))["project"]["version"]
    assert f"\nversion: {version}\n" in text_of("CITATION.cff")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]
