"""Fingerprints, which change when the code behind a result does.

Code that a worker imports is read from its files, a module at a time. Code that travels by value,
from a notebook or a script, is read from the live objects: only what the class uses counts, so
that editing the rest of the script repeats no run. An object that such a class uses, as a DataFrame
or a spline, counts by all that its pickle would hold.
"""

import __future__

import ast
import copyreg
import dis
import hashlib
import inspect
import linecache
import random
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from functools import lru_cache
from operator import methodcaller
from pathlib import Path, PurePath
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import torch

from harness.contracts import survey
from harness.contracts.features import features_of
from harness.contracts.problem import Problem
from harness.contracts.solver import Solver
from harness.plugins.places import is_installed, is_library, root_of, top
from harness.plugins.sources import data_of, plugin_file_of, sources_of
from harness.plugins.syntax import digest, outline, parse, text_digest, uses

_LIBRARIES = {"harness", "numpy", "scipy", "torch", *sys.stdlib_module_names}
_ATOMS = (type(None), bool, int, float, complex, str, range, slice, PurePath)
_GLOBAL_GENERATORS = (random._inst, np.random.mtrand._rand, torch.default_generator)
"""Their state differs in every process, and each distribution of SciPy holds one."""
_FEATURE_FILES = {"Jumps": "jumps.py", "Hamiltonian": "hamiltonian.py"}


def module_digest(module: ModuleType, *, references: bool = False) -> str:
    """A hash of `module` and of what it imports from its own package.

    A problem's budget and grid are in a run's key by value, and its reference has a key of its own.
    Their methods are left out unless other code calls them, so that tuning one preset, or mending
    a reference, repeats no training.
    """
    texts = [source.text for source in sources_of(module, references=references).values()]
    apart: tuple[str, ...] = (
        ("budget", "grid") if references else ("budget", "grid", "ground_truth")
    )
    if any(uses(text, apart) for text in texts):
        apart = ()
    surveys = [_survey_digest()] if any(uses(text, ("survey",)) for text in texts) else []
    return digest(sorted(text_digest(text, apart) for text in texts) + surveys)


def _survey_digest() -> str:
    """The harness is in no key, but the survey steers a method as the method's own code does."""
    folder = Path(survey.__file__).parent
    files = [*folder.glob("*.py"), *map(folder.with_name, ("stepper.py", "walls.py"))]
    return digest(sorted(text_digest(file.read_bytes()) for file in files))


def code_of(cls: type, references: bool = False) -> str:
    """A hash of the code of a plugin's class, and of the data files that it was seen to read."""
    mark = Fingerprint(cls, references=references)
    data = data_of([cls.__module__, *mark.loose, *mark.modules()])
    return digest([mark.value, data]) if data else mark.value


def problem_code(problem: Problem, references: bool = False) -> str:
    """Also of the harness's code for its features, which methods call as they do the survey."""
    code = with_state(code_of(type(problem), references), problem)
    names = [name for kind, name in _FEATURE_FILES.items() if kind in features_of(problem)]
    files = map(Path(survey.__file__).parent.with_name, [*names, "folding.py"])
    return digest([code, *(text_digest(file.read_bytes()) for file in files)]) if names else code


def with_state(code: str, plugin: Any) -> str:
    """`code`, and what a plugin that has no fields was given by its own `__init__`."""
    if is_dataclass(plugin) or not inspect.signature(type(plugin)).parameters:
        return code
    return digest([code, Fingerprint(vars(plugin)).value])


