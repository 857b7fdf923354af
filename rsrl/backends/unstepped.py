"""Noticing a policy that reads the state of an environment other than the one that is stepped."""

import copy

import gymnasium as gym
import numpy as np

from rsrl.backends.holdings import Holdings
from rsrl.draws.global_generators import left_as_found

_STEPPING = {"step", "set_state"}  # with these or MuJoCo's functions, a planner runs its own


def holds(held: Holdings, env: gym.Env) -> bool:
    """Whether the policy holds this very instance."""
    return any(isinstance(x, gym.Env) and x.unwrapped is env.unwrapped for x in held.near)


def unstepped_warning(held: Holdings, env: gym.Env) -> str | None:
    """A warning if the policy reads, from another instance of ``env``, what steps would change."""
    core = env.unwrapped
    if holds(held, env) or any(x in _STEPPING or x.startswith("mj_") for x in held.names):
        return None
    own = getattr(core, "data", None)
    if any(
        type(x).__name__ == "MjData" and type(x) is type(own) and x is not own for x in held.near
    ):
        read = {"data"}
    elif any(isinstance(x, gym.Env) and type(x.unwrapped) is type(core) for x in held.near):
        read = held.names & _state_of(env)
    else:
        return None
    if not read:
        return None
    return (
        f"the policy seems to read {min(read)!r} from an instance of the environment that is not "
        "being stepped, so it acts on a state that never changes; pass that instance as env, or "
        "have the policy use its observation"
    )


@left_as_found()
def _state_of(env: gym.Env) -> set[str]:
    """The names of the attributes that a reset or a step changes."""
    own, actions = vars(env.unwrapped), copy.deepcopy(env.action_space)
    before = {name: copy.copy(x) for name, x in own.items() if _is_numeric(x)}
    actions.seed(0)
    env.reset(seed=0)
    env.step(actions.sample())
    numeric = {name: x for name, x in own.items() if _is_numeric(x)}
    changed = {name for name, x in numeric.items() if not np.array_equal(x, before.get(name, ()))}
    return changed | {name for name, x in own.items() if type(x).__name__ == "MjData"}


def _is_numeric(value: object) -> bool:
    if isinstance(value, tuple | list):
        return all(np.isscalar(x) for x in value)
    return isinstance(value, int | float | np.ndarray | np.generic)
