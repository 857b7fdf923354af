"""A path in place of a policy, opened as the commands open it and with no more trust."""

import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import gymnasium as gym

from rsrl.backends.choice import EnvLike, make_env
from rsrl.backends.vectors import is_vector, singles
from rsrl.core.checks import InputError
from rsrl.policies.base import Policy, PolicyLike
from rsrl.policies.loading import Loaded
from rsrl.policies.loading.wrapping import Wrap
from rsrl.policies.stages import TimeFeature

PolicyOrPath = PolicyLike | str | os.PathLike[str]
DRAWS_IN_THE_ZOO = (
    "the RL Zoo tests this agent with drawn actions; for that, pass deterministic=False"
)


class Opened(NamedTuple):
    """Policies, the environment inside any wrappers that they need, and each one's warnings."""

    policies: list[PolicyLike]
    env: EnvLike
    warnings: list[tuple[str, ...]]


class SpacesOnly(gym.Env):
    """Stands in for the environment of an agent that is opened without one."""

    def __init__(self, policy: Policy) -> None:
        self.observation_space, self.action_space = policy.observation_space, policy.action_space


def open_policies(
    policies: Sequence[PolicyOrPath], env: EnvLike, deterministic: bool = True
) -> Opened:
    """Open those that are paths, for the same episodes of this environment."""
    loaded = [_load(policy, env) for policy in policies]
    if any(each.wrap != loaded[0].wrap for each in loaded):
        raise InputError(
            "these policies need different wrappers around the environment, so their episodes "
            "cannot be paired; evaluate each alone"
        )
    notes = [x.warnings + (DRAWS_IN_THE_ZOO,) * (x.stochastic and deterministic) for x in loaded]
    return Opened([each.policy for each in loaded], wrapped(env, loaded[0].wrap), notes)


def open_base(base: PolicyOrPath | None, env: EnvLike) -> tuple[PolicyLike | None, Wrap]:
    """An agent's ``base_policy``, and the wrappers that it needs around the environment."""
    if base is None:
        return None, Wrap()
    loaded = _load(base, env)
    timed = any(isinstance(x, TimeFeature) for x in getattr(loaded.policy, "stages", ()))
    if isinstance(env, SpacesOnly) and loaded.policy is not base and timed:
        raise InputError(f"{base} reads the time limit of its environment; pass env with it")
    for text in loaded.warnings:
        warnings.warn(text, stacklevel=3)
    return loaded.policy, loaded.wrap


def wrapped(env: EnvLike, wrap: Wrap) -> EnvLike:
    """The environment inside these wrappers: an instance for an instance, and else a function."""
    if not wrap.wrappers:
        return env
    if is_vector(env):
        raise InputError(
            f"the policy's files name wrappers ({wrap.names}), which cannot go around a vector "
            "environment; pass the environment's id, or a function that makes one"
        )
    return wrap(env) if isinstance(env, gym.Env) else partial(_made_and_wrapped, env, wrap)


def _made_and_wrapped(env: EnvLike, wrap: Wrap) -> gym.Env:
    return wrap(make_env(env))


def _load(policy: PolicyOrPath, env: EnvLike) -> Loaded:
    if not isinstance(policy, str | os.PathLike):
        # An agent that has opened its own base acts inside that one's wrappers.
        wrap = getattr(policy, "_wrap", None)
        return Loaded(policy, wrap if isinstance(wrap, Wrap) else Wrap(), "")
    from rsrl.studies import sources  # a run's folder is read by the packages above this one

    return sources.open_for(os.fspath(policy), _lending(env), sources.Trust())


def _lending(env: EnvLike) -> Callable[[], gym.Env]:
    """A function that gives an environment to read, and to close without harm."""
    if is_vector(env):
        envs, make, _ = singles(env)
        env = make or envs[0]
    return partial(_Borrowed, env) if isinstance(env, gym.Env) else partial(make_env, env)


class _Borrowed(gym.Wrapper):
    def close(self) -> None:
        """The instance is the user's, and stays open."""
