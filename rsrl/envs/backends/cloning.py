"""The back end for splitting on a plain Gymnasium environment: deep copies of it."""

import copy

import gymnasium as gym
import numpy as np
from gymnasium.utils import EzPickle

from rsrl.core.checks import Array, InputError
from rsrl.envs.backends.gymnasium_batch import Failure, GymnasiumBatch
from rsrl.envs.scenario import layers

TRIAL_STEPS = 20


class CloningBatch(GymnasiumBatch):
    """Episodes that can be cloned part-way. Copies must be true ones, which it tests first."""

    def __init__(self, env: gym.Env, failure: Failure | None) -> None:
        super().__init__(env, lambda: _copy(env), failure)
        self._original = env
        if fault := self._fault():
            raise InputError(
                f"splitting needs copies of the environment, and {fault}; leave it off, or give "
                "the environment a __deepcopy__ that keeps its whole state"
            )

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        self._envs = [_copy(self._original)]
        return super().reset(scenarios, seeds)

    def branch(self, rows: Array, rng: np.random.Generator) -> None:
        repeated = np.append(False, rows[1:] == rows[:-1])
        pairs = zip(rows.tolist(), repeated.tolist(), strict=True)
        self._envs = [_copy(self._envs[i], rng) if again else self._envs[i] for i, again in pairs]
        self._last_infos = [{} for _ in rows]

    def close(self) -> None:
        self._envs = []  # closing a copy could close what it shares with the original

    def _fault(self) -> str | None:
        """Why a copy, made before each of some steps, does not take that step as the original."""
        if isinstance(self._original.unwrapped, EzPickle):
            return "a copy of this one starts afresh"
        try:
            env, actions = _copy(self._original), copy.deepcopy(self._actions)
        except (TypeError, ValueError, RuntimeError, copy.Error) as error:
            return f"this one cannot be copied ({error})"
        actions.seed(0)
        env.reset(seed=0)
        for _ in range(TRIAL_STEPS):
            action, twin = actions.sample(), _copy(env)
            steps = (each.step(action) for each in (twin, env))
            one, other = ([*self._flat(step[0]), *step[1:4]] for step in steps)
            if one != other:
                return "a copy of this one steps differently"
            if any(one[-2:]):
                env.reset()
        return None


def _copy(env: gym.Env, rng: np.random.Generator | None = None) -> gym.Env:
    """A deep copy. With ``rng``, that takes the place of each layer's own generators."""
    memo = {}
    for layer in layers(env):
        for value in vars(layer).values():
            if isinstance(value, gym.Space | gym.envs.registration.EnvSpec):
                memo[id(value)] = value  # constant, and slow to copy
            elif rng and isinstance(value, np.random.Generator):
                memo[id(value)] = rng  # type: ignore[assignment]
    return copy.deepcopy(env, memo)
