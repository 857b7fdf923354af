"""Keeping one Box2D episode from depending on those before it."""

import gymnasium as gym

from rsrl.core.checks import Info
from rsrl.envs.scenario import layers

_WALKER = "gymnasium.envs.box2d.bipedal_walker"


def repeatable(env: gym.Env) -> gym.Env:
    """``env``; or if it is Gymnasium's walker, one whose episodes follow from their seeds alone."""
    walker = type(env.unwrapped).reset.__module__ == _WALKER
    return _NewWorld(env) if walker and _NewWorld not in map(type, layers(env)) else env


class _NewWorld(gym.Wrapper):
    """Starts each episode as a new instance would.

    The walker keeps its world across resets. What earlier bodies leave there changes the order in
    which contacts are solved, and a gait turns that rounding into another episode.
    """

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        walker = vars(self.unwrapped)
        self.unwrapped._destroy()  # type: ignore[attr-defined]
        if not (old := walker["world"]).bodyCount:  # or else it holds bodies of the user's
            walker["world"] = type(old)(gravity=tuple(old.gravity))
        return self.env.reset(seed=seed, options=options)
