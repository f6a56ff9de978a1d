"""Finds what a problem's class defines in vain: a misspelt method, an unread or a lost value."""

import inspect
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import MISSING, fields
from difflib import get_close_matches
from functools import cached_property, partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from harness.contracts.budget import Budget
from harness.contracts.features import features_of
from harness.contracts.fields import annotations
from harness.contracts.initial_value import InitialValueProblem
from harness.contracts.problem import Problem

_CONTRACT = {*dir(Problem), *annotations(Problem), "form"}
_LIBRARIES = {"harness", "numpy", "scipy", "torch", "pandas", *sys.stdlib_module_names}
_READS_ALL_FIELDS = {"asdict", "astuple", "fields", "vars", "__dict__", "getattr"}

# What other libraries and papers call the members of a problem, in lower case with no underscore.
_ALSO_CALLED = {
    "start": "x0 s0 xi xinit init initial initialstate initialvalue startpoint spot",
    "drift": "b mu",
    "diffusion": "sigma volatility",
    "driver": "f ftf generator nonlinearity source",
    "terminal": "g gtf payoff terminalcondition",
    "exact": "u solution exactsolution analytic analytical analyticsolution truesolution",
    "ground_truth": "reference truth y0 yinit",
    "budget": "n nsteps numsteps timesteps epochs iterations batchsize learningrate "
    + " ".join(field.name for field in fields(Budget)),
}
_FEATURES = {
    "obstacle": "Obstacle(self.payoff)",
    **dict.fromkeys(("boundary", "barrier", "domain"), "Boundary(Box(0, 1), self.value)"),
    "reflection": "Reflection(Box(0, 1))",
    **dict.fromkeys(("mean_field", "statistics"), "MeanField(self.statistics)"),
    **dict.fromkeys(("jump", "jumps", "land"), "Jumps(rate, self.land)"),
    "hamiltonian": "Hamiltonian(self.hamiltonian)",
}
_FIXES = {
    "start": "the start point is what a method `start()` returns, and else the origin",
    "budget": "training settings are what a method `budget(preset)` returns, or go in --set",
    "ground_truth": "a known value is what a method `ground_truth(points)` returns",
}


def slips_in(problem: Problem) -> list[str]:
    """A sentence for each slip. It reads names off the code, so a name in any branch is used."""
    classes = [cls for cls in type(problem).__mro__ if _is_authors(cls.__module__)]
    defined: dict[str, Any] = {}
    for cls in reversed(classes):
        defined |= dict.fromkeys(annotations(cls)) | dict(vars(cls))
    used = set(_names_in([*classes, *vars(problem).values()], set()))
    used |= {"features"} if features_of(problem) else set()
    if isinstance(problem, InitialValueProblem):
        used |= {"diffusivity", "rate", "initial"}
    unused = [
        _unused(name, member, used)
        for name, member in defined.items()
        if name not in used | _CONTRACT and not name.startswith("_")
    ]
    return [*_lost(problem, classes), *filter(None, unused)]


def _lost(problem: Problem, classes: list[type]) -> Iterator[str]:
    """A dataclass takes no default from an assignment without an annotation."""
    for name, field in getattr(problem, "__dataclass_fields__", {}).items():
        owner = next((cls for cls in classes if name in vars(cls)), None)
        if owner is None or name in annotations(owner) or field.default is MISSING:
            continue
        written, value = vars(owner)[name], getattr(problem, name)
        if repr(value) == repr(field.default) and repr(written) != repr(value):
            hint = getattr(field.type, "__name__", field.type)
            yield (
                f"`{name} = {written!r:.40}` in {owner.__name__} has no annotation, so it is lost "
                f"and {name} stays {value!r:.40}; write `{name}: {hint} = {written!r:.40}`"
            )


def _unused(name: str, member: Any, used: set[str]) -> str | None:
    if feature := _FEATURES.get(name.lower()):
        return (
            f"nothing calls `{name}`, so it is no part of the equation; `features()` adds one, as "
            f"in `return [{feature}]`"
        )
    meant = _meant(name)
    member = getattr(member, "__func__", member)
    if isinstance(member, FunctionType):
        if meant:
            return f"the method `{name}` is never called; did you mean `{meant}`?"
        if {"t", "x", "y", "z"} & inspect.signature(member).parameters.keys():
            return (
                f"the method `{name}` is never called, so it is no part of the equation; call it "
                "from a coefficient, or begin its name with an underscore"
            )
        return None  # It may well be for the author's own use.
    if used & _READS_ALL_FIELDS or (isinstance(member, property | type | str) and not meant):
        return None
    fix = "use it in a coefficient, or remove it"
    if meant in _FIXES or (meant and not callable(getattr(Problem, meant, None))):
        fix = _FIXES.get(meant, f"did you mean `{meant}`?")
    return f"nothing reads `{name}`, so it has no effect; {fix}"


def _meant(name: str) -> str:
    plain = name.lower().replace("_", "")
    synonyms = [each for each, others in _ALSO_CALLED.items() if plain in others.split()]
    members = [each for each in _CONTRACT if not each.startswith("_")]
    return next(iter(synonyms + get_close_matches(name.lower(), sorted(members), 1, 0.7)), "")


def _names_in(items: list[Any], seen: set[int]) -> Iterator[str]:
    """The names in the code of `items`, and of all the author's code that it leads to."""
    for item in items:
        if id(item) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, FunctionType):
            yield from _names_in_function(item, seen)
        else:
            yield from _names_in(_parts(item), seen)


def _names_in_function(function: FunctionType, seen: set[int]) -> Iterator[str]:
    reached = [getattr(function, "__wrapped__", None)]
    if _is_authors(function.__globals__.get("__name__", "")):
        names = set(_code_names(function.__code__))
        yield from names
        reached += [function.__globals__.get(name) for name in names]
        modules = [each for each in reached if isinstance(each, ModuleType)]
        homes = [vars(module) for module in modules if _is_authors(module.__name__)]
        reached += [home.get(name) for home in homes for name in names]
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # A cell that is not filled yet.
            reached.append(cell.cell_contents)
    yield from _names_in(reached, seen)


def _parts(item: Any) -> list[Any]:
    if isinstance(item, type):
        # What `dataclass` writes names every field.
        written = {"__init__", "__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__"}
        generated = written if "__dataclass_fields__" in vars(item) else set()
        members = vars(item).items() if _is_authors(item.__module__) else ()
        return [member for name, member in members if name not in generated | {"__annotate_func__"}]
    if isinstance(item, property):
        return [item.fget]
    if isinstance(item, cached_property | partial):
        return [item.func]
    if isinstance(item, MethodType | classmethod | staticmethod):
        return [item.__func__]
    if isinstance(item, dict | list | tuple):
        parts = item.values() if isinstance(item, dict) else item
        return [part for part in parts if callable(part)]
    return [] if isinstance(item, ModuleType) else [getattr(item, "__wrapped__", None), type(item)]


def _code_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_names(constant)


def _is_authors(module: str) -> bool:
    return module.partition(".")[0] not in _LIBRARIES
