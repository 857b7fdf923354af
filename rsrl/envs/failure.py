"""What counts as a failure: the user's word, the environment's own report, or else termination."""

import inspect
from collections.abc import Callable

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError
from rsrl.envs.endings import (
    FALLS,
    GOAL,
    ONLY_DIVERGENCE,
    Ending,
    Endings,
    KnownEnding,
    home_of,
    known_ending,
)
from rsrl.envs.glucose.units import FATAL_HIGH, VERY_LOW
from rsrl.envs.scenario import layers

Failure = Callable[..., object]  # of (observation, terminated, info), and of EXTRAS by name
EXTRAS = ("reward", "truncated")
# If termination is a fall, few of the fallen return more than the middle one of the others.
MOST_WELL_PAID = 0.25
_LIBRARIES = ("gymnasium.", "rsrl.", "stable_baselines3.", "sb3_contrib.", "rl_zoo3.")
_WAY_OUT = "pass failure='never', or a function of (observation, terminated, info)"

# How environments report an outcome.
_REPORTS = {
    "failure": 'info["failure"] is true',
    "crashed": 'info["crashed"] is true',  # highway-env
    "off road": "the episode terminates off the road",  # highway-env
    "cost": 'info["cost"] is above 0 or is not a number',  # Safety-Gymnasium
    "is_success": 'the episode never reaches info["is_success"] or terminates without it',  # Fetch
    "success": 'the episode never reaches info["success"] or terminates without it',  # Meta-World
}
_KEYS = frozenset(_REPORTS)
_SUCCESS_KEYS = frozenset({"is_success", "success"})


class FailureRule:
    """Says whether a step fails its episode. This one never does.

    One rule serves every instance of an environment, and its answer depends on the step alone.
    A ``Referee`` adds what depends on the whole episode. The rule's words depend on the infos that
    it has met, so read them after it has judged an episode.

    Attributes:
        custom: the user has given or named it, so that it replaces a fast back end's own.
        can_fail: False if the user has said that nothing is a failure.
        function: the user's, if it is.
        every_step: False if a step that does not terminate, and has an empty info, never fails.
        looks_beneath: it also judges the steps that wrappers take and do not show.
    """

    custom = False
    can_fail = False
    function: Failure | None = None
    every_step = False
    looks_beneath = False

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        return False

    def ending(self, terminated: bool, info: Info, reached: bool | None, own: bool) -> Ending:
        """How an episode ended whose last step did not fail.

        Args:
            reached: whether it ever reported success; None if it reported neither way.
            own: False if a wrapper terminated it, and the environment did not.
        """
        if reached:
            return Ending.SUCCEEDED
        return Ending.TERMINATED if terminated else Ending.OUT_OF_TIME

    def uncounted(self, endings: Endings) -> str:
        """In words, a kind of ending that it does not count, and cannot tell from a failure."""
        return ""

    @property
    def description(self) -> str:
        """What completes "A failure is counted when ..."."""
        return f"{ONLY_DIVERGENCE} (failure='never')"

    @property
    def doubt(self) -> str | None:
        """Why what it counts may be no failure. ``warnings`` says when that is due."""
        return None

    def warnings(self, returns: Array, failed: Array) -> tuple[str, ...]:
        """The doubt, if most of these episodes failed, or if the failed ones are well paid.

        Pass plainly drawn episodes: among steered ones, most may fail by design.
        """
        if self.doubt is None or not failed.any():
            return ()
        due = failed.mean() >= 0.5 or (
            np.mean(returns[failed] > np.median(returns[~failed])) > MOST_WELL_PAID
        )
        return (self.doubt,) if due else ()


def failure_rule(env: gym.Env, failure: Failure | str | None) -> FailureRule:
    """The rule for this environment, given the ``failure`` argument of ``evaluate``.

    Raises:
        InputError: ``failure`` is not None, one of ``NAMED``, or a function that can take a step.
    """
    if failure is None:
        return _Conventions(env)
    if callable(failure):
        return _Function(failure)
    if not isinstance(failure, str) or failure not in NAMED:
        raise InputError(
            f"failure must be None, {', '.join(map(repr, NAMED))}, or a function of "
            f"(observation, terminated, info), got {failure!r}"
        )
    return NAMED[failure]()


class _Terminated(FailureRule):
    custom = can_fail = True
    description = "the episode terminates (failure='terminated')"

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        return bool(terminated)


class _Truncated(FailureRule):
    custom = can_fail = True
    description = "the episode is truncated before it terminates (failure='truncated')"

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        return bool(truncated and not terminated)


class _Reported(FailureRule):
    custom = can_fail = looks_beneath = True
    description = "the info reports a failure, a crash or a cost (failure='reported')"

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        if "failure" in info:
            return bool(info["failure"])
        return bool(info.get("crashed") or _costly(info))


NAMED: dict[str, type[FailureRule]] = {
    "never": FailureRule,
    "terminated": _Terminated,
    "truncated": _Truncated,
    "reported": _Reported,
}


