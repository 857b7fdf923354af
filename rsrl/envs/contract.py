"""Holding a user's environment to Gymnasium's interface, so that a breach is named as theirs."""

import inspect
import reprlib
import traceback
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import PassiveEnvChecker
from numpy.typing import ArrayLike

from rsrl.core.checks import InputError
from rsrl.envs.scenario import layers


def checked(name: str, make: Callable[[], gym.Env]) -> gym.Env:
    """What ``make`` gives, with a ``Contract`` beneath Gymnasium's checker if a user wrote it."""
    try:
        env = make()
    except (AttributeError, AssertionError, TypeError, ValueError) as error:
        *_, (frame, _) = traceback.walk_tb(error.__traceback__)
        if not frame.f_globals["__name__"].startswith("gymnasium."):
            raise
        raise InputError(f"cannot make the environment {name!r}: {error}") from error
    core = type(env.unwrapped)
    if not core.__module__.startswith(("gymnasium.", "rsrl.")) and "make_batch" not in vars(core):
        for layer in list(layers(env)):
            if isinstance(layer, PassiveEnvChecker):
                layer.env = Contract(layer.env)
    return env


def five_values(result: tuple) -> tuple:
    """Gymnasium's result of a step, from Safety-Gymnasium's, whose third of six is a cost."""
    if len(result) == 6 and isinstance(result[5], dict):
        observation, reward, cost, terminated, truncated, info = result
        return observation, reward, terminated, truncated, {**info, "cost": cost}
    raise InputError(
        "step must return (observation, reward, terminated, truncated, info), "
        f"got {len(result)} values"
    )


class Contract(gym.Wrapper):
    """Checks the form of every result. Gymnasium's checker sees the first, and mostly warns."""

    @property
    def spec(self) -> gym.envs.registration.EnvSpec | None:  # type: ignore[override]
        return self.env.spec

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        try:
            result = self.env.reset(seed=seed, options=options)
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # raised inside their reset
                raise
            raise self._breach("reset", "take (self, *, seed=None, options=None)") from None
        self._check("reset", result, "observation", "info")
        return result

    def step(self, action: object) -> tuple:
        result: tuple = self.env.step(action)
        if isinstance(result, tuple) and len(result) == 6:
            result = five_values(result)
        self._check("step", result, "observation", "reward", "terminated", "truncated", "info")
        for name, value in zip(("reward", "terminated", "truncated"), result[1:4], strict=True):
            if not isinstance(value, float | int) and not _is_number(value):
                raise self._breach("step", f"return one value as {name}, got {reprlib.repr(value)}")
        return result

    def _check(self, method: str, result: object, *names: str) -> None:
        if not isinstance(result, tuple) or len(result) != len(names):
            got = f"{len(result)} values" if isinstance(result, tuple) else type(result).__name__
            raise self._breach(method, f"return ({', '.join(names)}), got {got}")
        if not isinstance(result[-1], dict):
            raise self._breach(method, f"return a dict as info, got {reprlib.repr(result[-1])}")
        if misfit := _misfit(self.env.observation_space, result[0], "observation"):
            raise self._breach(method, f"return what observation_space declares, but {misfit}")

    def _breach(self, method: str, duty: str) -> InputError:
        function = inspect.unwrap(getattr(self.env.unwrapped, method))
        code = getattr(function, "__code__", None)
        place = f"{code.co_filename}, line {code.co_firstlineno}: " if code else ""
        return InputError(f"{place}{type(self.env.unwrapped).__name__}.{method} must {duty}")


def _is_number(value: ArrayLike) -> bool:
    return np.size(value) == 1 and np.asarray(value).dtype.kind in "biuf"


def _misfit(space: gym.Space, value: ArrayLike, name: str) -> str | None:
    if isinstance(space, gym.spaces.Dict):
        if not isinstance(value, dict) or space.spaces.keys() - value.keys():
            return f"{name} is no dict with the keys {', '.join(space.spaces)}"
        misfits = (_misfit(part, value[key], f"{name}[{key!r}]") for key, part in space.items())
        return next(filter(None, misfits), None)
    if isinstance(space, gym.spaces.Box) and getattr(value, "shape", None) != space.shape:
        if value is None or isinstance(value, dict):
            return f"{name} is {reprlib.repr(value)}"
        if np.size(value) != np.prod(space.shape):
            return f"{name} has shape {np.shape(value)}, not {space.shape}"
    return None
