"""The back end for splitting on a plain Gymnasium environment: clones of it, within a budget.

A clone is a deep copy of the environment's attributes. A MuJoCo simulation is cloned by its state,
and clones share one model until something writes to it. Arrays that are read-only are shared too.
"""

import copy
import gc
import sys
import weakref
from collections.abc import Callable, Container
from contextlib import closing
from typing import TYPE_CHECKING, Any, TypeVar

import gymnasium as gym
import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.backends.copies import refuse_view
from rsrl.backends.gymnasium_batch import GymnasiumBatch, Instance, Margin
from rsrl.core.checks import Array
from rsrl.draws.global_generators import GlobalGenerators, left_as_found
from rsrl.envs.failure import FailureRule
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.noise import Noise

if TYPE_CHECKING:  # it loads MuJoCo
    from rsrl.backends.mujoco_pool import SimulationPool

MEMORY_BUDGET = 2**29  # bytes, for all the clones in one process
GARBAGE_SHARE = 1 / 8  # of that, which dropped clones may hold before they are collected
MOST_CLONES = 1024  # at a time
CLONES_PER_ROOT = 4  # the room for each root; most are soon thinned out, and few make slow steps
_CONSTANT = (int, float, str, type(None), np.number, gym.Space, gym.envs.registration.EnvSpec)
T = TypeVar("T")


def on_clones(
    work: Callable[[BatchEnv], T],
    env: gym.Env,
    rule: FailureRule,
    margin: Margin | None,
    global_generators: GlobalGenerators | None = None,
) -> T:
    """Do the work on clones of ``env``, and free them.

    If an episode writes to a MuJoCo model, the work starts again with a model for each clone.
    ``global_generators`` remembers from one call to the next whether episodes draw from them.
    """

    def attempt(pool: "SimulationPool | None") -> T:
        with closing(CloningBatch(env, rule, margin, pool)) as batch:
            batch.global_generators = global_generators or batch.global_generators
            return work(batch)

    if (data := _simulation(env)) is None:
        return attempt(None)
    from rsrl.backends.mujoco_pool import ModelWritten, SimulationPool

    try:
        return attempt(SimulationPool(data, shared=True))
    except (ModelWritten, ValueError):  # NumPy's error for a write to a read-only array
        pass  # a ValueError of another cause will be raised again
    return attempt(SimulationPool(data, shared=False))