class _Function(FailureRule):
    """The user's own."""

    custom = can_fail = every_step = True
    function: Failure

    def __init__(self, function: Failure) -> None:
        self.function, self._extras = function, _extras(function)

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        if not self._extras:
            return bool(self.function(observation, terminated, info))
        values = {"reward": reward, "truncated": truncated}
        extras = {name: values[name] for name in self._extras}
        return bool(self.function(observation, terminated, info, **extras))

    @property
    def description(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        return f"your function {name} is true".replace(" <lambda>", "")


def _extras(function: Failure) -> tuple[str, ...]:
    """Those of ``EXTRAS`` that it takes by name, beyond its first three arguments."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # a compiled function may have none
        return ()
    try:
        first = signature.bind_partial(None, None, None).arguments
        extras = tuple(x for x in EXTRAS if x in signature.parameters and x not in first)
        signature.bind(None, None, None, **dict.fromkeys(extras))
    except TypeError:
        raise InputError(
            "failure must take (observation, terminated, info), and after those may take reward "
            f"or truncated; this one takes {signature}"
        ) from None
    return extras


class _Conventions(FailureRule):
    """What the info reports, or else what is known of the environment, or else termination."""

    can_fail = looks_beneath = True

    def __init__(self, env: gym.Env) -> None:
        known = known_ending(env.unwrapped)
        self._ending = known or KnownEnding("the episode terminates")
        self._known = known is not None
        self._wrapped = any(map(steps_its_own_way, list(layers(env))[:-1]))
        if self._wrapped and self._ending.highest_reward == np.inf:  # they may add endings
            self._ending, self._known = KnownEnding("the episode terminates"), known is FALLS
        self.every_step = not self._ending.terminal
        self._own_report = home_of(env.unwrapped).startswith("rsrl.envs.glucose")
        self._met: set[str] = set()

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        if not _KEYS.isdisjoint(info):
            reported = self._reported(terminated, info)
            if reported is not None:
                return reported
        if not terminated and self._ending.terminal:
            return False
        if terminated:
            self._met.add("ending")
        return not reward > self._ending.highest_reward

    def _reported(self, terminated: bool, info: Info) -> bool | None:
        """What the info says, or None if it leaves the matter to how the episode ends."""
        if "failure" in info:
            self._met.add("failure")
            return bool(info["failure"])
        failed = False
        if "crashed" in info:
            self._met.add("crashed")
            failed = bool(info["crashed"])
            if isinstance(parts := info.get("rewards"), dict) and "on_road_reward" in parts:
                self._met.add("off road")
                failed |= bool(terminated and not parts["on_road_reward"])
        if (costly := _costly(info)) is not None:
            self._met.add("cost")
            failed |= costly
        if (success := reported_success(info)) is not None:
            self._met.add("is_success" if "is_success" in info else "success")
            return failed or bool(terminated and not success)
        return failed if failed or "crashed" in info else None

    def ending(self, terminated: bool, info: Info, reached: bool | None, own: bool) -> Ending:
        if reached or "failure" in info:
            return super().ending(terminated, info, reached, own)
        if reached is False:
            return Ending.FAILED
        if not terminated:
            return Ending.OUT_OF_TIME
        return self._ending.otherwise if own and "crashed" not in info else Ending.UNEXPLAINED

    def uncounted(self, endings: Endings) -> str:
        counts, name = endings.counts, "name a rule, as an argument or with --set:"
        if count := counts[Ending.UNEXPLAINED]:
            return (
                f"{_so_many_of_all(count, counts)} terminated for a reason that nothing reports, "
                f"and are not counted as failures; {name} failure='terminated' counts every "
                "termination, and failure='reported' only what the info reports"
            )
        if not (count := counts[Ending.OUT_OF_TIME]) or "failure" in self._met:
            return ""
        if self._ending is GOAL or (not self._known and counts[Ending.SUCCEEDED]):
            what = "ran out of time before they reached the goal"
        elif not self._known and 2 * endings.shortest < endings.longest:
            what = f"were truncated, some at step {endings.shortest} and some at {endings.longest}"
        else:
            return ""
        return (
            f"{_so_many_of_all(count, counts)} {what}, and are not counted as failures; {name} "
            "failure='truncated' counts them, and failure='terminated' and 'reported' do not"
        )

    @property
    def description(self) -> str:
        if self._own_report and not self._wrapped:
            return f"glucose falls below {VERY_LOW:g} or rises above {FATAL_HIGH:g} mg/dL"
        parts = [text for key, text in _REPORTS.items() if key in self._met]
        if "ending" in self._met or self._met <= {"cost"}:
            parts.append(self._ending.description)
        return ", or ".join(parts)

    @property
    def doubt(self) -> str | None:
        if "cost" in self._met:
            return (
                'any info["cost"] above 0 was counted as a failure, and so was termination without '
                f"a report of success; if those are no failures here, {_WAY_OUT}"
            )
        if self._known or (self._met and "ending" not in self._met):
            return None
        return (
            "every termination was counted as a failure, and nothing here tells it from success; "
            f'if termination can be success, set info["is_success"], or {_WAY_OUT}'
        )


def _costly(info: Info) -> bool | None:
    """Whether the info's cost is above 0 or is NaN; None if it has no numeric cost."""
    if "cost" not in info or (cost := np.asarray(info["cost"])).dtype.kind not in "biuf":
        return None
    return not (cost <= 0).all()


def reported_success(info: Info) -> bool | None:
    """Whether the info reports success; None if it says neither way."""
    if _SUCCESS_KEYS.isdisjoint(info):
        return None
    value = info["is_success"] if "is_success" in info else info["success"]
    if isinstance(value, int | float | np.generic):
        return bool(value and value == value)  # NaN is no success
    return bool(np.all(value))


def _so_many_of_all(count: int, counts: tuple[int, ...]) -> str:
    return f"{count:,} of the {sum(counts):,} episodes that were run"


def steps_its_own_way(wrapper: gym.Env) -> bool:
    """Whether its ``step`` is a user's, and so may change rewards and endings in any way."""
    return not home_of(wrapper).startswith(_LIBRARIES)
