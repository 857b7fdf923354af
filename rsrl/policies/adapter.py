"""What a user can say about a policy of their own, and the stages that it then acts through."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal

import gymnasium as gym

from rsrl.backends.vectors import wrappers_of
from rsrl.core.checks import InputError
from rsrl.policies import sb3
from rsrl.policies.base import Normalizer, PolicyLike
from rsrl.policies.stages import (
    ChannelsFirst,
    Custom,
    FrameStack,
    Stage,
    by_key,
    example,
    normalizing,
)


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
            hasattr(self.policy, "predict")
            or callable(self.policy)
            or isinstance(self.policy, PolicyAdapter)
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
        """The ``VecNormalize`` to pass observations through, or None.

        Raises:
            InputError: if the model trained under one that is nowhere to be found.
        """
        if self.normalize is not None:
            return None if self.normalize is False else self.normalize
        found = of_env or _first_normalizer(_own_wrappers(self.policy))
        if found is None and sb3.lost_normalizer(self.policy):
            raise InputError(
                "this model trained under VecNormalize, and has lost it; pass "
                "rsrl.PolicyAdapter(model, normalize=VecNormalize.load(...)), or normalize=False "
                "if it needs no normalised observations"
            )
        return found


@dataclass(frozen=True)
class StagedPolicy(PolicyAdapter):
    """A model from a file, with the stages that its files ask for."""

    stages: tuple[Stage, ...] = ()


def adapted(policy: PolicyLike) -> PolicyAdapter:
    """One adapter around a bare policy. Of several, the outermost that sets an option decides."""
    if not isinstance(policy, PolicyAdapter):
        return PolicyAdapter(policy)
    if not isinstance(policy.policy, PolicyAdapter):
        return policy
    inner = adapted(policy.policy)
    return replace(
        inner,
        normalize=inner.normalize if policy.normalize is None else policy.normalize,
        batched=inner.batched if policy.batched is None else policy.batched,
    )


def stages_of(adapter: PolicyAdapter, space: gym.Space, vector: object) -> list[Stage]:
    """What must be done to observations of ``space`` before the policy gets them.

    That is what the wrappers of the ``vector`` environment do; or else, what those of the model's
    own did in training. The adapter's ``normalize`` overrides both.
    """
    given = wrappers_of(vector)
    if isinstance(adapter, StagedPolicy):
        if given:
            raise InputError(
                f"a loaded policy has its own wrappers, so {type(given[0]).__name__} cannot "
                "apply; pass the environment without it"
            )
        if adapter.normalize is not None:
            raise InputError(
                "a loaded policy has its own normalisation, so normalize cannot apply; leave it out"
            )
        return list(adapter.stages)
    own, stages = _own_wrappers(adapter.policy), _reshaping(given)
    if own and not stages and not sb3.fits(own[0].observation_space, example([], space)):
        stages = _reshaping(own)
    normalizer = adapter.normalizer(_first_normalizer(given))
    if normalizer is None:
        return stages
    if _normalizes(normalizer):
        return with_normalizing(stages, normalizing(vars(normalizer)), space)
    return [*stages, Custom(normalizer.normalize_obs)]


def with_normalizing(
    stages: list[Stage], scaling: list[Stage], space: gym.Space, first: int = 0
) -> list[Stage]:
    """The stages, with the normalisation at the earliest place from ``first`` where it fits."""
    for place in range(first, len(stages)):
        try:
            example(joined := stages[:place] + scaling + stages[place:], space)
        except InputError:
            continue
        return joined
    example(stages + scaling, space)
    return stages + scaling


def _own_wrappers(model: object) -> list:
    """Those of the environment that a Stable-Baselines3 model still holds."""
    return wrappers_of(vars(model).get("env")) if hasattr(model, "get_vec_normalize_env") else []


def _first_normalizer(wrappers: list) -> Normalizer | None:
    return next((x for x in wrappers if _normalizes(x) or hasattr(type(x), "normalize_obs")), None)


def _normalizes(wrapper: object) -> bool:
    return type(wrapper).__name__ in ("VecNormalize", "NormalizeObservation")


def _reshaping(wrappers: list) -> list[Stage]:
    stages: list[Stage] = []
    for wrapper in reversed(wrappers):
        if stack := vars(wrapper).get("stacked_obs"):
            for key, part in by_key(getattr(stack, "sub_stacked_observations", stack)).items():
                dtype = part.stacked_obs.dtype
                stages.append(FrameStack(part.n_stack, part.stack_dimension, dtype, key=key))
        elif type(wrapper).__name__ == "VecTransposeImage" and not wrapper.skip:
            stages += [ChannelsFirst(key=k) for k in vars(wrapper).get("image_space_keys", [None])]
    return stages
