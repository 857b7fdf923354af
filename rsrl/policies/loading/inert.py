"""Reading a pickle as data. Nothing that it names is imported, and nothing is called.

Each name becomes a stand-in that only records what the pickle does with it. Arrays and containers
are then built from those records, by the code here.
"""

import io
import pickle
from collections.abc import Iterable
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from rsrl.core.checks import Array


class Record:
    """A call that a pickle asked for. Its class stands for the callable, and has its name."""

    module = name = ""
    arguments: tuple
    state: Any
    items: dict

    def __new__(cls, *arguments: object, **_: object) -> Self:
        record = super().__new__(cls)
        record.arguments, record.state, record.items = arguments, None, {}
        return record

    def __setstate__(self, state: object) -> None:
        self.state = state

    def __setitem__(self, key: object, value: object) -> None:
        self.items[key] = value

    def __call__(self, *arguments: object) -> "Record":
        return Record(*arguments)

    def extend(self, values: Iterable[object]) -> None:
        """A list's or a queue's items, of which none is needed."""


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> type[Record]:
        return type("Record", (Record,), {"module": module, "name": name})


def loads(content: bytes) -> Any:
    """The pickle's content: plain data and arrays, and a ``Record`` for anything else.

    Raises:
        ValueError: if it is no pickle, or is cut short.
    """
    try:
        return _plain(_Unpickler(io.BytesIO(content)).load())
    except Exception as error:  # a damaged pickle may raise anything
        raise ValueError(f"it is not a valid pickle ({error or type(error).__name__})") from None


def fields(record: object) -> dict[str, Any]:
    """The attributes of a pickled object."""
    state = _plain(record.state) if isinstance(record, Record) else None
    if not isinstance(state, dict):
        raise ValueError(f"it holds a {type(record).__name__} where an object should be")
    return state


def is_name(value: object) -> bool:
    """Whether it stands for a class or a function, known only by ``module`` and ``name``."""
    return isinstance(value, type) and issubclass(value, Record)


def space(record: object) -> spaces.Space:
    """A space of Gymnasium or of the old Gym, from its attributes."""
    own = fields(record)
    if "spaces" in own:
        return spaces.Dict([(key, space(part)) for key, part in own["spaces"].items()])
    if "low" in own:
        return spaces.Box(own["low"], own["high"], dtype=own["low"].dtype.type)
    if "nvec" in own:
        return spaces.MultiDiscrete(own["nvec"])
    if getattr(record, "name", "") == "MultiBinary":
        return spaces.MultiBinary(own["n"])
    return spaces.Discrete(int(own["n"]), start=int(own.get("start", 0)))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_plain, value))
    if not isinstance(value, Record):
        return value
    if value.name == "OrderedDict":
        return _plain(dict(*value.arguments) | value.items)
    array = _array(value) if value.module.partition(".")[0] == "numpy" else None
    return value if array is None else array


def _array(record: Record) -> Array | None:
    """An array or a scalar of numbers, in any of the forms that NumPy has written."""
    if record.name == "_reconstruct":
        _, shape, dtype, fortran, content = record.state
        order = "F" if fortran else "C"
    elif record.name == "_frombuffer":
        content, dtype, shape, order = record.arguments[:4]
    elif record.name == "scalar":
        (dtype, content), shape, order = record.arguments, (), "C"
    else:
        return None
    if dtype.arguments[0][0] not in "biuf":
        return None
    if isinstance(content, Record):  # protocol 2 holds bytes as text
        content = content.arguments[0].encode("latin-1")
    kind = np.dtype(dtype.state[1] + dtype.arguments[0])
    values = np.frombuffer(content, kind).astype(kind.newbyteorder("="))
    return values.reshape(shape, order="F" if order == "F" else "C")[()]
