"""What a user's function can reach, told from its code and its data without calling it.

A function that reads an environment, or remembers its last call, must see that very environment's
steps in their order. Any other may be called for many episodes in turn, or in another process.
"""

import builtins
import dis
import enum
import functools
import inspect
from collections import deque
from collections.abc import Container, Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


MOST_OBJECTS = 20_000  # a few milliseconds' walk; what holds more is not vouched for
_VALUES = (*map(type, (None, ..., NotImplemented)), bool, int, float, complex, str, bytes, range)
_PURE_MODULES = ("math", "cmath", "numpy", "scipy.special", "scipy.linalg", "_operator")
_PURE_BUILTINS = _words(
    "abs all any bool complex dict divmod enumerate filter float frozenset int isinstance len "
    "list map max min object pow range reversed round set slice sorted str sum tuple zip"
)
# Names that lead to what a walk cannot see: global generators, files, and attributes by name.
_UNSEEN = _words(
    "random load loadtxt genfromtxt fromfile memmap ctypes ctypeslib attrgetter methodcaller "
    "__dict__ __globals__ __closure__ __setattr__ __getattribute__"
)
# The methods, functions and keywords by which containers and arrays are changed in place.
_CHANGING = _words(
    "add append appendleft extend extendleft insert pop popleft popitem remove discard clear "
    "update setdefault reverse rotate sort fill put resize partition itemset copyto place putmask "
    "put_along_axis fill_diagonal at out setitem delitem iadd isub imul __setitem__ __iadd__ "
    "difference_update intersection_update symmetric_difference_update"
)
_REMEMBERING = ("STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "DELETE_ATTR", "IMPORT_NAME")
_WRITING = ("STORE_SUBSCR", "STORE_SLICE", "DELETE_SUBSCR", "INPLACE_")
_CALLED_UNNAMED = _words(
    "__call__ __getattr__ __getitem__ __iter__ __next__ __contains__ __len__ __bool__ __float__ "
    "__array__ __eq__ __lt__ __le__ __gt__ __ge__ __add__ __sub__ __mul__ __matmul__"
)
_HEAP_TYPE = 1 << 9  # the flag of a class that is not compiled in


def self_contained(*things: object, apart_from: Container[int] = ()) -> bool:
    """Whether these reach no environment or foreign memory, and keep no state between calls.

    True is said only of what is understood: Python code that stores nothing, plain data, arrays
    that own their memory, and the mathematics of NumPy. ``None`` and strings are self-contained.
    Pass together all that is called during an episode, since one may write what another reads.
    ``apart_from`` has the ids of what an environment holds, and so may change.
    """
    return _Walk().vouches(things, apart_from)


class _Walk:
    """Visits all the data that things hold, and those methods and globals that their code names."""

    def __init__(self) -> None:
        self._names = set(_CALLED_UNNAMED)
        self._namespaces: list[Any] = []
        self._mutable = self._writes = False

    def vouches(self, things: tuple[object, ...], apart_from: Container[int]) -> bool:
        seen: dict[int, object] = {}  # it keeps them alive, so that no id is used twice
        waiting = list(things)
        while waiting:
            while waiting:
                if id(thing := waiting.pop()) in seen:
                    continue
                seen[id(thing)] = thing
                if (parts := self._parts(thing)) is None or len(seen) > MOST_OBJECTS:
                    return False
                if id(thing) in apart_from and _can_change(thing):
                    return False
                waiting += parts
            named = (x[name] for x in self._namespaces for name in self._names & x.keys())
            waiting = [thing for thing in named if id(thing) not in seen]
        changes = self._writes or not self._names.isdisjoint(_CHANGING)
        return self._names.isdisjoint(_UNSEEN) and not (self._mutable and changes)

    def _parts(self, thing: Any) -> list | None:
        """What a thing leads to, or None if it cannot be vouched for."""
        kind = type(thing)
        if kind in _VALUES or isinstance(thing, np.number | np.bool_ | np.dtype | enum.Enum):
            return []
        if kind is np.ndarray:
            self._mutable = True
            return None if thing.dtype.hasobject else [thing.base]
        if kind in (list, set, dict, deque):
            self._mutable = True
            return [*thing, *(thing.values() if kind is dict else ())]
        if isinstance(thing, tuple | frozenset):
            return [*thing, *([] if kind in (tuple, frozenset) else [kind])]
        if isinstance(thing, ModuleType):
            self._namespaces.append(vars(thing))
            return [] if _is_pure(thing.__name__) or "__getattr__" not in vars(thing) else None
        if isinstance(thing, np.ufunc) or (callable(thing) and _is_mathematics(thing)):
            self._names.add(getattr(thing, "__name__", ""))
            return []
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if kind is CellType:
            return None if thing == CellType() else [thing.cell_contents]  # not yet assigned
        if isinstance(thing, MethodType):
            return [thing.__func__, thing.__self__]
        if kind is functools.partial:
            self._names.update(thing.keywords)
            return [thing.func, *thing.args, *thing.keywords.values()]
        if kind in (staticmethod, classmethod, property):
            return [thing.fget if kind is property else thing.__func__]
        if kind.__name__ == "_tuplegetter":  # a named tuple's field
            return []
        return self._class(thing) if isinstance(thing, type) else self._instance(thing)

    def _function(self, function: FunctionType) -> list | None:
        parts = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
        parts += vars(function).values()
        parts += function.__closure__ or ()
        for code in _codes(function.__code__):
            self._names.update(code.co_names)
            keywords = (x for names in code.co_consts if isinstance(names, tuple) for x in names)
            self._names.update(x for x in keywords if x == "out")
            for op in dis.get_instructions(code):
                outer = op.opname.endswith("_DEREF") and op.argval in function.__code__.co_freevars
                if op.opname in _REMEMBERING or (outer and not op.opname.startswith("LOAD")):
                    return None
                in_place = op.opname == "BINARY_OP" and op.argrepr.endswith("=")
                self._writes |= in_place or op.opname.startswith(_WRITING)
                if op.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                    parts.append(function.__globals__.get(op.argval, vars(builtins).get(op.argval)))
        return parts

    def _class(self, kind: type) -> list | None:
        if issubclass(kind, gym.Env | gym.vector.VectorEnv) or not kind.__flags__ & _HEAP_TYPE:
            return [] if issubclass(kind, Exception) else None
        self._namespaces.append(vars(kind))
        return list(kind.__bases__)

    def _instance(self, thing: object) -> list | None:
        if type(thing) is SimpleNamespace:
            return list(vars(thing).values())
        with suppress(TypeError):  # it has no __dict__
            if type(thing).__new__ is object.__new__:  # else compiled code holds more of it
                return [type(thing), *vars(thing).values()]
        return None


def _can_change(thing: object) -> bool:
    fixed = tuple | frozenset | np.generic | np.dtype | np.ufunc | enum.Enum | type | ModuleType
    return not (type(thing) in _VALUES or isinstance(thing, fixed) or inspect.isroutine(thing))


def _codes(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes(constant)


def _is_pure(module: str) -> bool:
    within = any(f"{module}.".startswith(f"{name}.") for name in _PURE_MODULES)
    return within and not module.startswith("numpy.random")


def _is_mathematics(function: object) -> bool:
    """Whether it is a pure module's function or class, and not bound to some object."""
    if not isinstance(getattr(function, "__self__", None), ModuleType | None):
        return False
    module, name = getattr(function, "__module__", None), getattr(function, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str) or hasattr(function, "pyfunc"):
        return False
    return name in _PURE_BUILTINS if module == "builtins" else _is_pure(module)
