"""Calls one solver on given start points, in this process, and holds it to its contract."""

import os
import random
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.contracts.budget import Budget
from harness.contracts.equation import Equation, Function, limited, wrapped
from harness.contracts.features import COEFFICIENTS
from harness.contracts.solver import Solution, Solver, Task
from harness.errors import ContractError
from harness.plugins import divergence
from harness.plugins.functions import Functions
from harness.record import CURVE_LENGTH, Answer, merge

GPU_CHUNKS = 16
"""A stacked solver sizes its chunk for a CPU's cache. A GPU takes this many of them as one."""
GPU_NUMBERS = 2**28
"""The most numbers that such a chunk may grow to hold."""
GPU_POINTS = 2048
"""And the most start points. A chunk that is large already still keeps a GPU busy."""
_PATIENCE = 3
"""Reports in a row with no finite point, after which a solver that goes on is stopped."""
_REPLAY_SECONDS = 60
_ARGUMENTS = {"ImplicitNoise": "z", "MeanField": "mean"}
"""What a solver that honours a feature must give to some coefficient."""
_REHEARSAL_SECONDS, _REHEARSED_UPDATES = 5, 20


class _Stop(BaseException):
    """Unwinds a solver, past any `except Exception` of its own."""


def _ignore(*args: Any, **kwargs: Any) -> None:
    return None


def chunk_size(solver: Solver, equation: Equation, budget: Budget, device: str) -> int:
    """The most start points in one chunk on `device`."""
    size = max(1, int(budget.chunk or solver.chunk(equation, budget)))
    if device == "cpu" or budget.chunk or not solver.stacked:
        return size
    fitting = GPU_NUMBERS // footprint if (footprint := solver.footprint(equation, budget)) else 0
    return max(size, min(GPU_CHUNKS * size, int(fitting), GPU_POINTS))


def solve_points(
    solver: Solver,
    equation: Equation,
    budget: Budget,
    points: np.ndarray,
    *,
    seed: int = 0,
    measure: Callable[[Answer, Functions], Answer] = lambda answer, functions: answer,
    **how: Any,
) -> Answer:
    """`solve_seeds` for one seed."""

    def measure_all(answers: list[Answer], functions: Functions) -> list[Answer]:
        return [measure(answers[0], functions)]

    return solve_seeds(solver, equation, budget, points, [seed], measure=measure_all, **how)[0]


def solve_seeds(
    solver: Solver,
    equation: Equation,
    budget: Budget,
    points: np.ndarray,
    seeds: Sequence[int],
    *,
    device: str = "cpu",
    dtype: str = "float32",
    chunk: int = 0,
    first: int = 0,
    init: Any = None,
    progress: Callable[[float], None] = _ignore,
    note: Callable[[str], None] = _ignore,
    measure: Callable[[list[Answer], Functions], list[Answer]] = lambda answers, _: answers,
) -> list[Answer]:
    """Solve at `points`, (P, d), which are chunk `chunk` of a run and begin at its point `first`.

    The random numbers depend on the seed and on the chunk; for a solver that takes one point at a
    time, on the seed and on the point's place in the run. Several `seeds` are stacked, for a solver
    that claims to take them. `init` is `Task.init`. `measure` is called off the clock.
    """
    if budget.limits:
        equation = limited(equation, *budget.limits)
    x0 = _starts(solver, points, device, dtype)
    calls = [(chunk, x0)] if solver.stacked else list(enumerate(x0, first))
    made: list[list[Answer]] = []
    for done, (index, start) in enumerate(calls):
        solve, stack = partial(_solve, solver, index, init=init), torch.cat([start] * len(seeds))
        watch = _Watch(equation, budget, stack, len(seeds), _share(progress, done, len(calls)))
        solution, answers = watch.solve(partial(solve, stack, seeds), note)
        for i, answer in enumerate(answers):
            is_explained = answer.cause or any(earlier[i].cause for earlier in made)
            if answer.evaluations and not is_explained and not np.isfinite(answer.y0).all():
                alone = partial(solve, start, [seeds[i]])
                answers[i] = replace(answer, cause=_replay(alone, equation, budget))
        made.append(measure(answers, Functions(solution, equation, stack)))
        progress((done + 1) / len(calls))
    return [merge(answers) for answers in zip(*made, strict=True)]


