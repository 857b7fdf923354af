"""Other people's policies: anything with ``predict``, or a function of one observation."""

import inspect
from typing import Any

import gymnasium as gym
import numpy as np

from rsrl.agents.policies import Actor
from rsrl.risk.checks import Array, InputError


class Foreign:
    """Calls the policy once per episode and step, and keeps a recurrent one's states apart."""

    def __init__(self, policy: Any, env: gym.Env) -> None:
        self._predicts = hasattr(policy, "predict")
        self._call = policy.predict if self._predicts else policy
        if not callable(self._call):
            raise InputError(
                "policy must be an agent, an object with predict, or a function of one "
                f"observation, got {type(policy).__name__}"
            )
        self.keywords = set(inspect.signature(self._call).parameters) if self._predicts else set()
        self._observations, self._actions = env.observation_space, env.action_space

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        states: dict[int, Any] = {}

        def act(i: int, flat: Array) -> Any:
            offered = {
                "state": states.get(i),
                "episode_start": np.array([i not in states]),
                "deterministic": deterministic,
            }
            keywords = {key: value for key, value in offered.items() if key in self.keywords}
            action = self._call(gym.spaces.unflatten(self._observations, flat.copy()), **keywords)
            paired = self._predicts and isinstance(action, tuple) and len(action) == 2
            action, states[i] = action if paired else (action, None)
            return self._checked(action)

        def actor(ids: Array, observations: Array) -> Array:
            actions = [act(i, flat) for i, flat in zip(ids.tolist(), observations, strict=True)]
            if isinstance(self._actions, gym.spaces.Box):
                return np.array(actions)
            return np.fromiter(actions, object, len(actions))

        return actor

    def _checked(self, action: Any) -> Any:
        space = self._actions
        if isinstance(space, gym.spaces.Discrete):
            return np.asarray(action).item()
        if not isinstance(space, gym.spaces.Box):
            return action
        flat = np.array(action, space.dtype).ravel()
        if flat.size != space.low.size or not np.isfinite(flat).all():
            raise InputError(
                f"the policy returned {action!r}; it must return finite numbers of shape "
                f"{space.shape}"
            )
        return flat
