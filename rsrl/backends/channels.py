"""What the wrappers do to an action on its way in and to an observation on its way out, compiled.

It is their own arithmetic, number for number. ``white`` is a step's normals, for all wrappers.
"""

from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.jit import Record, cached, inline

OBSERVATION_NOISE, DROPOUT, ACTION_NOISE, DELAY, PUSH = range(5)
LAYER = np.dtype(
    [
        ("kind", np.int64),
        ("draw", np.int64),  # its first column of the white noise
        ("memory", np.int64),  # and of an episode's memory
        ("force", np.int64),  # a push's first column among the actions
        ("steps", np.int64),  # that a push or a dropout lasts
        ("threshold", float),  # under which a draw starts one
        ("stuck", np.int64),
    ]
)


class Channels(NamedTuple):
    """The wrappers of a batch.

    Attributes:
        layers: from the inside out.
        sigmas: for each column of the white noise.
        low, high: the action's bounds. A plant takes ``inputs`` values: those, and then forces.
        single_actions, single_observations: whether these are in single precision.
        memory: a row for each episode. It holds the offsets of observation noise; the gains of
            action noise; for a dropout, each reading's shown value and then its steps left; for
            a delay, its length, the next place and the waiting actions; for a push, its steps left
            and its force.
        clean: each episode's last observation, before any wrapper.
    """

    layers: Array
    sigmas: Array
    low: Array
    high: Array
    inputs: int
    single_actions: bool
    single_observations: bool
    memory: Array
    clean: Array


@cached
def send_rows(parts: tuple, ids: Array, white: Array, actions: Array) -> None:
    channels = Channels(*parts)
    for k in range(len(ids)):
        send(channels, ids[k], white[k], actions[k])


@cached
def receive_rows(parts: tuple, ids: Array, white: Array, observations: Array, first: bool) -> None:
    channels = Channels(*parts)
    for k in range(len(ids)):
        receive(channels, ids[k], white[k], observations[k], first)


@inline
def send(channels: Channels, episode: int, white: Array, action: Array) -> None:
    """Turn a policy's action into the plant's, in place."""
    size = len(channels.low)
    for depth in range(len(channels.layers) - 1, -1, -1):
        layer = channels.layers[depth]
        memory, z = channels.memory[episode, layer.memory :], white[layer.draw :]
        sigma = channels.sigmas[layer.draw :]
        if layer.kind == ACTION_NOISE:
            for i in range(size):
                noisy = memory[i] * action[i] + sigma[i] * z[i]
                noisy = min(max(noisy, channels.low[i]), channels.high[i])
                action[i] = rounded(noisy, channels.single_actions)
        elif layer.kind == DELAY and memory[0]:
            waiting = memory[2 + int(memory[1]) * size :]
            for i in range(size):
                action[i], waiting[i] = waiting[i], action[i]
            memory[1] = (memory[1] + 1) % memory[0]
        elif layer.kind == PUSH:
            if z[0] < layer.threshold:
                memory[0], memory[1], memory[2] = layer.steps, sigma[1] * z[1], sigma[2] * z[2]
            for i in range(2):
                action[layer.force + i] = memory[1 + i] if memory[0] else 0.0
            memory[0] = max(memory[0] - 1, 0)


@inline
def receive(channels: Channels, episode: int, white: Array, seen: Array, first: bool) -> None:
    """Turn the plant's observation into the policy's, in place. The ``first`` is the reset's."""
    for i in range(channels.clean.shape[1]):
        channels.clean[episode, i] = seen[i]
    for depth in range(len(channels.layers)):
        layer = channels.layers[depth]
        memory, z = channels.memory[episode, layer.memory :], white[layer.draw :]
        if layer.kind == OBSERVATION_NOISE:
            for i in range(len(seen)):
                noisy = seen[i] + memory[i] + channels.sigmas[layer.draw + i] * z[i]
                seen[i] = rounded(noisy, channels.single_observations)
        elif layer.kind == DROPOUT:
            _drop(layer, memory, z, seen, first)


@inline
def rounded(value: float, single: bool) -> float:
    return np.float64(np.float32(value)) if single else value


@inline
def _drop(layer: Record, memory: Array, z: Array, seen: Array, first: bool) -> None:
    left = memory[len(seen) :]
    for i in range(len(seen)):
        if not first and not left[i] and z[i] < layer.threshold:
            left[i] = layer.steps
        if left[i]:
            seen[i], left[i] = memory[i], left[i] - 1
        if layer.stuck:
            memory[i] = seen[i]
