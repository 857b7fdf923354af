"""Plants: a back end's episodes as compiled code can step them."""

from collections.abc import Callable
from typing import NamedTuple

from numba import types
from numba.extending import overload

from rsrl.backends.step import Step
from rsrl.core.checks import Array
from rsrl.core.threads import Threads


class Plant(NamedTuple):
    """What a back end offers a fused rollout, until its next ``reset`` or ``branch``.

    Attributes:
        state: a named tuple of live arrays, whose class has a ``stepping`` function.
        together: so many neighbouring episodes are simulated as one, and belong to one thread.
        per_thread: the fewest steps that are worth waking a thread for.
    """

    state: tuple
    threads: Threads
    together: int
    per_thread: int


def step_plant(state: tuple, ids: Array, actions: Array, out: Step) -> None:
    """In compiled code, ``BatchEnv.step``. It fills the first rows of ``out``."""
    raise NotImplementedError


def stepping(kind: type) -> Callable[[Callable], Callable]:
    """Decorate what ``step_plant`` is for states of this class."""

    def register(function: Callable) -> Callable:
        def choose(state: tuple, ids: Array, actions: Array, out: Step) -> Callable | None:
            matches = isinstance(state, types.BaseNamedTuple) and state.instance_class is kind
            return function if matches else None

        overload(step_plant, strict=False)(choose)
        return function

    return register
