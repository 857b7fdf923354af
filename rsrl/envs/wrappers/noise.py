"""Gymnasium wrappers that add observation and action noise."""

from collections.abc import Mapping
from typing import Any, Protocol, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Space
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, Info, InputError, check_choice
from rsrl.draws.streams import ACTION, OBSERVATION, stream_rng
from rsrl.envs.scenario import draw_scenario, layers, split_scenario, without_parts
from rsrl.envs.wrappers.switches import Disturbance, Switch

Scale = ArrayLike | Mapping[str, "Scale"]
Observation = Any  # whatever the environment's space holds
Transition = tuple[Observation, SupportsFloat, bool, bool, Info]


class Normals(Protocol):
    """As much of a generator as white noise needs."""

    def standard_normal(self, size: int, /) -> Array: ...


class Noise(Disturbance):
    """White noise of size ``sigma``, and an effect of size ``held`` that lasts the episode.

    It has a stream of its own, so it leaves the environment's draws as they are.
    """

    tape: Normals | None = None  # if set, its white noise comes from here
    last: Array | None = None  # on a tape, the latest values before the noise

    def __init__(self, env: gym.Env, kind: int, part: str, sigma: Array, held: Array) -> None:
        super().__init__(env)
        beneath = sum(isinstance(layer, Noise) and layer.stream[0] == kind for layer in layers(env))
        self.stream: tuple[int, int] = (kind, beneath)
        self.source = f"{type(self).__name__} {beneath + 1}"  # its name on a tape
        self.sigma, self.held = sigma, held
        name = f"{part}_{beneath + 1}" if beneath else part
        self.scenario = {name: len(held)} if held.any() else {}
        self._rng = stream_rng(None, self.stream)
        self._z = np.zeros(len(held))

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        result = self.env.reset(seed=seed, options=without_parts(options, self.scenario))
        if seed is not None:
            self.reseed(seed)
        for z in draw_scenario(self.scenario, options, self._rng).values():
            self._z = z
        return result

    def reseed(self, seed: int) -> None:
        self._rng = stream_rng(seed, self.stream)

    def name_draw(self, i: int) -> str:
        """What one of a step's normals is, for a reader."""
        raise NotImplementedError

    def _switches(self, **attributes: str) -> list[Switch]:
        """A switch for each argument of the wrapper, given the attribute that holds it."""
        return [
            Switch(f"the {argument} of {type(self).__name__}", {name: 0 * vars(self)[name]})
            for argument, name in attributes.items()
            if vars(self)[name].any()
        ]

    def _white(self) -> Array:
        """Fresh standard normals, one for each of ``sigma``."""
        return (self.tape or self._rng).standard_normal(len(self.sigma))


class ObservationNoise(Noise, gym.utils.RecordConstructorArgs):
    """The agent sees ``observation + offset + sigma * N(0, 1)``.

    Args:
        env: its observations are a float ``Box``, or a ``Dict`` whose float boxes get the noise.
        sigma: the white noise's standard deviation: one number, one per dimension, or for a
            ``Dict`` a mapping from keys to either.
        bias: in the same forms, the standard deviation of an offset held for the episode.

    The space is unbounded wherever there is noise.
    """

    def __init__(self, env: gym.Env, sigma: Scale = 0.0, bias: Scale = 0.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, sigma=sigma, bias=bias)
        space = env.observation_space
        self._boxes = _float_boxes(space)
        if not self._boxes:
            raise InputError(
                f"ObservationNoise needs a float Box, or a Dict that holds one, but got {space}; "
                "convert the observations to floats first"
            )
        self._sizes = {path: box.low.size for path, box in self._boxes.items()}
        sigmas, biases = _scales("sigma", sigma, space), _scales("bias", bias, space)
        super().__init__(env, OBSERVATION, "observation_bias", sigmas, biases)
        noisy = split_scenario(self._sizes, sigmas + biases > 0)
        self.observation_space = _unbounded(space, noisy)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observation, Info]:
        observation, info = super().reset(seed=seed, options=options)
        return self._observe(observation), info

    def step(self, action: ArrayLike) -> Transition:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._observe(observation), reward, terminated, truncated, info

    def name_draw(self, i: int) -> str:
        return f"the noise on observation {i}"

    def switches(self) -> list[Switch]:
        return self._switches(sigma="sigma", bias="held")

    def perturb(self, values: Array, z: Array, white: Array) -> Array:
        """The noisy values, for one episode or a row for each."""
        return values + self.held * z + self.sigma * white

    def _noisy(self, values: Array) -> Array:
        if self.tape:
            self.last = values
        return self.perturb(values, self._z, self._white())

    def _observe(self, observation: Observation) -> Observation:
        if box := self._boxes.get(()):
            return self._noisy(np.ravel(observation)).reshape(box.shape).astype(box.dtype)
        clean = np.concatenate([np.ravel(_at(observation, path)) for path in self._boxes])
        for path, values in split_scenario(self._sizes, self._noisy(clean)).items():
            box = self._boxes[path]
            observation = _with(observation, path, values.reshape(box.shape).astype(box.dtype))
        return observation


