"""The back end for splitting on a plain Gymnasium environment: deep copies of it."""

import copy
from collections.abc import Container

import gymnasium as gym
import numpy as np

from rsrl.backends.gymnasium_batch import GymnasiumBatch, Instance, Margin
from rsrl.core.checks import Array
from rsrl.envs.failure import FailureRule
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.noise import Noise

ROOTS = 256  # at a time; most are soon thinned out, and few lanes make slow steps
_CONSTANT = (int, float, str, type(None), np.number, gym.Space, gym.envs.registration.EnvSpec)


class CloningBatch(GymnasiumBatch):
    """Episodes that can be cloned part-way. The caller tests whether the copies are true."""

    branches = True
    room = 1024

    def __init__(self, env: gym.Env, rule: FailureRule, margin: Margin | None) -> None:
        super().__init__(_copy(env), lambda: _copy(env), rule, margin)
        self.capacity = ROOTS
        self._spare: list[Instance] = []

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        self.instances, self._spare = (self.instances + self._spare)[:ROOTS], []
        return super().reset(scenarios, seeds)

    def branch(self, rows: Array) -> None:
        repeated, old = np.append(False, rows[1:] == rows[:-1]), self.instances
        if len(self._spare) < ROOTS:
            self._spare += [old[i] for i in set(range(len(old))) - set(rows.tolist())]
        pairs = zip(rows.tolist(), repeated.tolist(), strict=True)
        self.instances = [Instance(_copy(old[i].env)) if again else old[i] for i, again in pairs]
        self._last_infos = [{} for _ in rows]
        self._margins, self._least = self._margins[rows], self._least[rows]

    def close(self) -> None:
        """Closing a copy could close what it shares with the original."""


def _copy(env: gym.Env) -> gym.Env:
    """A deep copy, layer by layer: that is several times quicker, and passes by ``EzPickle``."""
    stack = [layer for layer in layers(env) if not hasattr(type(layer), "__deepcopy__")]
    memo: dict[int, object] = {id(layer): object.__new__(type(layer)) for layer in stack}
    for layer in stack:
        own, constants = vars(memo[id(layer)]), _constants(layer)
        for name, value in vars(layer).items():
            shared = isinstance(value, _CONSTANT) or name in constants
            own[name] = value if shared else copy.deepcopy(value, memo)
    return copy.deepcopy(env, memo)


def _constants(layer: gym.Env) -> Container[str]:
    """The names of what no step changes in place, and is slow to copy."""
    if isinstance(layer, Noise):
        return vars(layer).keys() - {"env"}
    if type(layer).__module__.startswith("gymnasium.envs.toy_text"):
        return "P", "desc", "initial_state_distrib"
    return "_saved_kwargs", "metadata"
