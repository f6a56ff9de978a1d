"""The code of docs/how-to/games.md runs, and gives the closed forms that the page states."""

import math
import re
from pathlib import Path

import matplotlib
import pytest


@pytest.mark.slow
def test_the_page_on_games(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs/how-to/games.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```$", page, re.DOTALL | re.MULTILINE)), names)

    # The mean path solves x'' = 2 x, with x(0) = -1 and x'(1) = 3 (1 - x(1)).
    k = math.sqrt(2)
    cosh, sinh = math.cosh(k), math.sinh(k)
    velocity = k * (3 + 3 * cosh + k * sinh) / (k * cosh + 3 * sinh)
    assert -names["alone"].y0[0] == pytest.approx(velocity, rel=1e-4)
    assert f"{velocity:.3f}" in page

    crowd = names["crowd"]
    assert abs(crowd.y0[0] + 1.5) < 3 * crowd.error_estimate < 0.02
    assert crowd.mean(1.0) == pytest.approx([0.5], abs=3e-3)
    assert not crowd.warnings
    assert names["x"][0].std() == pytest.approx(0.6, abs=0.1)
    assert Path("crowd.png").exists()
