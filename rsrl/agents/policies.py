"""Policies: pure functions of parameters and observations, with a row of each per episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Protocol

import gymnasium as gym
import numpy as np

from rsrl.agents.moments import Moments
from rsrl.envs.streams import POLICY, WhiteNoise
from rsrl.risk.checks import Array, InputError

Actor = Callable[[Array, Array], Array]  # the running episodes' rows and observations -> actions


class Startable(Protocol):
    """What the rollout loop needs of a policy."""

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor: ...


class Policy(ABC):
    """A family of policies over a vector of parameters.

    Attributes:
        constants: what it keeps of the environment besides its spaces.
        moments: the observations' moments, if it normalises them.
    """

    stochastic: ClassVar[bool] = False
    moments: Moments | None = None

    def __init__(
        self, observations: gym.Space, actions: gym.Space, constants: Mapping[str, float]
    ) -> None:
        if not isinstance(actions, gym.spaces.Box) or actions.low.dtype.kind != "f":
            raise InputError(
                f"the action space {actions} is not supported; the agent needs a float Box"
            )
        self.observation_space, self.action_space = observations, actions
        self.constants = dict(constants)
        self.low, self.high = actions.low.ravel(), actions.high.ravel()

    @classmethod
    def constants_of(cls, env: gym.Env) -> dict[str, float]:
        return {}

    @abstractmethod
    def domain(self) -> tuple[Array, Array, Array]:
        """The first parameters, and their lower and upper bounds."""

    @abstractmethod
    def command(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        """Flat actions before clipping. ``noise`` is standard normal; None gives the mean."""

    def readable(self, parameters: Array) -> dict[str, float]:
        """The parameters by name and unit, where they mean something to a reader."""
        return {}

    def act(self, parameters: Array, observations: Array, noise: Array | None = None) -> Array:
        return self.clipped(self.command(parameters, observations, noise))

    def clipped(self, actions: Array) -> Array:
        return np.minimum(np.maximum(actions, self.low), self.high).astype(self.low.dtype)

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        white = None
        if self.stochastic and not deterministic:
            white = WhiteNoise(seeds, (POLICY, 0), len(self.low))

        def actor(ids: Array, observations: Array) -> Array:
            own = parameters if len(ids) == len(parameters) else parameters[ids]
            return self.act(own, observations, white.next(ids) if white else None)

        return actor


class Linear(Policy):
    """``W x + b`` of the normalised observation, where -1 and 1 are the action's bounds."""

    moments: Moments

    def __init__(
        self, observations: gym.Space, actions: gym.Space, constants: Mapping[str, float]
    ) -> None:
        super().__init__(observations, actions, constants)
        self.moments = Moments.start(gym.spaces.flatdim(observations))
        bounded = np.maximum(np.abs(self.low), np.abs(self.high)) < 1e30
        low, high = np.where(bounded, self.low, -1.0), np.where(bounded, self.high, 1.0)
        self._centre, self._reach = (high + low) / 2, (high - low) / 2
        self._shape = (-1, len(low), len(self.moments.mean) + 1)
        self._size = self._shape[1] * self._shape[2]

    def domain(self) -> tuple[Array, Array, Array]:
        size = self._size + self.stochastic * len(self.low)
        return np.zeros(size), np.full(size, -np.inf), np.full(size, np.inf)

    def command(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        matrix = parameters[:, : self._size].reshape(self._shape)
        features = (observations - self.moments.mean) / self.moments.scale
        unit = np.einsum("naf,nf->na", matrix[:, :, :-1], features) + matrix[:, :, -1]
        if self.stochastic and noise is not None:
            unit = unit + 0.1 * np.exp(parameters[:, self._size :] / 2) * noise
        return self._centre + self._reach * unit


class Gaussian(Linear):
    """The paper's policy: a linear mean and a learnt log variance, which starts at ``0.1 ** 2``."""

    stochastic = True
