"""The back end for any Gymnasium environment: plain instances, stepped one after another."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, Protocol

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError
from rsrl.envs.backends import codec
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.backends.normalizers import frozen
from rsrl.envs.scenario import declared_scenario, split_scenario

_ENDS_IN_SUCCESS = {
    f"gymnasium.envs.classic_control.{name}"
    for name in ("acrobot", "mountain_car", "continuous_mountain_car")
}


class Failure(Protocol):
    """A failure rule: whether the step that gave these is a failure."""

    def __call__(self, observation: Any, terminated: bool, info: Info, /) -> bool: ...


class GymnasiumBatch(BatchEnv):
    """Episodes on ``env``, and on further instances: the ``others``, or any that it can ``make``.

    An instance is never copied: a copy of a MuJoCo environment forgets changes to its model.
    """

    def __init__(
        self,
        env: gym.Env,
        make: Callable[[], gym.Env] | None,
        failure: Failure | None,
        others: Sequence[gym.Env] = (),
    ) -> None:
        self._envs, self._make = [frozen(each) for each in (env, *others)], make
        self._failure = failure or self._default_failure
        self._goal = type(env.unwrapped).__module__ in _ENDS_IN_SUCCESS
        self._observations, self._actions = env.observation_space, env.action_space
        self._mujoco = type(getattr(env.unwrapped, "data", None)).__name__ == "MjData"
        self.scenario = declared_scenario(env)
        self.capacity = 16 if make else len(self._envs)

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        while self._make and len(self._envs) < len(seeds):
            made = self._make()
            if made.unwrapped is self._envs[0].unwrapped:
                raise InputError(
                    "the function returns the same environment every time; "
                    "make a new one in it, or pass the instance itself"
                )
            self._envs.append(frozen(made))
        self._last_infos: list[Info] = [{} for _ in seeds]
        observations = []
        for env, z, seed in zip(self._envs, scenarios, seeds.tolist(), strict=False):
            options = {"scenario": split_scenario(self.scenario, z)} if self.scenario else None
            observations.append(self._flat(env.reset(seed=seed, options=options)[0]))
        return np.array(observations)

    def step(self, ids: Array, actions: Array) -> Step:
        rows = []
        for i, action in zip(ids.tolist(), actions, strict=True):
            env = self._envs[i]
            action = codec.actions(self._actions, action)
            observation, reward, terminated, truncated, info = env.step(action)
            self._last_infos[i] = info
            failed = self._failure(observation, terminated, info)
            flags = terminated, truncated, failed, self._mujoco and _blew_up(env.unwrapped)
            rows.append((self._flat(observation), np.asarray(reward, float).item(), *flags))
        observations, rewards, *columns = zip(*rows, strict=True)
        return Step(np.array(observations), np.array(rewards), *np.array(columns, bool))

    def action_masks(self, ids: Array) -> Array | None:
        try:
            methods = [self._envs[i].get_wrapper_attr("action_masks") for i in ids.tolist()]
        except AttributeError:
            return None
        return np.array([np.ravel(method()) for method in methods], bool)

    def metrics(self) -> dict[str, Array]:
        tables = [info.get("metrics", ()) for info in self._last_infos]
        if not all(isinstance(table, dict) for table in tables):
            return {}
        names = [name for name in tables[0] if all(np.isscalar(t.get(name)) for t in tables)]
        columns = {name: np.array([table[name] for table in tables]) for name in names}
        return {name: v.astype(float) for name, v in columns.items() if v.dtype.kind in "biuf"}

    def close(self) -> None:
        while self._make and len(self._envs) > 1:
            self._envs.pop().close()

    def _flat(self, observation: object) -> Array:
        return codec.observation_row(self._observations, observation)

    def _default_failure(self, observation: object, terminated: bool, info: Info) -> bool:
        return bool(info.get("failure", terminated and not self._goal))


def _blew_up(env: gym.Env) -> bool:
    from rsrl.envs.backends.mujoco_batch import BROKEN

    return bool(attrgetter("data.warning")(env).number[BROKEN].any())
