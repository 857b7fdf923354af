"""Seeing through wrappers that were added for training, to real episodes and true returns.

As in Stable-Baselines3, the true return is the one that a recorder of episodes sees.
"""

import copy
from typing import NamedTuple, SupportsFloat

import gymnasium as gym

from rsrl.core.checks import Info
from rsrl.envs.failure import steps_its_own_way
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.hard_cases import HardCases
from rsrl.envs.wrappers.worlds import repeatable

# By name, since their libraries may be absent, and scripts carry copies of them.
_RECORDERS = {"Monitor", "RecordEpisodeStatistics"}
_RESCALERS = {"NormalizeReward", "ClipReward", "ClipRewardEnv"}
_CUTTERS = {"EpisodicLifeEnv", "EpisodicLife", "AutoResetWrapper"}  # they move an episode's end


class TrueEpisodes(NamedTuple):
    """An environment fit to measure on, what was done to get it, and what remains in doubt."""

    env: gym.Env
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def true_episodes(env: gym.Env) -> gym.Env:
    """``env`` without what training added to its rewards and endings; itself, if that is nothing.

    The original keeps its wrappers. Those outside one that is left out are shallow copies.
    It is also made `repeatable`.
    """
    return see_through(env).env


def see_through(env: gym.Env) -> TrueEpisodes:
    """``true_episodes``, with the sentences that tell the user of it."""
    *wrappers, built = layers(env)
    if any(isinstance(wrapper, _Recorded) for wrapper in wrappers):  # seen through already
        return TrueEpisodes(env)
    wrappers.reverse()
    recorders = [i for i, wrapper in enumerate(wrappers) if _named(wrapper, _RECORDERS)]
    left_out, unsure = [], []
    tap, past_the_task = None, False
    for i, wrapper in enumerate(wrappers):
        name, reshapes = type(wrapper).__name__, isinstance(wrapper, gym.RewardWrapper)
        past_the_task |= _named(wrapper, _RESCALERS)
        for_training = _named(wrapper, _RESCALERS | _CUTTERS) or isinstance(wrapper, HardCases)
        if for_training or (reshapes and past_the_task):
            left_out.append(name)
            continue
        if reshapes and not recorders:
            unsure.append(name)
        by_lives = vars(wrapper).get("terminal_on_life_loss")  # Gymnasium's AtariPreprocessing
        if by_lives or vars(wrapper)["env"] is not built:
            wrapper = copy.copy(wrapper)
            vars(wrapper)["env"] = built
        if by_lives:
            vars(wrapper)["terminal_on_life_loss"] = False
            left_out.append(f"{name}'s terminal_on_life_loss")
        built = wrapper
        if recorders and i == recorders[0]:
            past_the_task = True
            if any(steps_its_own_way(x) and not _named(x, _CUTTERS) for x in wrappers[i + 1 :]):
                built = tap = _Tap(built)
    notes = [f"left out, as added for training: {', '.join(left_out)}"] * bool(left_out)
    if tap:
        built = _Recorded(built, tap)
        notes.append(f"returns are those that {type(wrappers[recorders[0]]).__name__} records")
    warnings = [
        f"returns are in the units of the reward wrapper {', '.join(unsure)}; if it is only for "
        "training, leave it off, and if it is part of the task, put RecordEpisodeStatistics "
        "around it"
    ] * bool(unsure)
    return TrueEpisodes(repeatable(built), tuple(notes), tuple(warnings))


def _named(wrapper: gym.Env, names: set[str]) -> bool:
    return any(kind.__name__ in names for kind in type(wrapper).__mro__)


class _Tap(gym.Wrapper):
    """Adds up the rewards that pass a recorder."""

    unpaid = 0.0

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        self.unpaid = 0.0
        return self.env.reset(seed=seed, options=options)

    def step(self, action: object) -> tuple:
        result = self.env.step(action)
        self.unpaid += float(result[1])
        return result


class _Recorded(gym.Wrapper):
    """Pays what passed the tap, whatever the wrappers between made of it."""

    def __init__(self, env: gym.Env, tap: _Tap) -> None:
        super().__init__(env)
        self._tap = tap

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, Info]:
        observation, _, terminated, truncated, info = self.env.step(action)
        reward, self._tap.unpaid = self._tap.unpaid, 0.0
        return observation, reward, terminated, truncated, info
