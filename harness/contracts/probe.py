"""Turns a problem into an `Equation`, by calling its coefficients on a few sample points."""

import linecache
import math
import re
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from harness.contracts.constant import constant
from harness.contracts.diffusion import Diagonal, Diffusion, Full, Scalar
from harness.contracts.equation import Equation, Function, further_shapes, letters_under, reading
from harness.contracts.features import (
    COEFFICIENTS,
    SIGNATURES,
    answers_for,
    features_of,
    parameters,
)
from harness.contracts.folding import folded
from harness.contracts.habits import ComplexError, Habits, habits_of, torch_name, touched
from harness.contracts.jumps import NEGATIVE_RATE
from harness.contracts.placement import anywhere
from harness.contracts.problem import Problem
from harness.contracts.stepper import discount
from harness.contracts.walls import WALLS, Interior, nearest
from harness.errors import RequestError

Point = dict[str, Tensor]
"""The arguments t, x, y and z, and those of any features, by their letters."""

_LIBRARIES = ("torch", "numpy", "scipy", "harness")
_OF_NO_PLAYER = ("domain", "initial", "statistics")
"""The functions that are never given the mean."""
_TOLD = ("drift", "diffusion", "driver", "statistics", "rate", "land", "term")
"""The functions of which a solver is told what they read."""


def equation_of(problem: Problem) -> Equation:
    """What a solver may know of `problem`. Refuses wrong shapes and an undeclared coupling.

    Its coefficients answer in the dtype and on the device of their arguments and leave those as
    they are, and its sigma is square, however the problem wrote them. Outside a domain they have
    the value, and the derivatives, of its nearest point; but the `value` of a `Boundary` is read
    where a jump lands, and a jump across a `Reflection` lands on its wall. A `Hamiltonian` is
    folded into the driver if it can be.
    """
    equation = probe(problem)[0]
    point, other = (sample(problem, _lead(problem), seed) for seed in (0, 1))
    elsewhere = point | {"y": other["y"], "z": other["z"]}
    for name in () if equation.coupled else ("drift", "diffusion"):
        here, again, there = (
            call(problem, name, at, getattr(equation, name)) for at in (point, point, elsewhere)
        )
        if not torch.allclose(here, again, equal_nan=True):
            raise RequestError(
                f"{problem.name}: {name} gives another value at each call; draw no random numbers "
                "in it, and make whatever is random a further state with a noise of its own"
            )
        if not torch.allclose(here, there, equal_nan=True):
            raise RequestError(
                f"{problem.name}: {name} depends on y or z, but the problem is not declared "
                "coupled; add `coupled = True` to the class"
            )
    return folded(equation, _start(problem))


