"""The accuracy and the bounds of the solvers for early exercise.

python -m tests.benchmarks.early_exercise suite 1 201 202 203    # times the page's efforts; seeds
python -m tests.benchmarks.early_exercise others 0.1 201    # an effort, and a seed
python -m tests.benchmarks.early_exercise jumps 0.05 1
python -m tests.benchmarks.early_exercise controls 1 1
python -m tests.benchmarks.early_exercise rivals 0.3 201
python -m tests.benchmarks.early_exercise coverage 0.0005 1000 1100    # a range of seeds
python -m tests.benchmarks.early_exercise quantlib 0.1 201    # needs `pip install QuantLib`
"""

import sys
import time
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import torch

from harness.plugins.values import at_effort
from problems.stopping import BermudanMaxCall, ProductPut, ReflectedPut
from solvers.gauss_newton import GaussNewton
from solvers.gauss_newton.stopping import induction
from solvers.stopping import DeepStopping, Regression
from tests import options
from tests.exotic_options import Courier, Investor, Outperformer, Share, butterfly, kou, spread
from tests.solvers.support import task_for


def run(solver, problem, effort, seed):
    """The solution and its CPU seconds."""
    task = task_for(problem, problem.budget("paper"), seed=seed, dtype=torch.float32)
    solver, budget, _ = at_effort(solver, task.equation, task.budget, effort)
    task = replace(task, budget=budget, x0=task.x0 if solver.stacked else task.x0[0])
    began = time.process_time()
    return solver.solve(task), time.process_time() - began


def truth(problem):
    reference = problem.ground_truth(np.array([problem.start()]))
    return reference and reference.values.item()


def show(label, solver, problem, effort, seed, value=None):
    solution, seconds = run(solver, problem, effort, seed)
    y0, (lower, upper) = solution.y0.item(), map(float, solution.bounds)
    line = f"{label}, {solver.name}, seed {seed}: {y0:.7g} in [{lower:.7g}, {upper:.7g}]"
    line += f", width {(upper - lower) / y0:.1e}"
    if solution.error is not None:
        line += f", estimate {solution.error.item() / y0:.1e}"
    if value := value or truth(problem):
        line += f", error {y0 / value - 1:.1e}"
    print(line, f"{seconds:.1f} s", *solution.warnings, sep=", ", flush=True)


def suite(factor, *seeds):
    cases = {
        "max-call 5": (BermudanMaxCall(), 0.3),
        "max-call 20": (BermudanMaxCall(d=20), 0.15),
        "max-call 100": (BermudanMaxCall(d=100), 0.3),
        "max-call 50 spread": (BermudanMaxCall(d=50, vols="spread"), 0.15),
        "put": (ReflectedPut(), 0.1),
        "product 10": (ProductPut(), 0.1),
        "product 40": (ProductPut(d=40), 0.1),
    }
    for seed in seeds:
        for label, (problem, effort) in cases.items():
            show(label, GaussNewton(), problem, factor * effort, seed)


def others(effort, seed):
    cases = {
        "basket 20": (options.Shares(d=20), None),
        "worst of 20": (options.Shares(d=20, pays=options.worst_of), None),
        "basket 5, any time": (options.Shares(dates=None), None),
        "Heston": (options.HestonPut(), 0.5200),
        "two rates": options.two_rates(),
    }
    for label, (problem, value) in cases.items():
        show(label, GaussNewton(), problem, effort, seed, value)


def jumps(effort, seed):
    merton = Share(T=0.25, vol=0.15, rate=0.1)
    frequent = Share(rate=50.0, size=lambda e: 0.04 * e - 0.01)
    falling = Share(rate=lambda x: 2 / (1 + (x / 90) ** 6), size=lambda e: 0.1 * e - 0.2, dates=4)
    cases = {
        "Merton": merton,
        "Merton, 5 dates": replace(merton, dates=5),
        "Kou": Share(rate=3.0, size=kou),
        "rate 50": frequent,
        "rate 50, 4 dates": replace(frequent, dates=4),
        "a rate that reads x": falling,
        "20 shares": Share(d=20, vol=0.4, rate=1.0, size=lambda e: 0.15 * e - 0.1, dates=6),
    }
    for label, problem in cases.items():
        show(label, GaussNewton(), problem, effort, seed, problem.value())


