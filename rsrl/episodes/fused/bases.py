"""The frozen network under a residual, as compiled code runs it for one episode.

It adds in another order than NumPy does, so its actions differ in the last bits. That is why only
training uses it: a recorded episode must replay as it did.
"""

import math
from typing import NamedTuple

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.jit import arithmetic, inline
from rsrl.policies.perceptron import Dense
from rsrl.policies.stages import Normalize

TOGETHER = 4  # inputs that are added in one pass over a layer's outputs
SATURATED = 9.0  # beyond it, tanh is 1 in single precision


class Base(NamedTuple):
    """A normalisation, dense layers, and the range that the last one's outputs are put into."""

    mean: Array
    deviation: Array
    clip: float
    sizes: Array  # of the input, and of each layer
    weights: Array  # for each layer in turn, a row for each input and then the biases
    bounds: Array  # (layers, 2): what its outputs are clipped to
    tanh: Array  # whether they then go through tanh
    squashed: bool  # the outputs are stretched from (-1, 1) to the actions' bounds
    clipped: bool  # or else are clipped to them

    @classmethod
    def of(cls, normalize: Normalize | None, layers: list[Dense], squashed: bool | None) -> "Base":
        inputs = len(layers[0].weights)
        scaling = normalize or Normalize(np.zeros(inputs), np.ones(inputs), 0.0, math.inf)
        return cls(
            scaling.mean.astype(float),
            np.sqrt(scaling.variance.astype(float) + scaling.epsilon),
            float(scaling.clip),
            np.array([inputs, *(len(layer.bias) for layer in layers)]),
            np.concatenate([np.vstack([x.weights, x.bias]).ravel() for x in layers]),
            np.array([layer.bounds for layer in layers], np.float32),
            np.array([layer.tanh for layer in layers]),
            squashed is True,
            squashed is False,
        )


@inline
def act(base: Base, low: Array, high: Array, seen: Array, room: Array, used: Array) -> None:
    """Write the action at the start of ``room``.

    That has two rows and ``used`` one, each longer than the widest layer by ``TOGETHER``.
    """
    for i in range(len(seen)):
        room[0, i] = min(max((seen[i] - base.mean[i]) / base.deviation[i], -base.clip), base.clip)
    first = 0
    for layer in range(len(base.tanh)):
        count, width = base.sizes[layer], base.sizes[layer + 1]
        outputs = room[(layer + 1) % 2, :width]
        _affine(base.weights[first:], room[layer % 2], count, used, outputs)
        _activate(outputs, base.bounds[layer, 0], base.bounds[layer, 1], base.tanh[layer])
        first += (count + 1) * width
    for i in range(len(low)):
        output = room[len(base.tanh) % 2, i]
        if base.squashed:
            output = low[i] + 0.5 * (output + 1) * (high[i] - low[i])
        elif base.clipped:
            output = min(max(output, low[i]), high[i])
        room[0, i] = output


@arithmetic
def _affine(weights: Array, inputs: Array, count: int, used: Array, outputs: Array) -> None:
    """It skips the inputs that are zero, as most are after a ReLU."""
    width, found = len(outputs), 0
    for i in range(count):
        used[found] = i
        found += inputs[i] != 0
    inputs[count] = 0  # which pads the last pass
    for i in range(TOGETHER):
        used[found + i] = count
    biases = weights[count * width :]
    for j in range(width):
        outputs[j] = biases[j]
    for k in range(0, found, TOGETHER):
        a, b, c, d = used[k], used[k + 1], used[k + 2], used[k + 3]
        xa, xb, xc, xd = inputs[a], inputs[b], inputs[c], inputs[d]
        wa, wb = weights[a * width :], weights[b * width :]
        wc, wd = weights[c * width :], weights[d * width :]
        for j in range(width):
            outputs[j] += xa * wa[j] + xb * wb[j] + xc * wc[j] + xd * wd[j]


@arithmetic
def _activate(values: Array, low: float, high: float, tanh: bool) -> None:
    for j in range(len(values)):
        values[j] = min(max(values[j], low), high)
    if tanh:
        for j in range(len(values)):
            values[j] = _tanh(values[j])


@arithmetic
def _tanh(x: float) -> float:
    """To single precision, without a call, so that a loop over it is vectorised.

    It is a Padé approximant at an eighth of ``x``, and then three doublings of the argument.
    """
    x = min(max(x, -SATURATED), SATURATED) / 8
    square = x * x
    t = x * (945 + square * (105 + square)) / (945 + square * (420 + 15 * square))
    for _ in range(3):
        t = 2 * t / (1 + t * t)
    return t
