"""The contract for a user's ``failure``, ``margin`` and policy, and the two checks on it.

A stand-in for the user's instance (a fast back end, a copy, a clone) never steps that instance, and
calls these functions for many episodes in turn. So they must depend on their arguments alone:

1. They hold no reference to the instance or to a part of it. ``Holdings`` follows their references
   before any episode runs, so this does not depend on a trial meeting a rare failure.
2. What they hold does not change. A ``Watch`` compares it after their calls, as the episodes run.
"""

import copy
import enum
import functools
import gc
import inspect
import operator
import sys
from collections import deque
from collections.abc import Callable, Container, Iterable, Iterator
from contextlib import contextmanager
from itertools import islice
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from rsrl.envs.scenario import layers

MOST_OBJECTS = 20_000  # that a search visits, in some tens of milliseconds
NEAR = 3  # links from a function to a variable of its closure, or from a method to an attribute
BYTES_PER_CALL = 8192  # that a watch compares; with more, it looks once in so many calls

_LIBRARIES = {"numpy", "scipy", "gymnasium", "torch", *sys.stdlib_module_names}
_VALUES = type(None) | type(...) | int | float | complex | str | bytes | range | slice | enum.Enum
_CONSTANTS = _VALUES | type(NotImplemented) | np.generic | np.dtype | np.ufunc
_CONTAINERS = (list, set, dict, deque, CellType)
_LOOKUPS = {"globals", "vars", "getattr", "eval", "exec"}  # they reach what no name in code shows
_OPERATORS = {
    *("__call__", "__getattr__", "__getitem__", "__iter__", "__next__", "__contains__", "__len__"),
    *("__bool__", "__float__", "__array__", "__eq__", "__lt__", "__le__", "__gt__", "__ge__"),
    *("__add__", "__sub__", "__mul__", "__matmul__"),
}

Variable = tuple[Any, str]  # a module's or a class's namespace, and a name in it


class KeepsState(Exception):
    """Something that a user's function holds has changed, so it must see one episode at a time."""


class Holdings:
    """All that some functions refer to: closures, defaults, attributes and the globals they name.

    Args:
        parts: the ids of an environment's parts, from ``parts_of``.

    Attributes:
        reads_instance: they hold one of those parts, or a view of MuJoCo's memory.
        opaque: they hold something that cannot be looked into, such as compiled code's state.
        data: the containers and arrays that they hold.
        variables: the globals and class attributes that they name.
        names: every global and attribute that their code names.
        near: what they hold themselves, and not through some object of a library's.
    """

    def __init__(self, things: Iterable[object], parts: Container[int] = ()) -> None:
        self.reads_instance = self.opaque = False
        self.data: list[Any] = []
        self.variables: list[Variable] = []
        self.names = set(_OPERATORS)
        self.near: list[object] = []
        self._namespaces: list[Any] = []
        seen: dict[int, object] = {}  # it keeps them alive, so that no id is used twice
        level = {id(thing): thing for thing in things}  # the nearest first
        links = 0
        while level and len(seen) < MOST_OBJECTS:
            self.near += level.values() if links <= NEAR else ()
            found, links = [], links + 1
            for key, thing in islice(level.items(), MOST_OBJECTS):
                seen[key] = thing
                self.reads_instance |= key in parts or _is_mujoco_view(thing)
                found += self._referents(thing)
            found += (namespace[name] for namespace, name in self._attributes())
            level = {id(x): x for x in (*level.values(), *found) if id(x) not in seen}
        self.opaque |= bool(level or self.names & _LOOKUPS)
        self.variables += self._attributes()

    @property
    def may_read_instance(self) -> bool:
        return self.reads_instance or self.opaque

    def _attributes(self) -> list[Variable]:
        """Of the modules and classes met so far, the attributes that some code names."""
        return [(x, name) for x in self._namespaces for name in self.names & x.keys()]

    def _referents(self, thing: Any) -> list:
        kind = type(thing)
        if issubclass(kind, _CONSTANTS) or kind.__name__ == "_tuplegetter":  # a named tuple's field
            return []
        if kind is _Watched:
            return [thing.__wrapped__]
        if kind is FunctionType:
            return self._of_function(thing)
        if issubclass(kind, ModuleType):
            self._namespaces.append(vars(thing))
            return []
        if issubclass(kind, type):
            if _is_library(thing.__module__):
                return []
            self._namespaces.append(vars(thing))
            return list(thing.__bases__)
        if kind is np.ndarray:
            self.data.append(thing)
            return [thing.base, *(thing.flat if thing.dtype.hasobject else ())]
        if kind in _CONTAINERS:
            self.data.append(thing)
            return gc.get_referents(thing)
        if issubclass(kind, tuple | frozenset | property | staticmethod | classmethod):
            return gc.get_referents(thing)
        if kind in (MethodType, functools.partial):
            return gc.get_referents(thing)
        if issubclass(kind, gym.Env | gym.vector.VectorEnv):
            self.opaque = True
            return [vars(thing).get(name) for name in ("env", "envs")]  # it may wrap the instance
        if inspect.isroutine(thing) and _is_library(getattr(thing, "__module__", None)):
            return [getattr(thing, "__self__", None)]
        if kind is SimpleNamespace or (kind.__new__ is object.__new__ and kind.__dictoffset__):
            return [kind, vars(thing)]
        self.opaque = True
        return gc.get_referents(thing)

    def _of_function(self, function: FunctionType) -> list:
        scope, closure = function.__globals__, function.__closure__
        if _is_library(scope.get("__name__")):
            return [closure]
        names = _names_in(function.__code__)
        self.names |= names
        self.variables += [(scope, name) for name in names]
        imported = [sys.modules.get(name) for name in names if not _is_library(name)]
        own = [closure, function.__defaults__, function.__kwdefaults__, vars(function)]
        return [*own, *map(scope.get, names), *imported]


