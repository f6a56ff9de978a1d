"""The errors of the rivals: `python -m tests.benchmarks.rivals TABLE [SEED]`."""

import json
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import torch

import harness

AUTHORS = {"architecture": "authors"}
WALLED = dict.fromkeys(("barrier_call", "exit_time", "committor", "fisher_neumann"), 1 / 2)
WALLED |= {"two_body_ball": 1 / 8}
# A run is a problem, a solver, and further arguments of `harness.solve`.
TABLES = {
    "ancestors": [
        (problem, solver, {"settings": settings if solver == "natural_gradient" else {}})
        for problem, settings in (
            ("hjb_100d", {}),
            ("hure_pham_warin_unbounded", {}),
            ("lq_control", AUTHORS),
        )
        for solver in ("natural_gradient", "gauss_newton")
    ],
    "stopping": [
        *(("product_put", s, {"effort": 1 / 4}) for s in ("dbdp1", "dbdp2", "deep_splitting")),
        ("product_put", "dbdp2", {"effort": 1}),
        ("product_put", "dbdp1", {"params": {"d": 40}, "effort": 1 / 8}),
    ],
    "walls": [
        *((p, s, {"effort": e}) for p, e in WALLED.items() for s in ("pinn", "diffusion_loss")),
        *(("fisher_neumann", solver, {"effort": 1 / 2}) for solver in ("mlp", "deep_splitting")),
        ("committor", "pinn", {"effort": 1 / 2, "settings": {"points": "paths"}}),
        ("committor", "diffusion_loss", {"effort": 1 / 2, "settings": {"span": 0.75}}),
    ],
    "coupled": [
        ("lq_control", "pinn", {"settings": AUTHORS | {"rate": 0.02, "weighting": "relative"}}),
        ("sine_noise", "pinn", {"effort": 1 / 4}),
        ("kuramoto", "pinn", {"effort": 1 / 4}),
        ("kuramoto", "natural_gradient", {"effort": 1 / 4}),
    ],
}


def show(problem, solver, options, seed):
    with TemporaryDirectory() as out:
        how = {"seed": seed, "device": "cpu", "quiet": True, "out": out}
        result = harness.solve(problem, solver, **how, **options)
        (stored,) = Path(out).rglob(f"seed{seed}-*.json")
        record = json.loads(stored.read_text())
    figures = {"y0": result.y0[0], "reference": result.reference[0], **record["errors"]}
    if "correction" in result.diagnostics:
        uncorrected = result.y0[0] - result.diagnostics["correction"]
        figures["uncorrected"] = abs(uncorrected / result.reference[0] - 1)
    figures |= {"cpu_seconds": record["cpu_seconds"], "steps": record["settings"].get("steps", 0)}
    shown = ", ".join(f"{name} {figure:.5g}" for name, figure in figures.items())
    print(problem, solver, options, shown, *result.warnings, flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for run in TABLES[sys.argv[1]]:
        show(*run, seed=int(sys.argv[2]) if len(sys.argv) > 2 else 7)