def _starts(solver: Solver, points: np.ndarray, device: str, dtype: str) -> Tensor:
    precision = torch.float64 if solver.needs_float64 is True else getattr(torch, dtype)
    return torch.tensor(np.asarray(points), dtype=precision, device=device)


def _solve(solver: Solver, index: int, x0: Tensor, seeds: Sequence[int], **parts: Any) -> Any:
    streams = [np.random.SeedSequence(seed, spawn_key=(index,)).spawn(3) for seed in seeds]
    generators = [torch.Generator(x0.device).manual_seed(_integer(own[0])) for own in streams]
    rng = np.random.default_rng(streams[0][1])
    task = Task(
        x0=x0.clone(), generator=generators[0], _companions=generators[1:], rng=rng, **parts
    )

    def states() -> list[Any]:
        shared = rng.bit_generator.state, torch.get_rng_state().tolist()
        return [shared, *(generator.get_state().tolist() for generator in generators)]

    with _seeded_globals(_integer(streams[0][2]), x0.device):
        before = states() if len(seeds) > 1 else None
        solution = solver.solve(task)
        if before:
            shared, *own = (now != then for now, then in zip(states(), before, strict=True))
            if shared or len(set(own)) > 1:
                raise ContractError("each seed must draw from its own of task.generators alone")
    return solution


def rehearse(
    solver: Solver,
    equation: Equation,
    budget: Budget,
    points: np.ndarray,
    seeds: Sequence[int],
    device: str,
    dtype: str,
) -> None:
    """A few updates at the true sizes, since a GPU loads each kernel and library at first use."""
    updates, pretraining = min(budget.updates, _REHEARSED_UPDATES), min(budget.pretrain_updates, 1)
    short = replace(budget, compile="off", updates=updates, pretrain_updates=pretraining)
    x0 = _starts(solver, points, device, dtype)
    x0 = torch.cat([x0] * len(seeds)) if solver.stacked else x0[0]
    watch = _stopping_after(_REHEARSAL_SECONDS)
    with suppress(Exception, _Stop):  # The run itself reports what is wrong.
        _solve(solver, 0, x0, seeds, equation=equation, budget=short, progress=watch)


def _stopping_after(seconds: float) -> Callable[..., None]:
    """A `progress` that ends the solver when its time is up."""
    began = time.monotonic()

    def progress(*args: Any, **kwargs: Any) -> None:
        if time.monotonic() - began > seconds:
            raise _Stop

    return progress


def _replay(solve: Callable[..., Any], equation: Equation, budget: Budget) -> str | None:
    """Where a run went wrong. Watching every value is slow, so only its repetition is watched."""
    try:
        with suppress(Exception, _Stop):
            watched, eager = divergence.watched(equation), replace(budget, compile="off")
            solve(equation=watched, budget=eager, progress=_stopping_after(_REPLAY_SECONDS))
    except divergence.Found as found:
        return str(found)
    return None


