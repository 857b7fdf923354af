"""A policy is a pure function of parameters and observations, with a row of each per episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Protocol, Union

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.envs.streams import POLICY, WhiteNoise
from rsrl.policies.moments import Moments

if TYPE_CHECKING:
    from rsrl.policies.adapter import PolicyAdapter

Actor = Callable[[Array, Array], Array]  # the running episodes' roots and observations -> actions


class Predictor(Protocol):
    """An rsrl agent, a Stable-Baselines3 model, or anything else with their ``predict``."""

    @property
    def predict(self) -> Callable[..., object]:
        """From an observation to an action, or to an action and the next state."""


class Normalizer(Protocol):
    """What is read of Stable-Baselines3's ``VecNormalize``."""

    @property
    def normalize_obs(self) -> Callable[..., object]:
        """From observations to what the policy trained on."""


# What a user may pass as a policy. A torch module and a function of one observation are callables.
PolicyLike = Union[Predictor, Callable[..., object], "PolicyAdapter"]


class BatchPolicy(Protocol):
    """What the rollout loop needs of a policy."""

    @property
    def stochastic(self) -> bool:
        """Whether it can be asked to draw its actions."""

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor: ...

    def remembers(self) -> bool:
        """Whether it keeps a state through an episode."""


class Policy(ABC):
    """A family of policies over a vector of parameters.

    Attributes:
        constants: what it keeps of the environment besides its spaces.
        moments: the observations' moments, if it normalises them.
    """

    stochastic = False
    moments: Moments | None = None

    def __init__(
        self, observations: gym.Space, actions: gym.Space, constants: Mapping[str, float]
    ) -> None:
        if isinstance(actions, gym.spaces.Discrete) and not self.stochastic:
            self.high = np.full(actions.n, np.inf)  # the policy scores each choice
            self.low = -self.high
        elif isinstance(actions, gym.spaces.Box) and actions.low.dtype.kind == "f":
            self.low, self.high = actions.low.ravel(), actions.high.ravel()
        else:
            raise InputError(
                f"the action space {actions} is not supported; the agent needs a float Box, "
                "or a Discrete space and a policy other than 'gaussian'"
            )
        self.observation_space, self.action_space = observations, actions
        self.constants = dict(constants)

    @classmethod
    def constants_of(cls, env: gym.Env) -> dict[str, float]:
        return {}

    @abstractmethod
    def domain(self) -> tuple[Array, Array, Array]:
        """The first parameters, and their lower and upper bounds."""

    @abstractmethod
    def command(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        """Flat actions, or scores of choices. ``noise`` is standard normal, or None."""

    def readable(self, parameters: Array) -> dict[str, float]:
        """The parameters by name and unit, where they mean something to a reader."""
        return {}

    def act(self, parameters: Array, observations: Array, noise: Array | None = None) -> Array:
        return self.allowed(self.command(parameters, observations, noise))

    def allowed(self, commands: Array) -> Array:
        """The best-scored choice, or the nearest action within the bounds."""
        if isinstance(self.action_space, gym.spaces.Discrete):
            return self.action_space.start + commands.argmax(axis=1)
        return np.minimum(np.maximum(commands, self.low), self.high).astype(self.low.dtype)

    def remembers(self) -> bool:
        return False

    def white_noise(self, seeds: Array, deterministic: bool) -> WhiteNoise | None:
        """What the policy draws its actions from, if it does."""
        if self.stochastic and not deterministic:
            return WhiteNoise(seeds, (POLICY, 0), len(self.low))
        return None

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        white = self.white_noise(seeds, deterministic)

        def actor(ids: Array, observations: Array) -> Array:
            own = parameters.take(ids, axis=0)
            return self.act(own, observations, white.next(ids) if white else None)

        return actor