def probe(problem: Problem) -> tuple[Equation, dict[str, Habits]]:
    """The equation, with nothing folded, and the habits that it hides of each coefficient."""
    declared, interior, reversal = features_of(problem), _interior(problem), _reversal(problem)
    point, other = (_inside(sample(problem, _lead(problem), seed), interior) for seed in (0, 1))
    noises, habits, values, reads, readers = problem.d, {}, {}, {}, []
    is_game, is_stationary = "MeanField" in declared, "Stationary" in declared

    def tried(name: str, written: Function) -> Function:
        nonlocal noises
        letters, named, first = letters_under(declared, name), parameters(written), None
        here, there = (each | {"z": each["z"][..., :noises]} for each in (point, other))
        if is_game and "mean" in named and name not in _OF_NO_PLAYER:
            first = _first_mean(problem, declared["MeanField"], here, interior)
            here["m"] = constant(here["x"], first).repeat(*here["x"].shape[:-1], 1)
            letters, there["m"] = f"{letters}m", here["m"] + 0.1
            readers.append(name)
        elif named.get("mean") and not is_game:
            raise RequestError(
                f"{problem.name}: {name} has a parameter `mean`, but there is no MeanField; let "
                "features() return [MeanField(self.statistics)], or remove the parameter"
            )
        function = _hiding(written, bool(first))
        if name == "term" and "h" not in letters:
            function = _with_no_hessian(function)
        if name == "diffusion" and "z" in letters:
            noises = _noises(problem, function, here, letters)
            here, there = (each | {"z": each["z"][..., :noises]} for each in (here, there))
        arguments = [here[letter] for letter in letters]
        habits[name] = _explained(problem, name, here, habits_of, function, arguments)
        plain, function = function, anywhere(habits[name].around(function), name)
        values[name] = call(problem, name, here, function, letters)
        used = touched(plain, habits[name], arguments)
        # Scripted or compiled code can hide what it touches, but not what moves it.
        moved = {k: call(problem, name, here | {k: there[k]}, function, letters) for k in letters}
        moving = [k for k in letters if not torch.allclose(values[name], moved[k], 0, 0, True)]
        seen = [k for k, is_used in zip(letters, used, strict=True) if is_used or k in moving]
        if is_stationary and "t" in moving:
            raise RequestError(
                f"{problem.name}: {name} changes with t, but T is infinite; give a finite T"
            )
        # The mean changes with the time.
        seen = [k for k in seen if k != "t"] if is_stationary else seen + ["t"] * ("m" in seen)
        reads[name] = "".join(k for k in letters.rstrip("m") if k in seen)
        if name == "diffusion":
            noises = values[name].shape[-1] if isinstance(function(*arguments), Full) else noises
            if "z" in named and "z" not in letters:
                _require_idle_z(problem, written, habits[name], here, noises)
        if name == "rate" and not reads[name] and (values[name] < 0).any():
            raise RequestError(f"{problem.name}: {NEGATIVE_RATE.format(values[name].min(), '')}")
        if interior and name not in ("domain", "initial"):
            written, function = function, interior.confining(function, letters.index("x"))
            if name == "value" and "Jumps" in declared:
                function = _beyond_the_wall(written, function)
            if name == "land" and "Reflection" in declared:
                function = _onto(interior.reflecting, function)
        if is_game:
            function = _with_a_mean(function, first)
        return _with_z(function, noises) if name == "diffusion" and "z" in letters else function

    written = {name: getattr(problem, name) for name in COEFFICIENTS}
    if is_stationary:
        m = problem.m
        written["terminal"] = lambda x: x.new_zeros(*x.shape[:-1], m)
    functions = {name: tried(name, function) for name, function in written.items()}
    features = {
        kind: replace(each, **{n: tried(n, getattr(each, n)) for n in each.functions})
        for kind, each in declared.items()
        if kind != "ImplicitNoise" or "z" in reads["diffusion"]
    }
    if "Jumps" in features and not reads["rate"] and not values["rate"].any():
        del features["Jumps"], reads["rate"], reads["land"], habits["rate"], habits["land"]
    if is_game:
        if not readers:
            raise RequestError(
                f"{problem.name}: nothing reads the MeanField; give a coefficient a last parameter "
                "named `mean`, as in driver(self, t, x, y, z, mean)"
            )
        features["MeanField"] = replace(features["MeanField"], readers=tuple(readers))  # type: ignore[call-arg]
    equation = Equation(
        d=problem.d,
        m=problem.m,
        T=float(problem.T),
        coupled=bool(problem.coupled) or "ImplicitNoise" in features,
        reads={k: reads[k] for k in _TOLD if k in reads},
        driftless=not reads["drift"] and not values["drift"].any(),
        noises=noises,
        features=features,
        **functions,
    )
    equation = _squared(equation) if noises < problem.d else equation
    equation = reading(equation, "t", reversal) if reversal else equation
    if is_stationary and "Boundary" not in features and not discount(equation, _start(problem)):
        raise RequestError(
            f"{problem.name}: T is infinite, but nothing ends the paths or discounts their values, "
            "so u is not determined; add a Boundary, or a term such as -r * y to the driver"
        )
    return equation, habits


