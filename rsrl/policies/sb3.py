"""Models of Stable-Baselines3 and sb3-contrib, acting as they do in their own library."""

import pickle
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Self

import cloudpickle
import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from rsrl.core.checks import Array, InputError
from rsrl.policies.base import BatchModel
from rsrl.policies.perceptron import translate, untouched
from rsrl.policies.stages import Examples, by_key, is_image

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm
    from stable_baselines3.common.policies import BasePolicy

PACKAGES = ("stable_baselines3.", "sb3_contrib.")


class Model(BatchModel):
    """The part of a model that acts, which can be sent to a worker.

    Args:
        network: the model's ``policy``.
        fields: the model's attributes, or the ``data`` of its zip.

    Attributes:
        stock: whether the network is all the libraries' own code.
    """

    stochastic = True

    def __init__(self, network: "BasePolicy", fields: dict) -> None:
        self.network, self._perceptron = network, translate(network)
        self.observation_space, self.action_space = network.observation_space, network.action_space
        self.stock = self._perceptron is not None or untouched(network)
        self.recurrent = hasattr(network, "lstm_actor")
        self.masked = any(kind.__name__.startswith("Maskable") for kind in type(network).__mro__)
        self._exploration_rate = fields.get("exploration_rate", 0.0)
        self._gsde = getattr(getattr(network, "actor", network), "use_sde", False)
        if self._gsde:  # its noise is a matrix, which holds for some steps or for an episode
            self.noise_steps = max(fields.get("sde_sample_freq", 0), 0)

    @classmethod
    def of(cls, model: "BaseAlgorithm | BasePolicy") -> Self:
        return cls(getattr(model, "policy", model), vars(model))

    def __getstate__(self) -> dict[str, object]:
        """With a perceptron, a worker need not import torch, which takes seconds."""
        state = dict(vars(self))
        if self._perceptron and "network" in state:
            state["_packed"] = cloudpickle.dumps(state.pop("network"))
        return state

    @cached_property
    def network(self) -> "BasePolicy":
        return pickle.loads(vars(self)["_packed"])

    @property
    def rowwise(self) -> Callable[..., Array] | None:
        return self._perceptron

    def check(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        own, given = by_key(self.observation_space), by_key(observations)
        shapes = {key: x.shape for key, x in examples.items()}
        if not fits(self.observation_space, examples):
            _refuse(
                "observation_space", self.observation_space, f"has shape {shapes.get(None, shapes)}"
            )
        if any(_choices(own[key]) != _choices(given.get(key)) for key in own):
            _refuse("observation_space", self.observation_space, f"is {observations}")
        mine = self.action_space
        if mine.shape != actions.shape or _choices(mine) != _choices(actions):
            _refuse("action_space", mine, f"is {actions}")
        if isinstance(mine, Box) != isinstance(actions, Box):
            _refuse("action_space", mine, f"is {actions}")
        if isinstance(actions, Box) and not np.allclose(
            [mine.low, mine.high], [actions.low, actions.high]
        ):
            _refuse("action_space", mine, f"has other bounds, {actions}", ", such as RescaleAction")

    def predict(
        self,
        observation: Array | dict[str, Array],
        state: object,
        deterministic: bool,
        action_masks: Array | None = None,
    ) -> tuple[Array, object]:
        # These draws are for one episode, whose actor has seeded the global generators.
        rate = 0 if deterministic else self._exploration_rate
        if rate and np.random.rand() < rate:  # noqa: NPY002
            return np.random.randint(self.action_space.n, size=1), None  # noqa: NPY002
        keywords = {"action_masks": action_masks} if self.masked else {}
        if deterministic or not self._gsde:
            return self.network.predict(observation, state, None, deterministic, **keywords)
        law = vars(getattr(self.network, "actor", self.network).action_dist)
        before = dict(law)
        try:
            self.network.reset_noise()
            return self.network.predict(observation, state, None, False)
        finally:
            law.update(before)


def is_sb3(policy: object) -> bool:
    """Whether ``predict`` is Stable-Baselines3's own, and so takes batches."""
    return str(getattr(getattr(policy, "predict", None), "__module__", "")).startswith(PACKAGES)


def fits(space: gym.Space, examples: Examples) -> bool:
    """Whether observations have the space's shapes. The library transposes images itself."""
    parts = by_key(space)
    return parts.keys() == examples.keys() and all(
        parts[key].shape == x.shape
        or (is_image(x) and parts[key].shape == x.transpose(2, 0, 1).shape)
        for key, x in examples.items()
    )


def _choices(space: gym.Space | None) -> list[int] | None:
    """How many values each choice has; None if the space is not one of choices."""
    if isinstance(space, Discrete):
        return [int(space.n)]
    return space.nvec.ravel().tolist() if isinstance(space, MultiDiscrete) else None


def _refuse(name: str, own: gym.Space, other: str, example: str = "") -> None:
    raise InputError(
        f"the model's {name} is {own}, and this environment's {other}; pass the environment with "
        f"the wrappers that the model trained under{example}"
    )


def lost_normalizer(model: object) -> bool:
    """Whether a model that has no ``VecNormalize`` shows that it trained under one."""
    fields = getattr(model, "__dict__", {})
    if "buffer_size" in fields and fields.get("env") is not None:
        return False  # its last observation, if it has one, came from that environment
    return bool(was_normalized(fields))


def was_normalized(fields: dict) -> bool | None:
    """Whether a model's attributes show ``VecNormalize``; None if they cannot tell.

    An on-policy model keeps a raw observation only under it. An off-policy one always does, and
    shows it only by a last observation that the environment could not have given.
    """
    raw, last = fields.get("_last_original_obs"), fields.get("_last_obs")
    if raw is None:
        return None if last is None else False  # it may never have trained
    if "buffer_size" not in fields:
        return True
    spaces, raws = by_key(fields.get("observation_space")), by_key(raw)
    for key, seen in by_key(last).items():
        if isinstance(space := spaces.get(key), Box) and isinstance(seen, np.ndarray):
            outside = [((x < space.low) | (x > space.high)).any() for x in (seen, raws[key])]
            if seen.dtype != raws[key].dtype or outside == [True, False]:
                return True
    return None