class _Local:
    """A callback that a solver's functions can hold and still be pickled, without it."""

    def __init__(self, function: Callable[..., None] = _ignore) -> None:
        self._function = function

    def __call__(self, *args: Any, **kwargs: Any) -> None:
        self._function(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Local, ()


class Evaluations:
    """Counts the points at which f and g are evaluated, and notes which functions are called."""

    def __init__(self) -> None:
        self._eager, self._compiled = 0, torch.zeros((), dtype=torch.int64)
        self.called: set[str] = set()
        """Their names; and "mean" and "z" once a function is given a mean, and sigma a z."""

    def of(self, equation: Equation) -> Equation:
        readers = getattr(equation.features.get("MeanField"), "readers", ())

        def wrap(name: str, function: Function) -> Function:
            def noted(*arguments: Tensor, **mean: Tensor) -> Any:
                self.called.add(name)
                if mean.get("mean") is not None and name in readers:
                    self.called.add("mean")
                if name == "diffusion" and len(arguments) > 3 and arguments[3] is not None:
                    self.called.add("z")
                return function(*arguments, **mean)

            is_implicit = name == "diffusion" and "ImplicitNoise" in equation.features
            inner = (
                noted if is_implicit or name in readers or name not in COEFFICIENTS else function
            )
            if name in ("driver", "terminal"):
                return lambda *given, **mean: self._counted(inner(*given, **mean), equation.m)
            return inner

        return wrapped(equation, wrap)

    def total(self) -> int:
        return self._eager + int(self._compiled)

    def _counted(self, value: Tensor, m: int) -> Tensor:
        points = value.numel() // m if isinstance(value, Tensor) else 0
        if torch.compiler.is_compiling():  # A number that changes would be compiled again.
            self._compiled.add_(points)
        else:
            self._eager += points
        return value


@dataclass
class _Account:
    """One seed's share of a call of a solver."""

    updates: int = 0
    seconds: float = 0.0
    evaluations: float = 0.0
    curve: dict[int, tuple[float, np.ndarray]] = field(default_factory=dict)
    losses: dict[int, float] = field(default_factory=dict)


class _Watch:
    """Times one call of a solver, keeps each seed's curve, and checks what it gives."""

    def __init__(
        self,
        equation: Equation,
        budget: Budget,
        x0: Tensor,
        seeds: int,
        show: Callable[[float], None],
    ) -> None:
        self._equation, self._budget, self._x0, self._show = equation, budget, x0, show
        self._lead, self._counter = tuple(x0.shape[:-1]), Evaluations()
        self._accounts = [_Account() for _ in range(seeds)]
        self._reports, self._stride, self._lost, self._spent = 0, 1, 0, (0.0, 0)

    def solve(
        self, solve: Callable[..., Any], note: Callable[..., None]
    ) -> tuple[Any, list[Answer]]:
        told = {"progress": _Local(self._report), "note": _Local(note)}
        self._spent, cpu = (self._clock(), 0), _cpu_clock()
        try:
            solution = solve(equation=self._counter.of(self._equation), budget=self._budget, **told)
        except _Stop:
            y0 = np.full((*self._lead, self._equation.m), np.nan)
            solution = Solution(y0, updates=[account.updates for account in self._accounts])
        if not isinstance(solution, Solution):
            raise ContractError(f"solve returned {type(solution).__name__}; return a Solution")
        # An array of Dask or JAX is computed when it is read, which must be on the clock.
        given = {name: getattr(solution, name) for name in ("y0", "z0", "error")}
        read: Any = {k: _numbers(k, value) for k, value in given.items() if value is not None}
        self._charge(solution.updates)
        return solution, self._answers(replace(solution, **read), _cpu_clock() - cpu)

    def _charge(self, updates: Any) -> None:
        """Share what was spent since the last time, by the updates that each seed has had since."""
        before, self._spent = self._spent, (self._clock(), self._counter.total())
        counts = _numbers("updates", updates).ravel()
        if len(counts) not in (1, seeds := len(self._accounts)):
            raise ContractError(f"updates has {len(counts)} numbers; give one, or one a seed")
        counts = np.broadcast_to(counts, seeds)
        shares = np.maximum(counts - [account.updates for account in self._accounts], 0)
        shares = shares / shares.sum() if shares.any() else np.full(seeds, 1 / seeds)
        for account, count, share in zip(self._accounts, counts, shares.tolist(), strict=True):
            account.updates = int(count)
            account.seconds += share * (self._spent[0] - before[0])
            account.evaluations += share * (self._spent[1] - before[1])

    def _report(self, fraction: float, updates: Any = 0, y0: Any = None, loss: Any = None) -> None:
        self._show(min(max(float(fraction), 0.0), 1.0))
        if y0 is None:
            return
        self._reports += 1
        if self._reports % self._stride:
            return
        values, seeds = self._y0("the y0 given to progress", y0), len(self._accounts)
        self._charge(updates)
        for account, own in zip(self._accounts, np.split(values, seeds), strict=True):
            account.curve[account.updates] = account.seconds, own
        if loss is not None:
            losses = _numbers("loss", loss).ravel()
            means = np.resize(losses, max(len(losses), seeds)).reshape(seeds, -1).mean(1)
            for account, mean in zip(self._accounts, means.tolist(), strict=True):
                account.losses[account.updates] = mean
        if max(len(account.curve) for account in self._accounts) > 2 * CURVE_LENGTH:
            self._stride *= 2
            for account in self._accounts:
                account.curve = dict(list(account.curve.items())[::2])
        self._lost = 0 if np.isfinite(values).all(-1).any() else self._lost + 1
        if self._lost == _PATIENCE:
            raise _Stop

    def _answers(self, solution: Solution, cpu_seconds: float) -> list[Answer]:
        y0, seeds = self._y0("y0", solution.y0), len(self._accounts)
        for kind, feature in self._equation.features.items() if np.isfinite(y0).any() else ():
            # A solver may take a wall from its `shape`.
            spare = {"domain"} if getattr(feature, "shape", None) else set()
            if unused := set(feature.functions) - self._counter.called - spare:
                raise ContractError(f"it claims {kind}, but never called its {min(unused)}")
            if (needed := _ARGUMENTS.get(kind)) and needed not in self._counter.called:
                raise ContractError(f"it claims {kind}, but never gave a coefficient its {needed}")
        compiling, doubts = float(solution.compile_seconds or 0.0), []
        if not 0 <= compiling < np.inf:
            raise ContractError(f"compile_seconds is {compiling}; it must be a time")
        if compiling > (whole := sum(account.seconds for account in self._accounts)):
            doubts = ["compile_seconds is more than solve took, so it is ignored; give seconds."]
            compiling = 0.0
        compiling /= seeds
        figures = {str(k): self._figure(k, v) for k, v in solution.diagnostics.items()}
        z0 = None if solution.z0 is None else self._z0(solution.z0)
        error = None if solution.error is None else self._error(solution.error)
        stated = self._stated(solution)
        points = _numbers("x0", self._x0).reshape(len(y0), -1)
        warnings = [solution.warnings] if isinstance(solution.warnings, str) else solution.warnings
        warnings = list(warnings)
        is_by_seed = len(warnings) == seeds > 1 and isinstance(warnings[0], list | tuple)
        answers = []
        for seed, rows in enumerate(np.split(np.arange(len(y0)), seeds)):
            account, own = self._accounts[seed], {k: v[rows] for k, v in figures.items()}
            if curve := account.curve:
                curve[max(account.updates, *curve)] = account.seconds, y0[rows]
            counts = sorted(curve)
            losses = [account.losses.get(count, np.nan) for count in counts]
            exploded, cause = divergence.exploded(own, y0[rows], self._equation, points[rows])
            texts = warnings[seed] if is_by_seed else warnings
            answer = Answer(
                y0=np.where(exploded[:, None], np.nan, y0[rows]),
                z0=None if z0 is None else z0[rows],
                error=None if error is None else error[rows],
                **{name: values[rows] for name, values in stated.items()},
                diagnostics=own,
                warnings=[" ".join(str(text).split())[:800] for text in (*texts, *doubts)],
                cause=cause,
                curve_updates=np.array(counts, dtype=np.int64),
                curve_seconds=np.array([max(curve[n][0] - compiling, 0.0) for n in counts]),
                curve_y0=np.array([curve[n][1] for n in counts]).reshape(-1, *y0[rows].shape),
                curve_loss=np.array(losses) if account.losses else None,
                updates=account.updates,
                evaluations=round(account.evaluations),
                seconds=max(account.seconds - compiling, 0.0),
                cpu_seconds=cpu_seconds * (account.seconds / whole if whole else 1 / seeds),
                compile_seconds=None if solution.compile_seconds is None else compiling,
                stack=seeds,
            )
            answers.append(answer)
        return answers

    def _y0(self, name: str, value: Any) -> np.ndarray:
        y0, limits = self._array(name, value, self._equation.m), self._budget.limits
        return np.where(np.isfinite(y0), y0.clip(*limits), y0) if limits else y0

    def _z0(self, value: Any) -> np.ndarray:
        equation = self._equation
        return self._array("z0", value, equation.m, equation.d)[..., : equation.noises]

    def _error(self, value: Any) -> np.ndarray:
        """One number for each start point, also from one for each component."""
        error = _numbers("error", value)
        is_by_component = error.shape == (*self._lead, self._equation.m)
        return np.abs(
            self._figure("error", np.hypot.reduce(error, -1) if is_by_component else error)
        )

    def _stated(self, solution: Solution) -> dict[str, Any]:
        """The bounds and the estimate for Z0, as far as they are given."""
        stated = {}
        if solution.z0_error_estimate is not None:
            estimate = self._figure("z0_error_estimate", solution.z0_error_estimate)
            stated["z0_error_estimate"] = np.abs(estimate)
        if solution.bounds is None:
            return stated
        try:
            lower, upper = solution.bounds
        except (TypeError, ValueError):
            raise ContractError("bounds must be a pair, (lower, upper)") from None
        if self._equation.m > 1:
            raise ContractError("bounds are for m = 1; leave them out")
        for name, end, unknown in (("lower", lower, -np.inf), ("upper", upper, np.inf)):
            values = self._figure(f"the {name} bound", unknown if end is None else end)
            stated[name] = np.where(np.isnan(values), unknown, values)
        if (stated["lower"] > stated["upper"]).any():
            raise ContractError("the lower bound is above the upper one; give (lower, upper)")
        return stated

    def _figure(self, name: str, value: Any) -> np.ndarray:
        figure = _numbers(name, value)
        figure = figure[..., 0] if figure.shape == (*self._lead, 1) else figure
        return self._array(name, np.broadcast_to(figure, self._lead) if not figure.ndim else figure)

    def _array(self, name: str, value: Any, *shape: int) -> np.ndarray:
        """`value` with its shape checked, and with an axis of start points in front."""
        array, wanted = _numbers(name, value), (*self._lead, *shape)
        if array.shape != wanted:
            raise ContractError(f"{name} has shape {array.shape}; it must be {wanted}")
        return array.reshape(-1, *shape)

    def _clock(self) -> float:
        if self._x0.device.type == "cuda":
            torch.cuda.synchronize(self._x0.device)
        return time.perf_counter()


def _cpu_clock() -> float:
    spent = os.times()
    return time.process_time() + spent.children_user + spent.children_system


def _numbers(name: str, value: Any) -> np.ndarray:
    """A copy in float64, since a solver goes on changing its tensors."""
    if isinstance(value, torch.Tensor) and not value.is_complex():
        value = value.detach().to("cpu", torch.float64).numpy()
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise ContractError(f"{name} is {value!r:.60}; it must be real numbers")
    return array.astype(np.float64)


def _share(progress: Callable[[float], None], done: int, calls: int) -> Callable[[float], None]:
    return lambda fraction: progress((done + fraction) / calls)


def _integer(stream: np.random.SeedSequence) -> int:
    return int(stream.generate_state(1, np.uint64)[0] >> np.uint64(1))


@contextmanager
def _seeded_globals(seed: int, device: torch.device) -> Iterator[None]:
    """Makes repeatable a solver that draws from the global generators, as `nn.Linear` does."""
    gpus = [device] if device.type == "cuda" else []
    states = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(gpus):
        random.seed(seed)
        np.random.seed(seed % 2**32)
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])