def exact_of(problem: Problem) -> Callable[[Tensor, Tensor], Tensor] | None:
    """`problem.exact`, as well behaved as an equation's coefficients; None if it gives none."""
    if not answers_for(problem, "exact"):
        return None

    reversal = _reversal(problem)

    def written(t: Tensor, x: Tensor) -> Tensor | None:
        u = problem.exact(reversal(t) if reversal else t, x)
        return u if u is None or isinstance(u, Tensor) else torch.as_tensor(u)

    interior = _interior(problem)
    point = _inside(sample(problem, _lead(problem)[:1]), interior)
    # At t = 0 a reference needs it, and there it need not take a tensor of different times.
    point["t"] = torch.zeros_like(point["t"])
    arguments = point["t"], point["x"]
    exact = _explained(problem, "exact", point, habits_of, written, arguments).around(written)
    if exact(*arguments) is None:
        return None
    call(problem, "exact", point, exact)
    return interior.confining(exact, 1) if interior else exact


def sample(problem: Problem, lead: tuple[int, ...], seed: int = 0) -> Point:
    """Arguments t, x, y and z near the start point, in float64, with leading axes `lead`."""
    generator = torch.Generator().manual_seed(seed)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(*lead, *shape, generator=generator, dtype=torch.float64)

    point = {
        "t": uniform(1) * (problem.T if math.inf > problem.T else 1),
        "x": _start(problem) + (uniform(problem.d) - 0.5) / 5,
        "y": 0.1 + uniform(problem.m) / 2,
        "z": uniform(problem.m, problem.d) - 0.5,
    }
    for letter, shape in further_shapes(features_of(problem), problem.d).items():
        value = 2 * uniform(*shape) - 1
        point[letter] = (value + value.mT) / 2 if len(shape) == 2 else value
    return point


def call(
    problem: Problem, name: str, point: Point, function: Function | None = None, letters: str = ""
) -> Tensor:
    """The coefficient `name` at `point`, with its shape checked. Sigma gives its entries.

    `function` stands for the problem's own method.
    """
    where, lead, d = f"{problem.name}: {name}", tuple(point["x"].shape[:-1]), problem.d
    arguments = [point[letter] for letter in letters or SIGNATURES[name].letters]
    value = _explained(problem, name, point, function or getattr(problem, name), *arguments)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    widths = {"d": d, "m": problem.m, "1": 1, "k": shape[-1] if len(shape) > len(lead) else 1}
    allowed = [(*lead, widths[SIGNATURES[name].width])]
    if name == "diffusion":
        if not isinstance(value, Scalar | Diagonal | Full):
            raise RequestError(f"{where} must return Scalar(...), Diagonal(...) or Full(...)")
        if isinstance(value, Scalar):
            allowed = [(*lead, 1), ()]
            if isinstance(value.value, int | float):
                return point["x"].new_tensor(value.value)
        else:
            last = (d, _columns(where, value, d)) if isinstance(value, Full) else (d,)
            allowed = [(*lead, *last), last]
        value = value.value
    if not isinstance(value, Tensor):
        fix = "return a torch tensor"
        if type(value).__module__ == "numpy":
            fix = "compute it with torch's functions, since solvers differentiate it"
        raise RequestError(f"{where} returned {type(value).__name__}; {fix}")
    if tuple(value.shape) not in allowed:
        raise RequestError(
            f"{where} returned shape {tuple(value.shape)} for x of shape {(*lead, d)}; it must be "
            f"{allowed[0]} (index from the last axis, and keep it with keepdim=True)"
            + _usage(name, point)
        )
    return value


def place(error: BaseException) -> str:
    """Where `error` last passed through a plugin, as " (file.py, line 7)"; empty if nowhere."""
    return "".join(f" ({Path(file).name}, line {n})" for file, n in _in_plugins(error)[-1:])


def _in_plugins(error: BaseException) -> list[tuple[str, int]]:
    return [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _LIBRARIES
    ]


def _reversal(problem: Problem) -> Function | None:
    """An `InitialValueProblem` is written in its own time, T - t."""
    return getattr(problem, "_time_reversal", lambda: None)()


def _start(problem: Problem) -> Tensor:
    x0 = torch.as_tensor(problem.start(), dtype=torch.float64)
    if x0.shape != (problem.d,):
        raise RequestError(
            f"{problem.name}: start() has shape {tuple(x0.shape)}; return d = {problem.d} numbers"
        )
    return x0


def _lead(problem: Problem) -> tuple[int, ...]:
    """Two leading axes, of lengths that no other axis has, so that no wrong shape looks right."""
    return tuple(size for size in (2, 3, 5, 7) if size not in (problem.d, problem.m))[:2]


