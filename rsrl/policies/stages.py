"""What a model needs done to its observations: normalising, stacking, a clock, a history.

These belong to the policy, not to the environment. So a failure rule sees raw observations, two
policies that trained under different wrappers meet the same episodes, and a fast back end applies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, TypeAlias

import gymnasium as gym
import numpy as np

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError

Examples: TypeAlias = dict[str | None, Array]  # one observation by key; None if there are no keys


class Past(NamedTuple):
    """What the stages keep of one episode."""

    steps: int
    action: Array  # the last one
    outputs: tuple[Array | None, ...]  # each stage's last, if it remembers


@dataclass(frozen=True)
class Stage(ABC):
    """Changes an array of observations, or the one under ``key`` in a dict of them."""

    remembers: ClassVar[bool] = False
    _: KW_ONLY
    key: str | None = None

    @abstractmethod
    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        """The new batch. A past is None as its episode starts; ``place`` indexes its outputs."""


@dataclass(frozen=True, eq=False)
class Normalize(Stage):
    """``clip((x - mean) / sqrt(variance + epsilon))``, by ``VecNormalize``'s fixed statistics."""

    mean: Array
    variance: Array
    epsilon: float
    clip: float

    @cached_property
    def _deviation(self) -> Array:
        return np.sqrt(self.variance + self.epsilon)

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        if seen.shape[1:] != self.mean.shape:
            raise ValueError(
                f"the normalisation is for shape {self.mean.shape}, not {seen.shape[1:]}"
            )
        scaled = (seen - self.mean) / self._deviation
        return np.minimum(np.maximum(scaled, -self.clip), self.clip).astype(np.float32)


@dataclass(frozen=True)
class ChannelsFirst(Stage):
    """Images as torch takes them, as by ``VecTransposeImage``."""

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        return seen.transpose(0, 3, 1, 2)


@dataclass(frozen=True)
class FrameStack(Stage):
    """The last frames along an axis, oldest first and from zeros, as by ``VecFrameStack``."""

    remembers = True
    frames: int
    axis: int = -1  # or 1, for images with their channels first
    dtype: np.dtype | None = None  # of the stack, which cuts normalised values if it is of integers

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        seen = seen.astype(self.dtype or seen.dtype, copy=False)
        before = _outputs(pasts, place, np.zeros_like(seen[:1]).repeat(self.frames, self.axis)[0])
        older = np.split(before, [seen.shape[self.axis]], self.axis)[1]
        return np.concatenate([older, seen], self.axis)


@dataclass(frozen=True)
class TimeFeature(Stage):
    """Appends ``1 - step / horizon``, as sb3-contrib's ``TimeFeatureWrapper`` does."""

    remembers = True
    horizon: float

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        left = [[1 - (past.steps if past else 0) / self.horizon] for past in pasts]
        return np.concatenate([seen, np.array(left, seen.dtype)], axis=1)


@dataclass(frozen=True)
class History(Stage):
    """The last observations and then the last actions, as by the RL Zoo's ``HistoryWrapper``."""

    remembers = True
    horizon: int
    action_size: int

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        size, none = seen.shape[1], np.zeros(self.action_size)
        before = _outputs(pasts, place, np.zeros(self.horizon * (size + self.action_size)))
        acted = np.array([past.action if past else none for past in pasts])
        end = self.horizon * size
        parts = before[:, size:end], seen, before[:, end + self.action_size :], acted
        return np.concatenate(parts, axis=1).astype(seen.dtype)


@dataclass(frozen=True)
class Hide(Stage):
    """Sets some features to zero, as the RL Zoo does to velocities in its ``NoVel`` tasks."""

    features: tuple[int, ...]

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        return seen * ~np.isin(np.arange(seen.shape[1]), self.features)


@dataclass(frozen=True)
class Join(Stage):
    """Some parts of a dict of observations, side by side in one row."""

    keys: tuple[str, ...]

    def __call__(self, seen: Any, pasts: Sequence[Past | None], place: int) -> Array:
        return np.concatenate([seen[key] for key in self.keys], axis=1)


