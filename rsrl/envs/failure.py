"""What counts as a failure: the user's word, the environment's own report, or else termination."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError
from rsrl.envs.glucose.units import FATAL_HIGH, VERY_LOW
from rsrl.envs.scenario import layers

Failure = Callable[..., object]  # of (observation, terminated, info), and of EXTRAS by name
EXTRAS = ("reward", "truncated")
# Box2D's tasks pay -100 for a crash, and never this little at the goal. It still tells the two
# apart once training has clipped or scaled the reward.
CRASH_REWARD = -1.0
CLIFF_REWARD = -100.0
# If termination is a fall, few of the fallen return more than the middle one of the others.
MOST_WELL_PAID = 0.25
ONLY_DIVERGENCE = "the simulation diverges, and never otherwise"
_LIBRARIES = ("gymnasium.", "rsrl.", "stable_baselines3.", "sb3_contrib.", "rl_zoo3.")
_WAY_OUT = "pass failure='never', or a function of (observation, terminated, info)"

# How environments report an outcome. The first that an info holds decides.
_REPORTS = {
    "failure": 'info["failure"] is true',
    "crashed": 'info["crashed"] is true',  # highway-env
    "cost": 'info["cost"] is above 0',  # Safety-Gymnasium
    "is_success": 'the episode terminates without info["is_success"]',  # Gymnasium-Robotics
    "success": 'the episode terminates without info["success"]',  # Meta-World
}
_KEYS = frozenset(_REPORTS)


class FailureRule:
    """Says whether a step fails its episode. This one never does.

    One rule serves every instance of an environment, and its answer depends on the step alone.
    Its words depend on the infos that it has met, so read them after it has judged an episode.

    Attributes:
        custom: it is the user's function.
        can_fail: False if the user has said that nothing is a failure.
        function: the user's, if it is.
        every_step: False if a step that does not terminate, and has an empty info, never fails.
    """

    custom = False
    can_fail = False
    function: Failure | None = None
    every_step = False

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        return False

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
        InputError: ``failure`` is not None, ``"never"``, or a function that can take a step.
    """
    if failure is None:
        return _Conventions(env)
    if callable(failure):
        return _Function(failure)
    if failure != "never":
        raise InputError(
            "failure must be None, 'never', or a function of (observation, terminated, info), "
            f"got {failure!r}"
        )
    return FailureRule()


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


class _Ending(NamedTuple):
    """How an environment that reports nothing fails: with a reward this low, on such a step."""

    description: str
    highest_reward: float = np.inf
    terminal: bool = True


class _Conventions(FailureRule):
    """What the info reports, or else what is known of the environment, or else termination."""

    can_fail = True

    def __init__(self, env: gym.Env) -> None:
        known = _known_ending(env.unwrapped)
        self._ending = known or _Ending("the episode terminates")
        self._known = known is not None
        self._wrappers = [type(x).__name__ for x in list(layers(env))[:-1] if steps_its_own_way(x)]
        if self._wrappers and self._ending.highest_reward == np.inf:  # they may add endings
            self._ending, self._known = _Ending("the episode terminates"), known is _FALLS
        self.every_step = not self._ending.terminal
        self._own_report = _home(env.unwrapped).startswith("rsrl.envs.glucose")
        self._met: set[str] = set()
        self._unfinished = False

    def __call__(
        self, observation: object, reward: float, terminated: bool, truncated: bool, info: Info
    ) -> bool:
        if not _KEYS.isdisjoint(info):
            reported = self._reported(terminated, truncated, info)
            if reported is not None:
                return reported
        if not terminated and self._ending.terminal:
            return False
        if terminated:
            self._met.add("ending")
        return not reward > self._ending.highest_reward

    def _reported(self, terminated: bool, truncated: bool, info: Info) -> bool | None:
        """What the info says, or None if it leaves the matter to how the episode ends."""
        for key in ("failure", "crashed"):
            if key in info:
                self._met.add(key)
                return bool(info[key])
        if "cost" in info and (cost := np.asarray(info["cost"])).dtype.kind in "biuf":
            self._met.add("cost")
            if (cost > 0).any():
                return True
        for key in ("is_success", "success"):
            if key in info:
                self._met.add(key)
                self._unfinished |= bool(truncated and not terminated and not info[key])
                return bool(terminated and not info[key])
        return None

    @property
    def description(self) -> str:
        if self._own_report and not self._wrappers:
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

    def warnings(self, returns: Array, failed: Array) -> tuple[str, ...]:
        found = super().warnings(returns, failed)
        if self._unfinished:
            found += (
                "some episodes ran out of time without success, and are not counted as failures; "
                "to count them, pass a failure function that takes truncated by name",
            )
        if self._wrappers and self._ending.highest_reward < np.inf:
            found += (
                f"failures were told as in the bare environment, so an ending that "
                f"{self._wrappers[0]} adds is not counted; if it adds one, have it set "
                'info["failure"]',
            )
        return found


def steps_its_own_way(wrapper: gym.Env) -> bool:
    """Whether its ``step`` is a user's, and so may change rewards and endings in any way."""
    return not _home(wrapper).startswith(_LIBRARIES)


def _home(layer: gym.Env) -> str:
    """The module that defines its ``step``; a subclass that only sets things up is known too."""
    return str(getattr(vars(layer).get("step", type(layer).step), "__module__", ""))


_FALLS = _Ending("the robot falls, which terminates the episode")
_GOAL = _Ending(f"{ONLY_DIVERGENCE} (termination is success here)", -np.inf)
_ENDLESS = _Ending(f"{ONLY_DIVERGENCE} (this task never terminates)")
_ENDINGS = {
    "acrobot": _GOAL,
    "continuous_mountain_car": _GOAL,
    "mountain_car": _GOAL,
    "taxi": _GOAL,
    "cartpole": _Ending("the pole falls or the cart leaves the track"),
    "lunar_lander": _Ending("the lander crashes or leaves the screen", CRASH_REWARD),
    "bipedal_walker": _Ending("the walker falls or backs off the course", CRASH_REWARD),
    "car_racing": _Ending("the car leaves the playing field", CRASH_REWARD),
    "blackjack": _Ending("the hand is lost", CRASH_REWARD),
    "cliffwalking": _Ending("the walker steps off the cliff", CLIFF_REWARD, terminal=False),
    **dict.fromkeys(["ant", "hopper", "humanoid", "walker2d"], _FALLS),
    **dict.fromkeys(["inverted_pendulum", "inverted_double_pendulum"], _FALLS),
    **dict.fromkeys(["half_cheetah", "humanoidstandup", "pusher", "reacher", "swimmer"], _ENDLESS),
    **dict.fromkeys(["pendulum", "portfolio"], _ENDLESS),
}


def _known_ending(core: gym.Env) -> _Ending | None:
    if not (home := _home(core)).startswith(("gymnasium.envs.", "rsrl.envs.")):
        return None
    name = home.rpartition(".")[2].partition("_v")[0]
    if name == "frozen_lake":
        return _lake_ending(vars(core))
    if getattr(core, "_terminate_when_unhealthy", True) is False:
        return _ENDLESS
    return _ENDINGS.get(name)


def _lake_ending(lake: Info) -> _Ending | None:
    """A hole is told from the goal by its reward, which the user may have chosen."""
    paid = {
        lake["desc"].flat[after]: reward
        for before, actions in lake["P"].items()
        for outcomes in actions.values()
        for _, after, reward, _ in outcomes
        if after != before
    }
    hole = paid.get(b"H", -np.inf)
    return _Ending("the walker falls into a hole", hole) if hole < paid.get(b"G", np.inf) else None