def _hiding(function: Function, ends_in_a_mean: bool) -> Function:
    """A bound method would lead a solver to the problem, and so to its answer."""
    if ends_in_a_mean:
        return lambda *arguments: function(*arguments[:-1], mean=arguments[-1])
    return lambda *arguments: function(*arguments)


def _with_no_hessian(term: Function) -> Function:
    return lambda *arguments: term(*arguments[:4], None, *arguments[4:])


def _beyond_the_wall(value: Function, confined: Function) -> Function:
    """`value` where it gives a number, and otherwise that of the nearest point of the domain."""
    return lambda *given: (own := value(*given)).where(own.isfinite(), confined(*given))


def _onto(domain: Any, land: Function) -> Function:
    return lambda *arguments: nearest(domain, land(*arguments))


def _tamed(problem: Problem, name: str, function: Function, point: Point) -> Function:
    """A function that is needed before its turn, with its habits hidden and its shape checked."""
    arguments = [point[letter] for letter in SIGNATURES[name].letters]
    habits = _explained(problem, name, point, habits_of, function, arguments)
    call(problem, name, point, tame := anywhere(habits.around(_hiding(function, False)), name))
    return tame


def _interior(problem: Problem) -> Interior | None:
    walls: dict[str, Any] = {k: each for k, each in features_of(problem).items() if k in WALLS}
    for kind, wall in walls.items():
        point = sample(problem, _lead(problem))
        walls[kind] = replace(wall, domain=_tamed(problem, "domain", wall.domain, point))
    try:
        return Interior(walls, _start(problem)) if walls else None
    except ValueError as error:
        raise RequestError(f"{problem.name}: {error}") from error


def _inside(point: Point, interior: Interior | None) -> Point:
    return point | {"x": interior.drawn_in(point["x"])} if interior else point


def _first_mean(problem: Problem, field: Any, like: Point, interior: Interior | None) -> Any:
    """The statistics of a population at the start point, with y = 0 and z = 0: k numbers."""
    point = {letter: 0 * value for letter, value in like.items()}
    point = _inside(point | {"x": point["x"] + _start(problem)}, interior)
    statistics = _tamed(problem, "statistics", field.statistics, point)
    return call(problem, "statistics", point, statistics)[0, 0].nan_to_num(0, 0, 0).tolist()


def _noises(problem: Problem, diffusion: Function, point: Point, letters: str) -> int:
    """The columns of a sigma that reads z, which has as many. Where several fit, the fewest."""
    d = problem.d
    for columns in (1, d, *range(2, min(d, 32))):
        with suppress(Exception):  # If none fits, the trial with d says why.
            arguments = [point[k][..., :columns] if k == "z" else point[k] for k in letters]
            sigma = habits_of(diffusion, arguments).around(diffusion)(*arguments)
            return _columns("", sigma, d) if isinstance(sigma, Full) else d
    return d


def _require_idle_z(
    problem: Problem, diffusion: Function, habits: Habits, point: Point, noises: int
) -> None:
    """A z with a default is never given, which is right only if it changes nothing."""

    def at(t: Tensor, x: Tensor, y: Tensor, *z: Tensor) -> Any:
        mean = {"mean": point["m"].to(x)} if "m" in point else {}
        return diffusion(t, x, y, **dict(zip("z", z, strict=False)), **mean)

    def seen(*z: Tensor) -> Tensor:
        return habits.around(at)(*(point[k] for k in "txy"), *z).z(point["z"])[..., :noises]

    for scale in (1.0, 30.0, -30.0):
        with suppress(TypeError, RuntimeError, IndexError):  # Then it is no z of ours.
            if not torch.allclose(seen(), seen(scale * point["z"][..., :noises]), equal_nan=True):
                raise RequestError(
                    f"{problem.name}: diffusion depends on z, but a z that has a default is never "
                    "given; write diffusion(self, t, x, y, z)"
                )


def _with_a_mean(function: Function, first: list[float] | None) -> Function:
    """It takes `mean=`. `first` stands in for that; None if `function` has no such parameter."""

    def taking(*arguments: Tensor, mean: Tensor | None = None) -> Any:
        if first is None:
            return function(*arguments)
        like = arguments[0]
        mean = constant(like, first) if mean is None else mean.to(like)
        return function(*arguments, mean.expand(*like.shape[:-1], len(first)))

    return taking


