"""What a user can say about a policy of their own, and what is known of Stable-Baselines3's."""

import inspect
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Literal

import gymnasium as gym

from rsrl.core.checks import InputError
from rsrl.policies.base import Normalizer, PolicyLike

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

_SB3 = ("stable_baselines3.", "sb3_contrib.")


@dataclass(frozen=True)
class PolicyAdapter:
    """A policy, and what rsrl cannot tell by looking at it. It goes wherever a policy does.

    Args:
        policy: anything with ``predict``, a torch module, or a function of one observation.
        normalize: the ``VecNormalize`` that it trained under, whose statistics are only read; or
            False for none. Default: the environment's or the model's own, if there is one.
        batched: True if it also takes observations stacked along a first axis, which is checked;
            False to call it on one at a time. Default: batches for Stable-Baselines3 models, and
            for torch modules that pass the check.

    Raises:
        InputError: if an argument is none of these.
    """

    policy: PolicyLike
    _: KW_ONLY
    normalize: Normalizer | Literal[False] | None = None
    batched: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.policy, type) or not (
            hasattr(self.policy, "predict") or callable(self.policy)
        ):
            raise InputError(
                "policy must be an agent, an object with predict, a torch module or a function of "
                f"one observation, got {type(self.policy).__name__}; load or make it first"
            )
        if not (self.normalize in (None, False) or hasattr(self.normalize, "normalize_obs")):
            raise InputError(
                f"normalize must be a VecNormalize or False, got {self.normalize!r}; "
                "open a saved one with VecNormalize.load"
            )
        if not (self.batched is None or isinstance(self.batched, bool)):
            raise InputError(f"batched must be True or False, got {self.batched!r}")

    def normalizer(self, of_env: Normalizer | None) -> Normalizer | None:
        """The ``VecNormalize`` to pass observations through, or None."""
        if self.normalize is not None:
            return None if self.normalize is False else self.normalize
        if of_env is not None or not hasattr(self.policy, "get_vec_normalize_env"):
            return of_env
        found = self.policy.get_vec_normalize_env()
        if found is None and getattr(self.policy, "_last_original_obs", None) is not None:
            raise InputError(
                "this model trained under VecNormalize, and has lost it; pass "
                "rsrl.PolicyAdapter(model, normalize=VecNormalize.load(...)), or normalize=False "
                "if it needs no normalised observations"
            )
        return found


def is_sb3(policy: object) -> bool:
    """Whether ``predict`` is Stable-Baselines3's own, and so takes batches."""
    return str(getattr(getattr(policy, "predict", None), "__module__", "")).startswith(_SB3)


def sb3_predictor(
    model: "BaseAlgorithm", observations: gym.Space, actions: gym.Space
) -> PolicyLike:
    """The least part of a model that predicts, which can be sent to a worker."""
    if "action_masks" in inspect.signature(model.predict).parameters:
        raise InputError(
            f"{type(model).__name__} needs action masks; pass a function of one observation that "
            "computes the mask and calls predict"
        )
    for name, space in (("observation_space", observations), ("action_space", actions)):
        own = getattr(model, name)
        if _sizes(own) != _sizes(space):
            raise InputError(
                f"the model's {name} is {own}, and this environment's is {space}; "
                "pass the environment with the wrappers that the model trained under"
            )
    delegates = model.predict.__module__.endswith(".base_class")
    return model.policy if delegates else model


def _sizes(space: gym.Space) -> object:
    if isinstance(space, gym.spaces.Dict):
        return {key: _sizes(part) for key, part in space.spaces.items()}
    return sorted(space.shape or ()), gym.spaces.flatdim(space)  # SB3 transposes images