def parts_of(env: gym.Env) -> dict[int, object]:
    """An environment's layers, and what they hold that its steps may change, by id."""
    fixed = _CONSTANTS | type | ModuleType | gym.Space | EnvSpec
    seen: dict[int, object] = {}
    waiting = deque[object](layers(env))
    while waiting and len(seen) < MOST_OBJECTS:
        if id(thing := waiting.popleft()) in seen or issubclass(type(thing), fixed):
            continue
        seen[id(thing)] = thing
        if isinstance(thing, FunctionType):
            waiting += thing.__closure__ or ()
        else:
            waiting += [thing.base] if isinstance(thing, np.ndarray) else gc.get_referents(thing)
    links = tuple | frozenset
    return {key: x for key, x in seen.items() if not (isinstance(x, links) or inspect.isroutine(x))}


class Watch:
    """Notices a change in what the user's functions hold, at the call that makes it."""

    def __init__(self) -> None:
        self._snapshot: _Snapshot | None = None

    def wrap(self, function: Any) -> Any:
        """The same function, with a check after its calls. Anything else is returned as it is."""
        return _Watched(function, self) if callable(function) else function

    @contextmanager
    def over(self, things: Iterable[object], env: gym.Env) -> Iterator[None]:
        """Watch what these hold while episodes run on ``env``, a stand-in.

        Raises:
            KeepsState: it changed. It has been put back, so that the episodes can be run again.
        """
        held = Holdings(things)
        # In another process, the environment's code may have a copy of these globals to itself.
        names = {name for _, name in held.variables}
        variables = held.variables + [x for x in _globals_of(env) if x[1] in names]
        self._snapshot = snapshot = _Snapshot(held.data, variables)
        try:
            yield
            snapshot.compare()
        finally:
            self._snapshot = None

    def after_call(self) -> None:
        if snapshot := self._snapshot:
            snapshot.calls += 1
            if snapshot.calls % snapshot.interval == 0:
                snapshot.compare()


class _Watched:
    __wrapped__: Callable[..., object]

    def __init__(self, function: Callable[..., object], watch: Watch) -> None:
        self.__wrapped__, self._after_call = function, watch.after_call
        self.__name__ = getattr(function, "__name__", type(function).__name__)

    def __call__(self, *arguments: object, **keywords: object) -> object:
        result = self.__wrapped__(*arguments, **keywords)
        self._after_call()
        return result


class _Snapshot:
    """The contents of some containers, arrays and variables at one moment."""

    def __init__(self, data: list[Any], variables: list[Variable]) -> None:
        self._arrays = [x for x in data if type(x) is np.ndarray and x.flags.writeable]
        self._containers = [x for x in data if type(x) is not np.ndarray]
        # A library's own variables are none of the user's state.
        self._variables = [x for x in variables if not _is_library(x[0].get("__name__"))]
        self._values = [scope.get(name) for scope, name in self._variables]
        self._references = gc.get_referents(*self._containers) + self._values
        self._bytes = [x.tobytes() for x in self._arrays]
        self._saved = [
            gc.get_referents(x) if type(x) is CellType else copy.copy(x) for x in self._containers
        ]
        size = sum(map(len, self._bytes)) + 32 * len(self._references)
        self.calls, self.interval = 0, 1 + size // BYTES_PER_CALL

    def compare(self) -> None:
        now = gc.get_referents(*self._containers)
        now += [scope.get(name) for scope, name in self._variables]
        same = len(now) == len(self._references) and all(map(operator.is_, now, self._references))
        if not same or (self._arrays and [x.tobytes() for x in self._arrays] != self._bytes):
            self._restore()
            raise KeepsState

    def _restore(self) -> None:
        for array, content in zip(self._arrays, self._bytes, strict=True):
            if not array.dtype.hasobject and array.size:
                array[...] = np.frombuffer(content, array.dtype).reshape(array.shape)
        for container, saved in zip(self._containers, self._saved, strict=True):
            if type(container) is CellType:
                if saved:  # else it had no value yet
                    container.cell_contents = saved[0]
            else:
                container.clear()
                (container.update if type(container) in (set, dict) else container.extend)(saved)
        for (scope, name), value in zip(self._variables, self._values, strict=True):
            if type(scope) is dict and scope.get(name) is not value:  # a class's is read-only
                scope[name] = value


def _globals_of(env: gym.Env) -> list[Variable]:
    """The globals that the methods of an environment's layers name."""
    kinds = {kind for layer in layers(env) for kind in type(layer).__mro__}
    methods = (x for kind in kinds for x in vars(kind).values() if isinstance(x, FunctionType))
    return [(x.__globals__, name) for x in methods for name in _names_in(x.__code__)]


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that a function, or one defined in it, refers to by name."""
    inner = (_names_in(x) for x in code.co_consts if isinstance(x, CodeType))
    return set(code.co_names).union(*inner)


def _is_library(module: object) -> bool:
    """Whether it names a module whose functions know of no environment unless they are given it."""
    return isinstance(module, str) and module.partition(".")[0] in _LIBRARIES


def _is_mujoco_view(thing: object) -> bool:
    """Whether it may show the inside of a MuJoCo model or simulation; it does not say whose."""
    kind = type(thing)
    if isinstance(thing, np.ndarray):
        return type(thing.base).__name__ == "PyCapsule"
    return kind.__module__ == "mujoco._structs" and kind.__name__ not in ("MjModel", "MjData")