@dataclass(frozen=True)
class Custom(Stage):
    """A user's own function of a whole batch of observations, with or without keys."""

    function: Callable

    def __call__(self, seen: Array, pasts: Sequence[Past | None], place: int) -> Array:
        return self.function(seen)


def apply(
    stages: Sequence[Stage], seen: Any, pasts: Sequence[Past | None]
) -> tuple[object, list[Array | None]]:
    """What the model takes, and the output of each stage that remembers."""
    outputs = []
    for place, stage in enumerate(stages):
        if stage.key is None:
            seen = output = stage(seen, pasts, place)
        else:
            output = stage(seen[stage.key], pasts, place)
            seen = {**seen, stage.key: output}
        outputs.append(output if stage.remembers else None)
    return seen, outputs


def later(pasts: Sequence[Past | None], actions: Array, outputs: list[Array | None]) -> list[Past]:
    """The pasts after a step."""
    columns = zip(*([None] * len(pasts) if x is None else x for x in outputs), strict=True)
    return [
        Past(past.steps + 1 if past else 1, action, kept)
        for past, action, kept in zip(pasts, actions.copy(), columns, strict=True)
    ]


def example(stages: Sequence[Stage], space: gym.Space) -> Examples:
    """One observation after the stages, by key: it shows the shapes and dtypes that come out.

    Raises:
        InputError: if the stages do not fit the space.
    """
    try:
        seen, _ = apply(
            stages, codec.observations(space, np.zeros((1, codec.width(space)))), [None]
        )
    except (ValueError, LookupError, AttributeError) as error:
        raise InputError(
            f"what the model trained under does not fit the observations {space}: {error}; "
            "pass the environment that it trained on"
        ) from None
    return {key: np.asarray(part[0]) for key, part in by_key(seen).items()}


def take(batch: Any, rows: object) -> Any:
    """Some rows of each array in a batch of observations or of masks."""
    if isinstance(batch, Mapping):
        return {key: take(part, rows) for key, part in batch.items()}
    if isinstance(batch, tuple):
        return tuple(take(part, rows) for part in batch)
    return None if batch is None else batch[rows]


def by_key(whole: object) -> dict:
    """The parts of a dict or a Dict space; anything else is one part, under None."""
    return dict(whole.items()) if isinstance(whole, Mapping) else {None: whole}


def normalizing(fields: Mapping) -> list[Stage]:
    """The stages of a ``VecNormalize``, or of Gymnasium's vector wrapper, from its attributes."""
    if not fields.get("norm_obs", True):
        return []
    limits = float(fields["epsilon"]), float(fields.get("clip_obs", np.inf))
    return [
        Normalize(np.array(moments.mean), np.array(moments.var), *limits, key=key)
        for key, moments in by_key(fields["obs_rms"]).items()
    ]


def stacking(
    frames: int, examples: Examples, space: gym.Space, scaling: Sequence[Stage]
) -> list[Stage]:
    """``VecFrameStack`` with its default axes, for these examples of ``space`` and their scaling.

    To Stable-Baselines3 an image has bytes from 0 to 255, and ``VecNormalize`` makes it no image.
    """
    stages, parts = list[Stage](), by_key(space)
    for key, seen in examples.items():
        box, dtype = parts[key], seen.dtype
        image = is_image(seen) and np.all(box.low == 0) and np.all(box.high == 255)
        if image and any(stage.key == key for stage in scaling):
            image, dtype = False, np.dtype(np.float32)
        axis = 1 if image and np.argmin(seen.shape) == 0 else -1
        stages.append(FrameStack(frames, axis, dtype, key=key))
    return stages


def is_image(observation: Array) -> bool:
    return observation.ndim == 3 and observation.dtype == np.uint8


def _outputs(pasts: Sequence[Past | None], place: int, blank: Array) -> Array:
    return np.array([past.outputs[place] if past else blank for past in pasts])
