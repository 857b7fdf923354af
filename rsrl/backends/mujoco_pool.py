"""Copies of a MuJoCo simulation that cost microseconds: its state goes into a spare ``MjData``."""

import copy
import weakref
from operator import attrgetter
from typing import Any

import mujoco
import numpy as np

LARGE_ARRAY = 2**16  # bytes; a model's larger arrays are textures, meshes and terrain
ARENA_BYTES = 2**21  # of the arena that an MjData reserves, about the most that steps touch


class ModelWritten(Exception):
    """An episode has written to a model that others share."""


class SimulationPool:
    """Hands out copies of an ``MjData`` with its model, and takes them back for reuse.

    Args:
        data: the simulation to copy first. Its copies can be copied in their turn.
        shared: whether all use one copy of the model. Call ``check`` after each reset and step, to
            learn that nothing wrote to it. Otherwise each has a model of its own.

    Attributes:
        size: the bytes that each copy holds.
    """

    def __init__(self, data: Any, shared: bool) -> None:
        model = data.model
        self._spare: list[Any] = []
        self._known = weakref.WeakSet([data])
        self._model = copy.copy(model) if shared else None
        self._arrays = [name for name, x in _fields(model).items() if np.size(x) and np.ndim(x)]
        self.size = data.nbuffer + min(model.narena, ARENA_BYTES)
        self._options = [(part, list(_fields(getattr(model, part)))) for part in ("opt", "stat")]
        if shared:
            self._guard()
        else:
            self.size += model.nbuffer

    def __contains__(self, data: object) -> bool:
        """Whether it can copy this. An environment may have built another simulation since."""
        return data in self._known

    def take(self, data: Any) -> Any:
        """A copy of ``data`` and of all that MuJoCo has derived from it. Its ``model`` is alike."""
        if self._spare:
            new = self._spare.pop()
            if self._model is None:
                self._copy_model(new.model, data.model)
        else:
            new = mujoco.MjData(copy.copy(data.model) if self._model is None else self._model)
            self._known.add(new)
        mujoco.mj_copyData(new, new.model, data)
        return new

    def give_back(self, data: Any) -> None:
        if data in self:
            self._spare.append(data)

    def check(self) -> None:
        """Raises ``ModelWritten`` if the shared model has changed."""
        if self._model is not None and self._contents() != self._original:
            raise ModelWritten

    def _guard(self) -> None:
        """Note the small fields, and make the large ones read-only: comparing those is slow."""
        self._small: list[memoryview] = []
        for array in (getattr(self._model, name) for name in self._arrays):
            if array.nbytes > LARGE_ARRAY:
                array.flags.writeable = False
            else:
                self._small.append(array.data)
        numbers = []
        for part, names in self._options:
            for name in names:
                if isinstance(value := getattr(getattr(self._model, part), name), np.ndarray):
                    self._small.append(value.data)
                elif part == "opt":  # the statistics change only with the fields that they sum up
                    numbers.append(name)
        self._numbers = attrgetter(*numbers)
        self._original = self._contents()

    def _contents(self) -> tuple[bytes, tuple]:
        assert self._model is not None
        return b"".join(self._small), self._numbers(self._model.opt)

    def _copy_model(self, target: Any, source: Any) -> None:
        for name in self._arrays:
            getattr(target, name)[...] = getattr(source, name)
        for part, names in self._options:
            into, out_of = getattr(target, part), getattr(source, part)
            for name in names:
                setattr(into, name, getattr(out_of, name))


def _fields(structure: object) -> dict[str, Any]:
    """The numbers and arrays of one of MuJoCo's structures, by name."""
    values = {name: getattr(structure, name) for name in dir(structure) if name[0] != "_"}
    return {name: x for name, x in values.items() if isinstance(x, int | float | np.ndarray)}
