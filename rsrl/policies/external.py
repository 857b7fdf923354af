"""Other people's policies: anything with ``predict``, a torch module, or a plain function."""

import copy
import inspect
from collections.abc import Sequence
from itertools import count
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete
from gymnasium.vector.utils import concatenate, create_empty_array

from rsrl.core.checks import Array, InputError
from rsrl.policies import torch_modules
from rsrl.policies.adapter import PolicyAdapter, is_sb3, sb3_predictor
from rsrl.policies.base import Actor, Normalizer, PolicyLike

# Rounding depends on the size of a batch. So every batch is padded to one size, and an episode is
# the same alone as among others. Images and recurrent networks cost more, and get the small size.
BLOCK, SMALL_BLOCK = 256, 16
MOST_FEATURES = 512  # for the large size
PROBES = 12  # observations on which batches are checked: four at each of three scales


class ExternalPolicy:
    """Calls a policy on flat observations, and keeps a recurrent one's states apart.

    A row's state is None at the start of its episode, and then a tuple of what the policy returned.

    Attributes:
        stochastic: whether it can be asked to draw its actions.
        batched: whether it gets many observations in one call.
    """

    def __init__(
        self,
        policy: PolicyLike,
        observations: gym.Space,
        actions: gym.Space,
        normalizer: Normalizer | None = None,
    ) -> None:
        adapter = policy if isinstance(policy, PolicyAdapter) else PolicyAdapter(policy)
        self._observations, self._actions = observations, actions
        self._normalizer = adapter.normalizer(normalizer)
        self._sb3 = is_sb3(policy := adapter.policy)
        self._policy: Any = sb3_predictor(policy, observations, actions) if self._sb3 else policy
        self._predicts = hasattr(policy, "predict")
        self._module = not self._predicts and torch_modules.is_module(policy)
        self._keywords = set(
            inspect.signature(policy.predict).parameters if hasattr(policy, "predict") else ()
        )
        self.stochastic = "deterministic" in self._keywords

        self._recurrent = self._sb3 and hasattr(getattr(policy, "policy", policy), "lstm_actor")
        large = self._recurrent or gym.spaces.flatdim(observations) > MOST_FEATURES
        self._block = SMALL_BLOCK if large else BLOCK
        self._needs_axis = False  # whether a single observation must come as a batch of one
        self.batched = self._sb3 and adapter.batched is not False
        if not self._sb3 and (self._module or adapter.batched or _is_agent(policy)):
            self.batched = self._agrees_in_batches(adapter.batched) and adapter.batched is not False

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        states, steps = np.full(len(seeds), None), count()

        def actor(ids: Array, observations: Array) -> Array:
            if deterministic:
                actions, states[ids] = self.act(observations, states[ids], self._block)
                return actions
            step, parts = next(steps), []
            with torch_modules.borrowed_generators() as reseed:
                for i, row in zip(ids.tolist(), observations, strict=True):
                    reseed(int(seeds[i]), step)
                    action, states[i] = self._one(row, states[i], deterministic=False)
                    parts.append(action)
            return self._stacked(parts)

        return actor

    def remembers(self) -> bool:
        if "state" not in self._keywords:
            return False
        return self._one(_probes(self._observations)[-1], None)[1][0] is not None

    def act(self, rows: Array, states: Array, block: int | None = None) -> tuple[Array, Array]:
        """Each row's deterministic action and next state; from padded batches, given a size."""
        if not self.batched or (block is None and len(rows) == 1):
            actions, after = zip(*map(self._one, rows, states), strict=True)
            return self._stacked(actions), np.fromiter(after, object, len(rows))
        block = block or len(rows)
        order = np.minimum(np.arange(-(-len(rows) // block) * block), len(rows) - 1)
        parts = [self._many(rows[i], states[i]) for i in order.reshape(-1, block)]
        joined, later = (np.concatenate(x)[: len(rows)] for x in zip(*parts, strict=True))
        return joined, later

    def _one(self, row: Array, state: tuple | None, deterministic: bool = True) -> tuple:
        if self._needs_axis:
            return self._many(row[None], np.full(1, None))[0][0], (None,)
        observation = gym.spaces.unflatten(self._observations, row.copy())
        first = np.array([state is None])
        action, after = self._call(observation, state and state[0], first, deterministic)
        if isinstance(self._actions, (Box, Discrete)):
            action = self._checked(action, 1)[0]
        return action, (after,)

    def _many(self, rows: Array, states: Array) -> tuple[Array, Array]:
        space, n = self._observations, len(rows)
        if isinstance(space, Box):
            observations: Any = rows.astype(space.dtype).reshape(n, *space.shape)
        else:
            each = [gym.spaces.unflatten(space, row) for row in rows]
            empty: Any = create_empty_array(space, n)
            observations = concatenate(space, each, empty)
        first, hidden = np.equal(states, None), None  # type: ignore[call-overload]
        if self._recurrent and not first.all():  # SB3 clears the rows that are first
            known = [(state or states[first.argmin()])[0] for state in states]
            hidden = tuple(np.concatenate(part, axis=1) for part in zip(*known, strict=True))
        actions, hidden = self._call(observations, hidden, first, True)
        after = np.empty(n, object)
        after.fill((None,))
        if self._recurrent:
            for i in range(n):
                after[i] = (tuple(part[:, i : i + 1] for part in hidden),)
        elif hidden is not None:
            raise InputError("its state cannot be split among episodes")
        return self._checked(actions, n), after

    def _call(self, observation: object, state: object, first: Array, deterministic: bool) -> tuple:
        if self._normalizer is not None:
            observation = self._normalizer.normalize_obs(observation)
        if self._module:
            return torch_modules.forward(self._policy, observation), None
        if not self._predicts:
            return self._policy(observation), None
        offered = {"state": state, "episode_start": first, "deterministic": deterministic}
        keywords = {key: value for key, value in offered.items() if key in self._keywords}
        result = self._policy.predict(observation, **keywords)
        return result if isinstance(result, tuple) and len(result) == 2 else (result, None)

    def _checked(self, returned: object, n: int) -> Array:
        """What the policy returned for ``n`` observations, as a row of the action space each."""
        space = self._actions
        try:
            values = np.asarray(returned.detach() if hasattr(returned, "detach") else returned)
            rows = values.reshape(n, -1)
            sound = bool(np.isfinite(rows).all()) and (n == 1 or len(values) == n)
        except (TypeError, ValueError):
            rows, sound = np.zeros((n, 0)), False
        if isinstance(space, Discrete):
            if sound and self._module and rows.shape[1] == space.n > 1:
                return space.start + rows.argmax(axis=1)
            choices = rows - space.start if sound else rows
            if sound and rows.shape[1] == 1 and np.isin(choices, np.arange(space.n)).all():
                return rows[:, 0].astype(int)
        elif sound and rows.shape[1] == np.prod(space.shape or ()):
            return rows.astype(space.dtype)
        wanted = f"finite numbers of shape {space.shape}" if isinstance(space, Box) else None
        raise InputError(
            f"the policy returned {returned!r}; it must return {wanted or f'an action of {space}'}"
        )

    def _stacked(self, actions: Sequence) -> Array:
        if isinstance(self._actions, (Box, Discrete)):
            return np.array(actions)
        return np.fromiter(actions, object, len(actions))

    def _agrees_in_batches(self, promised: bool | None) -> bool:
        """Whether a batch gets the actions that its observations get one by one."""
        rows, fresh = _probes(self._observations), np.full(self._block, None)
        try:
            try:
                alone = [self._one(row, None)[0] for row in rows]
            except Exception:  # the user's code; if it fails in earnest too, they see why
                self._many(rows[:1], fresh[:1])
                self._needs_axis = True
                alone = [self._one(row, None)[0] for row in rows]
            together = self._many(rows[np.arange(self._block) % PROBES], fresh)[0][:PROBES]
            if not same_actions(np.reshape(alone, together.shape), together):
                raise InputError("it gives other actions for a batch than for each observation")
        except Exception as error:
            if promised:
                raise InputError(
                    f"batched=True does not hold for this policy: {error}; leave it out"
                ) from error
            return False
        return True


def same_actions(first: Array, second: Array) -> bool:
    """Equal, but for the rounding of single precision."""
    return bool(np.allclose(first, second, rtol=0, atol=1e-4 * np.abs(first).max() + 1e-9))


def _is_agent(policy: object) -> bool:
    return getattr(getattr(policy, "predict", None), "__module__", "") == "rsrl.agents.agent"


def _probes(space: gym.Space) -> Array:
    """Flat observations from all over a space, and from near its origin."""
    space = copy.deepcopy(space)  # sampling would move the user's generator
    space.seed(0)
    rows = np.array([gym.spaces.flatten(space, space.sample()) for _ in range(PROBES)])
    if isinstance(space, Box) and rows.dtype.kind == "f":
        shrunk = rows * np.resize([1, 0.1, 0.01], (PROBES, 1))
        return np.clip(shrunk, space.low.ravel(), space.high.ravel())
    return rows
