"""Copies of a user's instance, for other processes or for a policy that acts on many at once.

A copy stands in for the instance only if a replay shows that it runs as the instance does, and the
user's functions keep the contract of ``holdings``.
"""

import io
import pickle
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from rsrl.backends import members
from rsrl.backends.holdings import Holdings, parts_of
from rsrl.backends.normalizers import statistics
from rsrl.envs.robots import callbacks
from rsrl.envs.scenario import layers

# By name, since their libraries may be absent. What they note is looked for on the instance.
_RECORDERS = {"Monitor", "RecordEpisodeStatistics", "RecordVideo", "RenderCollection"}
# Gymnasium's wrappers that keep nothing from one episode to the next, and call no user's code.
_FORGETFUL = {
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "ClipAction", "RescaleAction"),
    *("FlattenObservation", "FilterObservation", "FrameStackObservation", "TimeAwareObservation"),
}


class Unfaithful(Exception):
    """Why copies cannot stand in for an instance."""


@dataclass(frozen=True)
class Copy:
    """Makes copies of an instance as it was, in any process."""

    content: bytes

    def __call__(self) -> gym.Env:
        return pickle.loads(self.content)


def faithful(env: gym.Env, failure: object, margin: object) -> Copy:
    """What makes copies that were seen to run as ``env`` does. The trial resets and steps it.

    Raises:
        Unfaithful: it records or renders, a function may read it, or a copy differs.
    """
    for layer in layers(env):
        for name in _RECORDERS & {kind.__name__ for kind in type(layer).__mro__}:
            raise Unfaithful(f"its {name} would miss the episodes of copies")
    if env.unwrapped.render_mode == "human":
        raise Unfaithful("it shows its episodes in a window")
    if callbacks() and hasattr(env.unwrapped, "model"):
        raise Unfaithful("a MuJoCo callback is set")
    if any(each.count < 1 for each in statistics(env)):
        raise Unfaithful("its normalisation is still learning")
    if Holdings([failure, margin], parts_of(env)).may_read_instance:
        raise Unfaithful("failure or margin may read this one")
    try:
        _Pickler(file := io.BytesIO()).dump(env)
        copy = Copy(file.getvalue())
        difference = members.copy_difference(env, copy())
    except Unfaithful:
        raise
    except Exception as error:  # of any kind, from the user's own classes
        raise Unfaithful(f"copying it raised {error!r}") from error
    if difference:
        raise Unfaithful(difference)
    return copy


def unnoticed(env: gym.Env, failure: object, margin: object) -> Copy | None:
    """As ``faithful``, for Gymnasium's own environments: another may count or log its steps."""
    if not is_stock(env):
        return None
    try:
        return faithful(env, failure, margin)
    except Unfaithful:
        return None


def is_stock(env: gym.Env) -> bool:
    """Whether it renders nothing, and each layer is Gymnasium's or rsrl's and keeps no record."""
    return not env.unwrapped.render_mode and all(map(_is_stock_layer, layers(env)))


def refuse_view(thing: object) -> None:
    """Raises ``Unfaithful`` for an array whose memory belongs to compiled code."""
    owner = thing
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if owner is not thing and not isinstance(owner, bytes | bytearray | None):
        raise Unfaithful("it keeps a view of a simulator's memory, which a copy would lose")


def _is_stock_layer(layer: gym.Env) -> bool:
    kind = type(layer)
    if any(callable(getattr(kind, name, None)) for name in vars(layer)):  # a method is replaced
        return False
    if kind.__module__.startswith("gymnasium.wrappers."):
        return kind.__name__ in _FORGETFUL
    return kind.__module__.startswith(("gymnasium.envs.", "rsrl.envs.wrappers."))


class _Pickler(cloudpickle.Pickler):
    """Takes an environment as it is now."""

    def persistent_id(self, thing: object) -> None:
        refuse_view(thing)

    def reducer_override(self, thing: Any) -> Any:
        # Generators start afresh: one that no reset seeds would give all copies the same draws.
        if type(thing) is np.random.Generator:
            return _new_generator, (type(thing.bit_generator),)
        if type(thing) in (np.random.RandomState, random.Random):
            return type(thing), ()
        if not (isinstance(thing, gym.Env) and isinstance(thing, EzPickle)):
            return super().reducer_override(thing)
        # EzPickle would forget all but the constructor's arguments. Box2D needs that constructor.
        state = {name: x for name, x in vars(thing).items() if not _is_box2d(x)}
        if len(state) == len(vars(thing)):
            return object.__new__, (type(thing),), state, None, None, _update
        arguments = type(thing), state["_ezpickle_args"], state["_ezpickle_kwargs"]
        return _construct, arguments, state, None, None, _update


def _is_box2d(value: object) -> bool:
    parts = value if isinstance(value, list) else [value]
    return any(type(part).__module__.startswith("Box2D") for part in parts)


def _new_generator(kind: Callable[[], np.random.BitGenerator]) -> np.random.Generator:
    return np.random.Generator(kind())


def _construct(kind: type, args: tuple, kwargs: dict) -> object:
    return kind(*args, **kwargs)


def _update(env: gym.Env, state: dict) -> None:
    vars(env).update(state)
