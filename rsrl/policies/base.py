"""A policy is a pure function of parameters and observations, with a row of each per episode."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Protocol

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.draws.streams import POLICY, WhiteNoise
from rsrl.policies.moments import Moments
from rsrl.policies.outputs import Outputs
from rsrl.policies.stages import Examples

SAME_SEED = -1  # in a branch: the row goes on as it was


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


class Adapter(Protocol):
    """A ``PolicyAdapter``: a policy, with what its user says about it."""

    @property
    def policy(self) -> object:
        """The policy that it wraps."""

    def normalizer(self, of_env: Normalizer | None) -> Normalizer | None:
        """The ``VecNormalize`` to pass observations through, or None."""


# What a user may pass as a policy. A torch module and a function of one observation are callables.
PolicyLike = Predictor | Callable[..., object] | Adapter


class Actor(Protocol):
    """A policy at work on a batch of episodes. Each acts as it would alone.

    Attributes:
        masked: whether it heeds the environment's action masks.
    """

    masked: bool

    def __call__(self, ids: Array, observations: Array, masks: Array | None = None) -> Array:
        """This step's actions for the rows ``ids``, which are those still running."""

    def branch(self, rows: Array, seeds: Array) -> None:
        """Go on with these rows only, as 0, 1, and so on. One named twice is cloned, with memory.

        A row's later noise is a function of its new seed and of the step. With ``SAME_SEED`` it
        goes on as it was.
        """


class ParameterActor:
    """Acts by ``act(parameters, observations, noise)``, with ``size`` normals a step, or None.

    Attributes:
        policy: the one that it acts by, if compiled code may act in its place.
    """

    masked = False

    def __init__(
        self,
        act: Callable[..., Array],
        parameters: Array,
        seeds: Array,
        size: int,
        policy: "BatchPolicy | None" = None,
    ) -> None:
        self._act, self._parameters, self._seeds, self._size = act, parameters, seeds, size
        self.policy, self._steps = policy, 0
        self._white: WhiteNoise | None = None

    def __call__(self, ids: Array, observations: Array, masks: Array | None = None) -> Array:
        return self._act(self._parameters.take(ids, axis=0), observations, self._noise(ids))

    def branch(self, rows: Array, seeds: Array) -> None:
        self._parameters = self._parameters.take(rows, axis=0)
        self._seeds, self._white = np.where(seeds == SAME_SEED, self._seeds[rows], seeds), None

    def ahead(self, ids: Array, steps: int) -> tuple[Array, Array]:
        """In place of so many calls: these rows' parameters, and their (ids, steps, size) noise."""
        noise = self._drawn(ids, steps) if self._size else np.zeros((len(ids), steps, 0))
        return self._parameters.take(ids, axis=0), noise

    def _noise(self, ids: Array) -> Array | None:
        return self._drawn(ids, 1)[:, 0] if self._size else None

    def _drawn(self, ids: Array, steps: int) -> Array:
        if self._white is None:
            self._white = WhiteNoise(self._seeds, (POLICY, 0), self._size, self._steps * self._size)
        self._steps += steps
        return self._white.ahead(ids, steps)


class BatchModel(ABC):
    """A model of a library that rsrl knows. Its ``predict`` always gets a batch.

    Attributes:
        rowwise: its deterministic actions by a function that gives a row the same one, to the last
            bit, in a batch of any size; None if it has no such form.
        recurrent: whether its state is a tuple of arrays with episodes along their second axis.
        noise_steps: for how many steps a draw of its noise holds; 0 is the whole episode.
    """

    stochastic = masked = recurrent = False
    noise_steps = 1

    @property
    def rowwise(self) -> Callable[..., Array] | None:
        return None

    @abstractmethod
    def check(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        """Refuse spaces that it did not train on. ``examples`` have passed its stages."""

    @abstractmethod
    def predict(
        self,
        observation: Array | dict[str, Array],
        state: object,
        deterministic: bool,
        action_masks: Array | None = None,
    ) -> tuple[Array, object]:
        """The actions and the next state."""


class BatchPolicy(Protocol):
    """What the rollout loop needs of a policy."""

    @property
    def stochastic(self) -> bool:
        """Whether it can be asked to draw its actions."""

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor: ...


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
        self.layout = Outputs(actions)
        if self.stochastic and self.layout.choices:
            raise InputError(
                f"the action space {actions} is not supported by the 'gaussian' policy, which "
                "needs real values; use policy='linear' or 'mlp'"
            )
        self.low, self.high = self.layout.low, self.layout.high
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
        return self.layout.actions(self.command(parameters, observations, noise))

    def noise_size(self, deterministic: bool) -> int:
        """How many normals it draws at each step."""
        return len(self.low) if self.stochastic and not deterministic else 0

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        return ParameterActor(self.act, parameters, seeds, self.noise_size(deterministic), self)