class CloningBatch(GymnasiumBatch):
    """Episodes that can be cloned part-way. The caller tests whether the clones are true.

    ``room`` and ``capacity`` follow from the measured size of a clone. If the budget holds too few
    it does not branch, and splitting replays tapes on one copy.

    Raises:
        Unfaithful: the environment keeps a view of a simulator's memory.
    """

    def __init__(
        self,
        env: gym.Env,
        rule: FailureRule,
        margin: Margin | None,
        pool: "SimulationPool | None" = None,
    ) -> None:
        self._pool, self._dropped = pool, list[weakref.ref]()
        super().__init__(self._checked_copy(env)[0], lambda: self._copy(env, {}), rule, margin)
        self._check_after_steps(self.instances[0])
        self._copied_bytes, pooled_bytes = self._measure()
        # A power of two, so that a few bytes more in another process change no result.
        self._size = 2 ** (self._copied_bytes + pooled_bytes).bit_length()
        self.room = min(MEMORY_BUDGET // self._size, MOST_CLONES)
        self.branches = self.room >= CLONES_PER_ROOT
        self.capacity = max(self.room // CLONES_PER_ROOT, 1)

    def provide(self, count: int, copied: bool = False) -> int:
        known = len(self.instances)
        count = super().provide(count)
        for instance in self.instances[known:]:
            self._check_after_steps(instance)
        return count

    def begin(self, *arguments: Any, **keywords: Any) -> object:
        observation = super().begin(*arguments, **keywords)
        if self._pool:
            self._pool.check()
        return observation

    def branch(self, rows: Array) -> None:
        kept = {i: self.instances[i] for i in rows.tolist()}
        self._drop_all_but(kept)  # first, so that clones can take their place
        self._collect(self._copied_bytes)
        repeated = np.append(False, rows[1:] == rows[:-1])
        for i, again in zip(rows.tolist(), repeated.tolist(), strict=True):
            self.instances.append(self._clone(kept[i]) if again else kept[i])
        self._last_infos = [{} for _ in rows]
        self._margins, self._least = self._margins[rows], self._least[rows]

    def close(self) -> None:
        """Free the copies. Closing one could close what it shares with the original."""
        self._drop_all_but(())
        self._pool = self._make = None
        del self._env
        self._collect(self._size)

    def _clone(self, instance: Instance) -> Instance:
        clone = instance.clone(self._copy)
        self._check_after_steps(clone)
        return clone

    def _drop_all_but(self, kept: Container[int]) -> None:
        """Empty ``instances``, and drop those that are not kept."""
        for i, instance in enumerate(self.instances):
            if i not in kept:
                self._drop(instance.env)
        self.instances = []

    def _drop(self, env: gym.Env) -> None:
        self._dropped.append(weakref.ref(env.unwrapped))
        if self._pool:
            self._pool.give_back(_simulation(env))

    def _collect(self, size: int) -> None:
        """Free dropped copies that refer to themselves: Python's own collector ignores sizes."""
        self._dropped = [each for each in self._dropped if each() is not None]
        if len(self._dropped) * size > MEMORY_BUDGET * GARBAGE_SHARE:
            gc.collect()
            self._dropped = []

    def _copy(self, env: gym.Env, memo: dict[int, Any]) -> gym.Env:
        if self._pool and (data := _simulation(env)) in self._pool:
            new = self._pool.take(data)
            memo[id(data)], memo[id(data.model)] = new, new.model
        return _deep_copy(env, memo)

    def _check_after_steps(self, instance: Instance) -> None:
        """Have the test for divergence, which follows each step, check the shared model too."""
        pool, blew_up = self._pool, instance.blew_up

        def check() -> object:
            assert pool
            pool.check()
            return blew_up and blew_up()

        if pool:
            instance.blew_up = check

    @left_as_found()
    def _measure(self) -> tuple[int, int]:
        """The bytes of a clone made just after a reset: those copied, and those from the pool."""
        first = self.instances[0]
        first.unwire()
        first.env.reset(seed=0)
        if self._pool:
            self._pool.check()
        clone, size = self._checked_copy(first.env)
        self._drop(clone)
        return size, self._pool.size if self._pool and _simulation(clone) in self._pool else 0

    def _checked_copy(self, env: gym.Env) -> tuple[gym.Env, int]:
        """A copy that has lost no view, and the bytes that it holds outside the pool."""
        made = self._copy(env, memo := dict[int, Any]())
        originals = memo.get(id(memo), [])  # where `deepcopy` keeps all that it has copied
        for original in originals:
            refuse_view(original)
        return made, sum(_bytes(memo[id(original)]) for original in originals)


def _simulation(env: gym.Env) -> Any:
    """The environment's ``MjData``, or None."""
    return next((x for x in vars(env.unwrapped).values() if type(x).__name__ == "MjData"), None)


def _bytes(thing: object) -> int:
    """An object's own size, with the memory of an array, a tensor or a MuJoCo structure."""
    names = [name for name in ("nbytes", "nbuffer", "narena") if hasattr(type(thing), name)]
    buffers = (getattr(thing, name) for name in names)
    return max(sys.getsizeof(thing), sum(x for x in buffers if isinstance(x, int)))


def _deep_copy(env: gym.Env, memo: dict[int, Any]) -> gym.Env:
    """A deep copy, layer by layer: that is several times quicker, and passes by ``EzPickle``."""
    stack = [layer for layer in layers(env) if not hasattr(type(layer), "__deepcopy__")]
    memo.update({id(layer): object.__new__(type(layer)) for layer in stack})
    for layer in stack:
        own, constants = vars(memo[id(layer)]), _constants(layer)
        for name, value in vars(layer).items():
            shared = isinstance(value, _CONSTANT) or name in constants or _is_read_only(value)
            own[name] = value if shared else copy.deepcopy(value, memo)
    return copy.deepcopy(env, memo)


def _is_read_only(value: object) -> bool:
    """Whether it is an array of numbers that nothing can write to, not even through its base."""
    while isinstance(value, np.ndarray) and not (value.flags.writeable or value.dtype.hasobject):
        if value.base is None or isinstance(value, np.memmap):
            return True
        value = value.base
    return False


def _constants(layer: gym.Env) -> Container[str]:
    """The names of what no step changes in place, and is slow to copy."""
    if isinstance(layer, Noise):
        return vars(layer).keys() - {"env"}
    if type(layer).__module__.startswith("gymnasium.envs.toy_text"):
        return "P", "desc", "initial_state_distrib"
    return "_saved_kwargs", "metadata"