class ActionNoise(Noise, gym.utils.RecordConstructorArgs):
    """The environment gets ``clip(exp(gain * z) * action + sigma * N(0, 1))``.

    Args:
        env: its actions are a float ``Box``.
        sigma: the white noise's standard deviation: one number, or one per dimension.
        gain: in the same forms, the standard deviation of each actuator's log gain, which is
            held for the episode.
    """

    def __init__(self, env: gym.Env, sigma: ArrayLike = 0.0, gain: ArrayLike = 0.0) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, sigma=sigma, gain=gain)
        space = env.action_space
        boxes = _float_boxes(space)
        if () not in boxes:
            raise InputError(
                f"ActionNoise needs a float Box of actions, but got {space}; leave it off"
            )
        self._box = boxes[()]
        self._low, self._high = self._box.low.ravel(), self._box.high.ravel()
        sigmas, gains = _scales("sigma", sigma, space), _scales("gain", gain, space)
        super().__init__(env, ACTION, "action_gain", sigmas, gains)

    def step(self, action: ArrayLike) -> Transition:
        if np.size(action) != len(self.sigma):
            raise InputError(f"the action has shape {np.shape(action)}; pass {self._box.shape}")
        noisy = self.perturb(np.ravel(action), self._z, self._white())
        return self.env.step(noisy.reshape(self._box.shape))

    def perturb(self, values: Array, z: Array, white: Array) -> Array:
        """The noisy values, for one episode or a row for each."""
        noisy = np.exp(self.held * z) * values + self.sigma * white
        return np.minimum(np.maximum(noisy, self._low), self._high).astype(self._box.dtype)

    def name_draw(self, i: int) -> str:
        return f"the noise on action {i}"

    def switches(self) -> list[Switch]:
        return self._switches(sigma="sigma", gain="held")


def noise_layers(env: gym.Env) -> list[Noise]:
    """The noise wrappers in the order of their columns on a tape: from the inside out."""
    return [layer for layer in layers(env) if isinstance(layer, Noise)][::-1]


def noise_sizes(env: gym.Env) -> dict[str, int]:
    """How many columns each of them has, by its name on a tape."""
    return {layer.source: len(layer.sigma) for layer in noise_layers(env)}


Path = tuple[str, ...]


def _float_boxes(space: Space, path: Path = ()) -> dict[Path, Box]:
    if isinstance(space, Dict):
        found = (_float_boxes(part, (*path, key)) for key, part in space.spaces.items())
        return {where: box for boxes in found for where, box in boxes.items()}
    return {path: space} if isinstance(space, Box) and space.low.dtype.kind == "f" else {}


def _scales(name: str, scale: Scale, space: Space) -> Array:
    """One standard deviation for each float in the space."""
    if isinstance(space, Dict):
        parts = {key: part for key, part in space.spaces.items() if _float_boxes(part)}
        if not isinstance(scale, Mapping):
            if np.ndim(scale):
                raise InputError(f"{name} for a Dict is one number or a mapping, got {scale!r}")
            scale = dict.fromkeys(parts, scale)
        for key in scale:
            check_choice(f"key of float observations in {name}:", key, parts)
        return np.concatenate([_scales(name, scale.get(key, 0), parts[key]) for key in parts])
    array = np.asarray(scale)
    if array.dtype.kind not in "iuf" or not np.all(np.isfinite(array) & (array >= 0)):
        raise InputError(f"{name} is a standard deviation: finite and at least 0, got {scale!r}")
    if array.shape not in ((), space.shape):
        raise InputError(f"{name} has shape {array.shape}; pass one number or shape {space.shape}")
    return np.broadcast_to(array, space.shape or ()).astype(float).ravel()


def _unbounded(space: Space, noisy: Mapping[Path, Array], path: Path = ()) -> Space:
    if isinstance(space, Dict):
        return Dict([(k, _unbounded(part, noisy, (*path, k))) for k, part in space.spaces.items()])
    if not isinstance(space, Box) or path not in noisy:
        return space
    where = noisy[path].reshape(space.shape)
    low, high = np.where(where, -np.inf, space.low), np.where(where, np.inf, space.high)
    return Box(low, high, space.shape, space.low.dtype.type)


def _at(tree: Observation, path: Path) -> Observation:
    return _at(tree[path[0]], path[1:]) if path else tree


def _with(tree: Observation, path: Path, value: Array) -> Observation:
    """A copy of nested mappings with one leaf replaced."""
    return {**tree, path[0]: _with(tree[path[0]], path[1:], value)} if path else value