def controls(effort, seed):
    uncertain = Share(vol=0.15, other_vol=0.25, pays=butterfly)
    cases = {
        "butterfly": uncertain,
        "butterfly, 4 dates": replace(uncertain, dates=4),
        "spread": Share(T=1.0, vol=0.1, other_vol=0.2, pays=spread),
        "spread on 5 shares": Share(d=5, vol=0.2, other_vol=0.4, pays=spread, dates=4),
        "outperformer": Outperformer(),
        "investor": Investor(),
        "courier": Courier(),
    }
    for label, problem in cases.items():
        show(label, GaussNewton(), problem, effort, seed, problem.value())


def rivals(effort, seed):
    show("put, 50 dates", Regression(), ReflectedPut(dates=50), effort, seed)
    show("max-call 5", Regression(), BermudanMaxCall(), effort, seed)
    show("max-call 5", DeepStopping(), BermudanMaxCall(), effort, seed)


def coverage(effort, first, last):
    fitted = induction.fitted

    def spoilt(*arguments):
        network, steps = fitted(*arguments)
        return network._replace(
            centre=network.centre + 0.1 * network.unit, unit=0.8 * network.unit
        ), steps

    problem = ProductPut(d=5, dates=4)
    value = truth(problem)
    for label, fit in (("as it is", fitted), ("spoilt", spoilt)):
        with patch.object(induction, "fitted", fit):
            runs = [run(GaussNewton(), problem, effort, seed) for seed in range(first, last)]
        lower, upper = np.array([[float(end) for end in each.bounds] for each, _ in runs]).T
        seconds = np.mean([each for _, each in runs])
        print(
            f"{label}: {((lower <= value) & (value <= upper)).sum()} of {len(runs)} hold, median",
            f"width {np.median(upper - lower) / value:.1e}, {seconds:.2f} s each",
            flush=True,
        )


def quantlib(effort, seed):
    import QuantLib as ql

    today, days = ql.Date(1, 1, 2021), ql.Actual365Fixed()
    ql.Settings.instance().evaluationDate = today
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, r, days)) for r in (0.1, 0.05)
    )
    vol = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(today, ql.NullCalendar(), 0.2, days))
    share = ql.BlackScholesMertonProcess(ql.QuoteHandle(ql.SimpleQuote(100)), dividend, rate, vol)
    shares = ql.StochasticProcessArray([share] * 5, np.eye(5).tolist())
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    # Its engine exercises at each time step, so 9 steps are the 9 dates.
    option = ql.BasketOption(payoff, ql.AmericanExercise(today, today + 3 * 365))
    for order in (2, 3):
        sizes = {"requiredSamples": 100_000, "nCalibrationSamples": 20_000, "polynomOrder": order}
        option.setPricingEngine(
            ql.MCAmericanBasketEngine(
                shares, "pseudorandom", timeSteps=9, antitheticVariate=True, seed=seed, **sizes
            )
        )
        began = time.process_time()
        value, error = option.NPV(), option.errorEstimate()
        seconds = time.process_time() - began
        print(f"QuantLib, degree {order}: {value:.4f}, standard error {error:.4f}, {seconds:.1f} s")
    show("max-call 5", GaussNewton(), BermudanMaxCall(), effort, seed)


if __name__ == "__main__":
    torch.set_num_threads(1)
    parts = {
        part.__name__: part for part in (suite, others, jumps, controls, rivals, coverage, quantlib)
    }
    parts[sys.argv[1]](float(sys.argv[2]), *map(int, sys.argv[3:]))