class Fingerprint:
    """Of a class, or of any value. With `references`, the reference code it imports counts too."""

    def __init__(self, subject: Any, *, references: bool = False) -> None:
        self.imported: dict[str, str] = {}
        """The hash of each module that a worker must have in the same version."""
        self.loose: dict[str, ModuleType] = {}
        """The user's own modules that `subject` uses, which must travel by value."""
        self._references = references
        self._package = top(getattr(subject, "__module__", None) or "")
        self._subject = subject
        self._seen: dict[int, tuple[int, Any]] = {}
        described = self._describe(subject)
        self.value = digest([described, sorted(set(self.imported.values()))])

    def modules(self) -> list[str]:
        """Those in `imported`, and all that they import from their own packages."""
        modules = [sys.modules[name] for name in self.imported]
        return [name for each in modules for name in sources_of(each, references=self._references)]

    def _describe(self, item: Any) -> Any:
        if isinstance(item, _ATOMS):
            return ascii(item)
        if isinstance(item, bytes):
            return hashlib.sha256(item).hexdigest()
        if id(item) in self._seen:
            return self._seen[id(item)][0]
        if type(item) in (list, tuple):
            return [self._describe(part) for part in item]
        self._seen[id(item)] = len(self._seen), item
        if isinstance(item, set | frozenset):
            return sorted(digest(self._describe(part)) for part in item)
        if type(item) is dict:
            return [self._describe(pair) for pair in item.items()]
        if isinstance(item, ModuleType):
            return self._members(item) if self._is_loose(item) else self._library(item, item)
        if isinstance(item, type):
            return self._class(item)
        if isinstance(item, FunctionType):
            return self._function(item)
        return self._object(item)

    def _class(self, cls: type) -> Any:
        # A library's class that is merely used, such as DataFrame, counts by its name alone.
        is_plugin = cls is self._subject or issubclass(cls, Problem | Solver)
        parts = []
        for base in cls.__mro__:
            home = self._home(base)
            if home is None:
                parts.append([base.__name__, self._members(base)])
            elif top(home.__name__) not in _LIBRARIES:
                is_users = root_of(home) and not is_library(home)  # Cython's module has no file.
                if is_plugin or is_users:
                    self._import(home)
        return [cls.__name__, parts]

    def _function(self, function: FunctionType) -> Any:
        if home := self._home(function):
            return self._library(home, function)
        module = sys.modules.get(function.__module__)
        if module and not self._is_loose(module) and module.__name__ != "__main__":
            self._library(module, function)
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # A cell that is not filled yet.
                cells.append(cell.cell_contents)
        names = sorted(_global_names(function.__code__) & function.__globals__.keys())
        used = [function.__globals__[name] for name in names]
        inputs = [used, cells, function.__defaults__, function.__kwdefaults__]
        if any("survey" in code.co_names for code in _nested(function.__code__)):
            inputs.append([_survey_digest()])
        return [_text(function) or self._code(function.__code__, function), self._describe(inputs)]

    def _code(self, code: CodeType, function: FunctionType) -> Any:
        steps = []
        for step in dis.get_instructions(code):
            if isinstance(step.argval, CodeType):
                steps.append(self._code(step.argval, function))
            elif step.opname != "NOP":
                steps.append([step.opname, self._describe(step.argval)])
        return [code.co_varnames, steps]

    def _object(self, item: Any) -> Any:
        """By what its pickle would hold. The bytes themselves vary with addresses and set order."""
        if isinstance(item, property):
            return self._describe(item.fget)
        if isinstance(item, MethodType):
            return self._describe([item.__func__, item.__self__])
        if hasattr(item, "__wrapped__"):
            return self._describe(item.__wrapped__)
        if isinstance(item, torch.Tensor) and item.layout == torch.strided:
            return digest([str(item.dtype), ascii(item.tolist())])
        if any(item is generator for generator in _GLOBAL_GENERATORS):
            return None
        parts: Any
        try:
            parts = copyreg.dispatch_table.get(type(item), methodcaller("__reduce_ex__", 4))(item)
        except Exception:  # Such as a lock, or a read-only view of a dict.
            state = dict(item) if isinstance(item, Mapping) else getattr(item, "__dict__", None)
            parts = [state or re.sub(r" at 0x\w+", "", repr(item))]
        if not isinstance(parts, str):  # The name of a global.
            parts = [list(part) if isinstance(part, Iterator) else part for part in parts]
        return self._describe([type(item), parts])

    def _members(self, owner: Any) -> Any:
        written = ("__call__", "__post_init__", *(() if is_dataclass(owner) else ("__init__",)))
        return {
            name: self._describe(member)
            for name, member in sorted(vars(owner).items())
            if name in written or not name.startswith(("__", "_abc_"))
        }

    def _library(self, module: ModuleType, item: Any) -> str:
        counted = self._references and top(module.__name__) == "references"
        if counted or plugin_file_of(module):
            self._import(module)
        return str(item.__name__)

    def _import(self, module: ModuleType) -> None:
        if module.__name__ not in self.imported:
            self.imported[module.__name__] = module_digest(module, references=self._references)

    def _home(self, item: Any) -> ModuleType | None:
        """The module from which a worker imports `item`; None if it travels by value."""
        module = sys.modules.get(item.__module__)
        if module is None or module.__name__ == "__main__" or self._is_loose(module):
            return None
        if top(module.__name__) in _LIBRARIES:
            return module
        found: Any = module
        for name in item.__qualname__.split("."):
            found = getattr(found, name, None)
        if found is not item and top(module.__name__) == self._package and "<" in item.__qualname__:
            self._import(module)  # Made by a function of that module.
        return module if found is item else None

    def _is_loose(self, module: ModuleType) -> bool:
        if plugin_file_of(module) or is_installed(module):
            return False
        beside = root_of(module) in (Path.cwd(), Path(sys.path[0]).absolute())
        if not (beside or top(module.__name__) == self._package):
            return False
        self.loose[module.__name__] = module
        return True


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _global_names(code: CodeType) -> set[str]:
    steps = (step for inner in _nested(code) for step in dis.get_instructions(inner))
    return {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}


def _text(function: FunctionType) -> Any:
    """The outline of the function's source, if there is any and it is what the function runs."""
    code = function.__code__
    text = "".join(linecache.getlines(code.co_filename, function.__globals__)).encode()
    if code not in _compiled(text, code.co_flags & __future__.annotations.compiler_flag):
        return None
    return [
        outline(node)
        for node in ast.walk(parse(text))
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
    ]


@lru_cache(maxsize=32)
def _compiled(text: bytes, flags: int) -> list[CodeType]:
    """All code in `text`: as a file has it, and as a notebook does, a statement at a time."""
    found: list[CodeType] = []
    whole = parse(text)
    for tree in (whole, *(ast.Module([statement], []) for statement in whole.body)):
        with suppress(SyntaxError):
            found += _nested(compile(tree, "", "exec", flags, dont_inherit=True))
    return found
