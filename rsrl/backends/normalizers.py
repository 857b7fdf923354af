"""Holding the running statistics of Gymnasium's normalising wrappers still.

Statistics that learn from each episode make the next depend on it, and absorb the very shift that
an audit is after. They are held only during rsrl's own calls, so the user finds them as they were.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import gymnasium as gym

from rsrl.envs.scenario import layers


def statistics(env: gym.Env, names: Sequence[str] = ("obs_rms", "return_rms")) -> list:
    """The running means and variances that its wrappers update."""
    return [
        found
        for layer in layers(env)
        for name in names
        if hasattr(found := vars(layer).get(name), "update")
        and hasattr(found, "count")
        and vars(layer).get("_update_running_mean", True)
    ]


@contextmanager
def held(running: list) -> Iterator[None]:
    # Not by `update_running_mean`: Gymnasium 0.29 and users' own wrappers have no such switch.
    for each in running:
        each.update = lambda values: None
    try:
        yield
    finally:
        for each in running:
            vars(each).pop("update", None)


class Frozen(gym.Wrapper):
    """Resets and steps with these statistics held."""

    def __init__(self, env: gym.Env, running: list) -> None:
        super().__init__(env)
        self._running = running

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple:
        with held(self._running):
            return self.env.reset(seed=seed, options=options)

    def step(self, action: object) -> tuple:
        with held(self._running):
            return self.env.step(action)


def frozen(env: gym.Env) -> gym.Env:
    """The environment with its fitted statistics held; itself, if it has none."""
    fitted = [each for each in statistics(env) if each.count >= 1]
    return Frozen(env, fitted) if fitted else env
