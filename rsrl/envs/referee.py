"""Following one episode: whether each step fails it, and how it ends.

A wrapper may change a reward, or take several steps and show only the last. So while such a wrapper
steps, the referee listens to the environment beneath it.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any, NamedTuple

import gymnasium as gym
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from rsrl.core.checks import Info
from rsrl.envs.contract import five_values
from rsrl.envs.endings import Ending, home_of
from rsrl.envs.failure import FailureRule, reported_success
from rsrl.envs.scenario import layers

StepFunction = Callable[[Any], tuple]
_PASSING = (gym.Wrapper, gym.ObservationWrapper, gym.ActionWrapper)
_PASSING_STEPS = {x.step for x in (*_PASSING, TimeLimit, OrderEnforcing, PassiveEnvChecker)}


class Frame(NamedTuple):
    """A step that was taken beneath a wrapper."""

    reward: float
    terminated: bool
    failed: bool
    success: bool | None


def hidden_layers(env: gym.Env) -> list[gym.Env]:
    """From the outside in, the layers whose wrapper may change or hide what they report."""
    return [inner for outer, inner in pairwise(layers(env)) if not _passes_steps_on(outer)]


def _passes_steps_on(wrapper: gym.Env) -> bool:
    """Whether it takes one step for one, and leaves the reward and the info as they are."""
    step = vars(wrapper).get("step", type(wrapper).step)
    return step in _PASSING_STEPS or home_of(wrapper).startswith("rsrl.envs.")


class Referee:
    """Applies a rule to the steps of one episode.

    Attributes:
        ending: how the episode ended. A failure at an earlier step overrules it.
    """

    __slots__ = ("_last", "_reached", "_rule", "_skipped_failure", "ending")

    def __init__(self, rule: FailureRule) -> None:
        self._rule, self.ending, self._skipped_failure = rule, Ending.OUT_OF_TIME, False
        self._reached: bool | None = None  # whether it has ever reported success
        self._last: Frame | None = None  # the environment's own, if a wrapper may have changed it

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        """Whether the step that was just taken fails the episode."""
        if "is_success" in info or "success" in info:
            self._reached = self._reached or reported_success(info)
        if last := self._last:
            reward = last.reward
        failed = self._rule(observation, reward, terminated, truncated, info)
        if terminated or truncated:
            own = last is None or last.terminated
            self.ending = self._rule.ending(terminated, info, self._reached, own)
            failed = failed or self.ending is Ending.FAILED
        return failed or self._skipped_failure

    def listening(self, step: StepFunction, hidden: list[gym.Env]) -> StepFunction:
        """``step``, during which it hears the ``hidden`` layers too, if its rule wants that."""
        return partial(self._listen, step, hidden) if hidden and self._rule.looks_beneath else step

    def _listen(self, step: StepFunction, hidden: list[gym.Env], action: object) -> tuple:
        """Each layer's ``step`` is replaced for this call only, so that no copy of it differs."""
        heard: list[list[Frame]] = [[] for _ in hidden]
        patched = [vars(layer).get("step") for layer in hidden]
        for layer, frames in zip(hidden, heard, strict=True):
            vars(layer)["step"] = partial(self._hear, layer.step, frames, layer is hidden[-1])
        try:
            result = step(action)
        finally:
            for layer, own in zip(hidden, patched, strict=True):
                if own is None:
                    del vars(layer)["step"]
                else:
                    vars(layer)["step"] = own
        skipped = [frame for frames in heard for frame in frames[:-1]]
        self._skipped_failure = any(frame.failed for frame in skipped)
        if any(frame.success for frame in skipped):
            self._reached = True
        self._last = heard[-1][-1] if heard[-1] else None
        return result

    def _hear(
        self, step: Callable, frames: list[Frame], innermost: bool, *args: object, **named: object
    ) -> tuple:
        result = step(*args, **named)
        if len(result) in (5, 6):  # beneath a wrapper that converts them, any form is allowed
            _, reward, terminated, _, info = result if len(result) == 5 else five_values(result)
            # Only a task that rsrl knows is judged by its reward, and that pays one number.
            reward = float(reward) if innermost and isinstance(reward, Real) else math.inf
            failed = self._rule(None, reward, False, False, info)
            frames.append(Frame(reward, bool(terminated), failed, reported_success(info)))
        return result