def _with_z(diffusion: Function, noises: int) -> Function:
    def taking(t: Tensor, x: Tensor, y: Tensor, z: Tensor | None = None, **mean: Tensor) -> Any:
        return diffusion(t, x, y, y.new_zeros(*y.shape, noises) if z is None else z, **mean)

    return taking


def _columns(where: str, sigma: Full, d: int) -> int:
    """The number of Brownian motions; d if the shape is too wrong to tell."""
    shape: tuple[int, ...] = getattr(sigma.value, "shape", ())
    if len(shape) < 2 or shape[-2] != d or not shape[-1]:
        return d
    if shape[-1] > d:
        raise RequestError(
            f"{where} has {shape[-1]} Brownian motions for d = {d} states; give at most d columns, "
            "such as those of torch.linalg.cholesky(sigma @ sigma.mT), which has the same law"
        )
    return int(shape[-1])


def _squared(narrow: Equation) -> Equation:
    """Further Brownian motions that move nothing, so that no solver meets a sigma of d x k."""
    d, k = narrow.d, narrow.noises
    cut = reading(narrow, "z", lambda z: z[..., :k])

    def diffusion(*arguments: Tensor, **mean: Tensor) -> Diffusion:
        return Full(pad(torch.as_tensor(cut.diffusion(*arguments, **mean).value), (0, d - k)))

    return replace(cut, diffusion=diffusion)


def _explained(problem: Problem, name: str, point: Point, function: Function, *given: Any) -> Any:
    """`function(*given)`, with what the problem raises turned into one line."""
    try:
        return function(*given)
    except Exception as error:
        where = f"{problem.name}: {name}"
        if advice := _advice(error):
            raise RequestError(f"{where}{place(error)} {advice}") from error
        cause = " ".join(str(error).split())
        raise RequestError(
            f"{where} raised {type(error).__name__} on x of shape {tuple(point['x'].shape)}: "
            f"{cause}{place(error)}{_usage(name, point)}"
        ) from error


def _usage(name: str, point: Point) -> str:
    """How those functions are called whose arguments are easily mistaken."""
    if name == "land":
        return "; land(t, x, e) gives the whole new state, as x + e does, and e is (..., marks)"
    if name != "term":
        return ""
    h = [
        "None, as hessian is",
        "the Hessian's diagonal, (..., d), with the first entry h[..., :1]",
        'the Hessian, (..., d, d), with the first entry h[..., 0, :1], or give hessian="diagonal"',
    ][point["h"].ndim - point["t"].ndim + 1 if "h" in point else 0]
    return f"; term(t, x, y, p, h) takes five arguments, where p is (..., d) and h is {h}"


def _advice(error: Exception) -> str:
    """Our words for the errors of code that takes tensors for numbers or for arrays."""
    if isinstance(error, ComplexError):
        return (
            "gives complex numbers; write u = y[..., :1] + 1j * y[..., 1:] as a system with m = 2, "
            "in which driver and terminal return torch.cat([value.real, value.imag], -1)"
        )
    many = "t, x, y and z are tensors that hold many points at once"
    line = "".join(linecache.getline(*each) for each in _in_plugins(error)[-1:])
    used = re.findall(r"\b(?:np|numpy|math)\.(?:\w+\.)?(\w+)\(", line)
    twins = ", ".join(dict.fromkeys(filter(None, map(torch_name, used))))
    if "Boolean value of Tensor" in str(error):
        return (
            f"branches on a tensor, but {many}; in place of `if`, `and`, max or min, write "
            "torch.where(t < 0.5, a, b), & or .clamp(...)"
        )
    if re.search("converted to (Python scalars|Scalar|a scalar)", str(error), re.IGNORECASE):
        return f"takes a tensor for one number, but {many}; use {twins or 'functions of torch'}"
    if used and re.search(r"\b(np|numpy)\.", line) and twins:
        return f"calls NumPy on a tensor, and fails with {type(error).__name__}; use {twins}"
    return ""
