"""Following one episode: whether each step fails it, and how it ends.

A wrapper may change a reward, or take several steps and show only the last. So while such a wrapper
steps, the referee listens to the environment beneath it.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from numbers import Real
from typing import Any

import gymnasium as gym

from rsrl.core.checks import Info
from rsrl.envs.contract import five_values
from rsrl.envs.endings import Ending, home_of, known_ending
from rsrl.envs.failure import FailureRule, reported_success
from rsrl.envs.scenario import layers

StepFunction = Callable[[Any], tuple]
# By name, since a library may be absent: the classes whose ``step`` takes one step for one, and
# leaves the reward and the reports in the info as they are.
_PASSING = {
    *("Wrapper", "ObservationWrapper", "ActionWrapper", "OrderEnforcing", "PassiveEnvChecker"),
    *("TimeLimit", "Monitor", "RecordEpisodeStatistics", "FrameStackObservation"),
}


class Listener:
    """Stands in for a layer's ``step`` during one step of the whole, and keeps what it returns.

    Attributes:
        pays: whether its reward is the environment's own.
    """

    __slots__ = ("_attributes", "_patch", "_step", "last", "on_skip", "pays")
    on_skip: Callable[["Listener"], None]

    def __init__(self, layer: gym.Env, pays: bool) -> None:
        self._attributes, self._step, self.pays = vars(layer), layer.step, pays
        self._patch = self._attributes.get("step")  # the user's own, if they have replaced it
        self.last: tuple = ()

    def attach(self, on_skip: Callable[["Listener"], None]) -> None:
        self._attributes["step"], self.last, self.on_skip = self, (), on_skip

    def detach(self) -> None:
        if self._patch is None:
            del self._attributes["step"]
        else:
            self._attributes["step"] = self._patch

    def __call__(self, *arguments: Any, **keywords: Any) -> tuple:
        if self.last:
            self.on_skip(self)
        self.last = self._step(*arguments, **keywords)
        return self.last

    def heard(self) -> tuple[float, bool, Info]:
        """The last step's reward, whether it terminated, and its info.

        Only a task that rsrl knows is judged by its reward, and that pays one number. Beneath a
        wrapper that converts them, a step may return values of any form.
        """
        if len(last := self.last) not in (5, 6):
            return math.inf, True, {}
        _, reward, terminated, _, info = last if len(last) == 5 else five_values(last)
        own = self.pays and (type(reward) is float or isinstance(reward, Real))
        return float(reward) if own else math.inf, bool(terminated), info


def listeners(env: gym.Env) -> list[Listener]:
    """From the outside in, one for each layer whose wrapper may change or hide what it reports."""
    hidden = [inner for outer, inner in pairwise(layers(env)) if not _passes_steps_on(outer)]
    found = [Listener(layer, layer is hidden[-1]) for layer in hidden]
    known = known_ending(env.unwrapped) if hidden else None
    # Such a task reports nothing in its info, and its reward says nothing of failure.
    return found[:-1] if known and known.highest_reward == math.inf else found


def _passes_steps_on(wrapper: gym.Env) -> bool:
    home = home_of(wrapper)
    if home.startswith(("gymnasium.", "stable_baselines3.")):
        return getattr(wrapper.step, "__qualname__", "").partition(".")[0] in _PASSING
    return home.startswith(("rsrl.envs.", "rsrl.backends."))


class Referee:
    """Applies a rule to the steps of one episode.

    Attributes:
        ending: how the episode ended. A failure at an earlier step overrules it.
    """

    __slots__ = ("_paid", "_reached", "_rule", "_skipped_failure", "ending")

    def __init__(self, rule: FailureRule) -> None:
        self._rule, self.ending, self._skipped_failure = rule, Ending.OUT_OF_TIME, False
        self._reached: bool | None = None  # whether it has ever reported success
        self._paid: Listener | None = None  # it hears the environment's own reward

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        """Whether the step that was just taken fails the episode."""
        if "is_success" in info or "success" in info:
            self._reached = self._reached or reported_success(info)
        rule, own = self._rule, True
        if self._paid and (terminated or rule.every_step):
            reward, own, _ = self._paid.heard()
        failed = rule(observation, reward, terminated, truncated, info)
        if not failed and (terminated or truncated):
            self.ending = rule.ending(terminated, info, self._reached, own)
            failed = self.ending is Ending.FAILED
        if self._skipped_failure:
            failed, self._skipped_failure = True, False
        return failed

    def listening(self, step: StepFunction, hidden: list[Listener]) -> StepFunction:
        """``step``, during which it hears the ``hidden`` layers too, if its rule wants that."""
        if not (hidden and self._rule.looks_beneath):
            return step
        self._paid = hidden[-1] if hidden[-1].pays else None
        return partial(_listen, step, hidden, self._judge_skipped)

    def _judge_skipped(self, listener: Listener) -> None:
        reward, _, info = listener.heard()
        self._skipped_failure |= bool(self._rule(None, reward, False, False, info))
        self._reached = reported_success(info) or self._reached


def _listen(
    step: StepFunction, hidden: list[Listener], on_skip: Callable[[Listener], None], action: object
) -> tuple:
    """Each layer's ``step`` is replaced for this call only, so that no copy of it differs."""
    for listener in hidden:
        listener.attach(on_skip)
    try:
        return step(action)
    finally:
        for listener in hidden:
            listener.detach()
