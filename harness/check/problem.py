"""All checks of a problem, in each of its forms, and at d = 1."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from harness.check import exact, features
from harness.check.finding import Doubt, Fault, Finding, Skip, attempt, require
from harness.check.members import slips_in
from harness.contracts.budget import Budget
from harness.contracts.equation import functions_of, letters_of
from harness.contracts.habits import torch_name
from harness.contracts.implicit import sigma_at
from harness.contracts.placement import leaves
from harness.contracts.posing import require_posed, spelt
from harness.contracts.probe import Point, call, exact_of, probe, sample
from harness.contracts.problem import Grid, Problem
from harness.contracts.stepper import Stepper, horizon
from harness.errors import RequestError
from harness.plugins.values import configure, forms_of, settable, values_of
from harness.request import PRESETS

_PATHS = 32
_STEPS = 20


def check_problem(problem: str | type[Problem] | Problem) -> None:
    """Raise `AssertionError` unless `problem` passes `bench check`.

    `problem` is an installed name, a class, or an instance with the parameters to check.
    """
    __tracebackhide__ = True
    require(problem, "problem", examine_problem)


def examine_problem(problem: Problem) -> Iterator[Finding]:
    """The findings, one after another. No reference is computed."""
    yield attempt("presets", "", _presets, problem)
    with suppress(RequestError):  # A wrong feature fails in `shapes`.
        yield from (Finding("members", "", "warning", slip) for slip in slips_in(problem))
    for changes in _variants(problem):
        case = ", ".join(f"{key}={value}" for key, value in changes.items())
        shapes = attempt("shapes", case, _shapes, problem, changes)
        yield shapes
        # With wrong shapes, the other checks would only repeat the fault in obscurer words.
        if shapes.status == "ok":
            checks = Checks(configure(problem, changes, "parameter"))
            if checks.equation.features:
                yield (start := attempt("start", case, checks.start))
                if start.failed:
                    continue
            for name in (
                "dtype",
                "device",
                "gradient",
                "finite",
                "coupled",
                "terminal",
                "residual",
            ):
                yield attempt(name, case, getattr(checks, name))
            for name, check in checks.of_features().items():
                yield attempt(name, case, check)


class Checks:
    """The checks of one problem's coefficients, as a solver gets them, and of its solution."""

    def __init__(
        self, problem: Problem, starts: np.ndarray | None = None, tolerance: float = 1e-6
    ) -> None:
        """`tolerance` is relative. The default leaves room for constants rounded to float32."""
        self.problem, self._starts, self._tolerance = problem, starts, tolerance
        self.equation, self.habits = probe(problem)
        self.functions, self.exact = functions_of(self.equation), exact_of(problem)

    def call(self, name: str, point: Point) -> Tensor:
        """The coefficient `name`, with its shape checked."""
        point = point | {"x": point["x"].sin()} if name == "initial" else point  # It takes noise.
        if name in ("land", "term"):
            further = sample(self.problem, point["x"].shape[:-1])
            point = {k: value.to(point["x"]) for k, value in further.items()} | point
        return call(
            self.problem, name, point, self.functions[name], letters_of(self.equation, name)
        )

    def at_each(self, name: str, point: Point) -> Tensor:
        """The coefficient with all its leading axes, which a constant sigma may leave out."""
        if name == "diffusion":
            return sigma_at(self.equation, *(point[k] for k in "txyz")).apply(point["x"])
        return self.call(name, point)

    @cached_property
    def paths(self) -> Point:
        """t, x, y and z along Euler paths, in float64. The leading axes are time and path.

        Z is 0, and Y is the exact solution or else g. A path stops a step short of a wall.
        Under a Hamiltonian it follows a guess of the control.
        """
        equation, generator = self.equation, torch.Generator().manual_seed(0)
        u = self.exact or (lambda t, x: equation.terminal(x))
        paths = Stepper(equation.linearised(), self._start_points(generator), u)
        # A guessed noise may be large, and must not carry a wealth below 0 in one step.
        is_guessed = getattr(equation.features.get("Hamiltonian"), "hessian", None)
        states, most = list[Point](), 1 if is_guessed else torch.inf
        T = horizon(equation, paths.x)
        for n in range(1, _STEPS + 2):
            t, x = paths.t, paths.x.where(paths.alive, states[-1]["x"]) if states else paths.x
            states.append({"t": t, "x": x, "y": u(t, x), "z": paths.z})
            if n <= _STEPS:
                normal = torch.randn(paths.x.shape, generator=generator, dtype=paths.x.dtype)
                paths.step(T * (n / _STEPS), normal.clamp(-most, most))
        return {letter: torch.stack([state[letter] for state in states]) for letter in "txyz"}

    def pointwise(self) -> str:
        """Each coefficient at a point reads that point alone."""
        times = [1, _STEPS // 2, _STEPS - 1]
        batch = {letter: value[times, :5] for letter, value in self.paths.items()}
        moves = sample(self.problem, (len(times), 5))
        batch = moves | batch | {"y": batch["y"] * (1 + moves["y"] / 100), "z": moves["z"] / 100}
        for name in self.functions:
            together = self.at_each(name, batch)
            size = float(together.nan_to_num(0.0, 0.0, 0.0).abs().max())
            for n in range(len(times)):
                # The same shape, so that the rounding is the same.
                copies = {key: value[n, n].expand_as(value) for key, value in batch.items()}
                alone = self.at_each(name, copies)[n, n]
                if not torch.allclose(together[n, n], alone, 0, 1e-5 * size, equal_nan=True):
                    raise Fault(
                        f"{name} at one point changes with the other points; reduce over the last "
                        "axis only, as in x.sum(-1, keepdim=True), take t for a tensor of many "
                        "times, and draw no random numbers; for a mean over a population, give a "
                        "MeanField in features()"
                    )
        return "each point for itself"

    def dtype(self) -> str:
        """A run in float64 is computed in float64."""
        for name, habits in self.habits.items():
            if habits.precision == torch.float32:
                raise Fault(
                    f"{name} works in float32 only, so it is computed in float32 also in a run in "
                    "float64; make constants with harness.constant(x, ...)"
                )
        converted = [n for n, h in self.habits.items() if h.strays or h.precision or h.promotes]
        return "float32 and float64" + "".join(f"; {name} is converted" for name in converted)

    def device(self) -> str:
        """Each coefficient stays on the device of its arguments. `meta` stands in for a GPU."""
        point = {letter: value.to("meta") for letter, value in sample(self.problem, (5, 7)).items()}
        fix = "avoid NumPy and .item(), or a GPU has to copy each call there and back"
        for name in self.functions:
            try:
                with _OneDevice():
                    self.call(name, point)
            except RequestError as error:
                raise Fault(f"{name} works on the CPU only ({error.__cause__}); {fix}") from error
        return "follows its arguments (tried on `meta`)"

    def gradient(self) -> str:
        """Autograd can follow each coefficient as it is written."""
        point = {key: value.requires_grad_() for key, value in sample(self.problem, (5, 7)).items()}
        slips = []
        for name, habits in self.habits.items():
            if habits.numpy:
                called, twins = ", ".join(habits.numpy), ", ".join(map(torch_name, habits.numpy))
                slips.append(
                    f"{name} calls NumPy on a tensor ({called}), which is translated at each call "
                    f"and is slow; write it with {twins}"
                )
            try:
                with torch.enable_grad():
                    self.call(name, point)
            except RequestError as error:
                slips.append(
                    f"{error}; a solver that differentiates {name} will fail, so write it with "
                    "torch's functions, without NumPy"
                )
        if slips:
            raise Doubt("; ".join(slips))
        return "autograd can follow each coefficient"

    def finite(self, guesses: bool = True) -> str:
        """Each coefficient is finite where paths go; without `guesses`, those of t and x alone."""
        names = list(dict.fromkeys(["terminal", "drift", *self.functions]))
        names = [name for name in names if name != "term"]  # It has a check of its own.
        if not guesses:
            if self.equation.coupled or "MeanField" in self.equation.features:
                raise Skip("its paths depend on Y")
            names = [name for name in names if not {*self.equation.reads.get(name, "")} & {*"yz"}]
        for precision in (torch.float64, torch.float32)[: 1 + guesses]:
            # In order of time, and g first, because one bad value spoils all that follows from it.
            for step in range(_STEPS + 1):
                point = {key: value[step].to(precision) for key, value in self.paths.items()}
                _require_finite("X", point["x"], point)
                for name in names:
                    # A solver calls g at T, and the others before.
                    if guesses or (name == "terminal") == (step == _STEPS):
                        _require_finite(name, self.at_each(name, point), point)
                    if guesses and name == "terminal":
                        _require_finite("exact", point["y"], point)
        return "along sample paths"

    def coupled(self) -> str:
        """`coupled` is true exactly when b or sigma depends on y or z."""
        links = [
            f"{name} depends on {letter}"
            for name in ("drift", "diffusion")
            for letter in "yz"
            if letter in self.equation.reads[name] and self._depends(name, letter)
        ]
        if links and not self.equation.coupled:
            raise Fault(f"{links[0]}, but `coupled` is false; add `coupled = True` to the class")
        if self.problem.coupled and not links:
            raise Fault(
                "`coupled` is true, but neither drift nor diffusion depends on y or z, so solvers "
                "for decoupled problems are skipped for nothing; set `coupled = False`"
            )
        return ", ".join(links) or "decoupled"

    def terminal(self) -> str:
        """u(T, x) = g(x)."""
        if not self.exact:
            raise Skip("there is no exact solution")
        equation, tolerance = self.equation, self._tolerance
        if "terminal" in getattr(equation.features.get("MeanField"), "readers", ()):
            return exact.terminal_of_game(equation, self.exact, self.paths)
        return exact.terminal(equation, self.paths, tolerance)

    def residual(self) -> str:
        """The exact solution solves the PDE of the coefficients."""
        if not self.exact:
            raise Skip("there is no exact solution")
        return exact.residual(self.equation, self.exact, self.paths, self._tolerance)

    def start(self) -> str:
        """A run would not be refused for its start points."""
        require_posed(self.problem, self._start_points(torch.Generator().manual_seed(0)).numpy())
        return "the equation is well posed from there"

    def of_features(self) -> dict[str, Callable[[], str]]:
        """The checks that its features add, by name."""

        def run(check: Callable[..., str]) -> str:
            return check(self.equation, self.exact, self.paths)

        return {name: partial(run, f) for name, f in features.checks_for(self.equation).items()}

    def _depends(self, name: str, letter: str) -> bool:
        other = sample(self.problem, (_STEPS + 1, _PATHS))
        # Not at Z = 0, where a product of y and z would hide y.
        point = self.paths | {"z": other["z"]}
        value = self.call(name, point)
        # Far moves too, for a dependence that sets in beyond a threshold.
        moves = (point[letter] + scale * other[letter] for scale in (0.1, -1.0, 30.0, -30.0))
        return any(
            not torch.allclose(value, self.call(name, point | {letter: moved}), 0, 0, True)
            for moved in moves
        )

    def _start_points(self, generator: torch.Generator) -> Tensor:
        problem, starts = self.problem, self._starts
        if starts is None and (grid := problem.grid("paper")):
            picks = torch.randint(grid.points, (_PATHS, problem.d), generator=generator)
            return torch.from_numpy(grid.axis())[picks]
        starts = np.array([problem.start()] if starts is None else starts, dtype=np.float64)
        return torch.from_numpy(starts)[torch.randint(len(starts), (_PATHS,), generator=generator)]


def _presets(problem: Problem) -> str:
    for preset in PRESETS:
        if not isinstance(problem.budget(preset), Budget):
            raise Fault(f"budget({preset!r}) must return a Budget")
        if not isinstance(problem.grid(preset), Grid | None):
            raise Fault(f"grid({preset!r}) must return a Grid or None")
    return f"a budget for {' and '.join(PRESETS)}"


def _variants(problem: Problem) -> list[dict[str, Any]]:
    parameters = settable(problem)
    variants: list[dict[str, Any]] = [{}]
    if "form" in parameters:
        variants = [{"form": values_of(each)["form"]} for each in forms_of(problem)]
    if "d" in parameters and problem.d != 1:
        variants += [variant | {"d": 1} for variant in variants]
    return variants


def _shapes(problem: Problem, changes: dict[str, Any]) -> str:
    """Each coefficient has its shape, and at each point reads that point alone."""
    try:
        variant = configure(problem, changes, "parameter")
    except RequestError as refusal:
        raise Skip(str(refusal)) from refusal
    try:
        checks = Checks(variant)
        # Axes of length 1 catch a squeeze; unequal ones, an index counted from the front.
        for lead in [(5, 7), (7,), (1, 1), (3, 5, 7), ()]:
            for name in checks.functions:
                checks.call(name, sample(variant, lead))
    except RequestError as fault:
        if "d" not in changes:
            raise
        raise Fault(
            f"{fault}. If d is no parameter, write `d = {problem.d}` without an annotation"
        ) from fault
    checks.pointwise()
    return "right for 0 to 3 leading axes"


def _require_finite(name: str, value: Tensor, point: Point) -> None:
    bad = ~value.isfinite().all(-1)
    if bad.any():
        t, where = point["t"], spelt(point["x"][bad][0])
        raise Fault(
            f"{name} is not finite on a sample path, at t = {t.max():.3g} and x = {where}, in "
            f"{t.dtype}; a time step can leave the domain of a square root or a logarithm, so "
            "clamp its argument"
        )


class _OneDevice(TorchFunctionMode):
    """Refuses operations that mix devices, as CUDA does and `meta` does only sometimes."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        tensors = [leaf for leaf in leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        # CUDA accepts indices and single numbers from the CPU, and copies from it.
        devices = {each.device for each in tensors if each.ndim and each.is_floating_point()}
        copies = ("to", "type_as", "copy_", "new_tensor", "__setitem__")
        if len(devices) > 1 and getattr(func, "__name__", "") not in copies:
            raise RuntimeError("it mixes a CPU tensor with its arguments")
        return func(*args, **(kwargs or {}))
