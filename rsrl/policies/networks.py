"""Policies for any environment, as functions of the normalised observation."""

from collections.abc import Mapping

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array
from rsrl.policies.base import Policy
from rsrl.policies.moments import Moments

HIDDEN = 16  # units of the neural policy
UNBOUNDED = 1e30  # a larger bound stands for none, as float32's largest number does in many tasks
FIRST_DEVIATION = 0.1  # of the Gaussian policy, in half ranges: it explores, and seldom clips


class Linear(Policy):
    """``W x + b``, where -1 and 1 are the action's bounds. It starts at zero."""

    moments: Moments

    def __init__(
        self, observations: gym.Space, actions: gym.Space, constants: Mapping[str, float]
    ) -> None:
        super().__init__(observations, actions, constants)
        self.inputs, self.outputs = gym.spaces.flatdim(observations), len(self.low)
        self.moments = Moments.start(self.inputs)
        bounded = np.maximum(np.abs(self.low), np.abs(self.high)) < UNBOUNDED
        low, high = np.where(bounded, self.low, -1.0), np.where(bounded, self.high, 1.0)
        self.centre, self.reach = (high + low) / 2, (high - low) / 2

    def domain(self) -> tuple[Array, Array, Array]:
        first = self.first_parameters()
        return first, np.full(len(first), -np.inf), np.full(len(first), np.inf)

    def command(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        return self.centre + self.change(parameters, observations, noise)

    def change(self, parameters: Array, observations: Array, noise: Array | None) -> Array:
        """The output in the action's unit: what it adds to the centre, or to a base's action."""
        features = (observations - self.moments.mean) / self.moments.scale
        return self.reach * self.output(parameters, features, noise)

    def output_bounds(self) -> tuple[Array, Array]:
        """The outputs beyond which the action is clipped."""
        reach = np.where(self.reach, self.reach, np.inf)  # a fixed action has no unit
        with np.errstate(over="ignore"):
            return (self.low - self.centre) / reach, (self.high - self.centre) / reach

    def last_layer(self, parameters: Array, observations: Array) -> tuple[slice, Array]:
        """Its place in one vector of parameters, and its inputs, with a 1 for the bias."""
        features = (observations - self.moments.mean) / self.moments.scale
        inputs = np.column_stack([features, np.ones(len(features))])
        return slice(self.outputs * (self.inputs + 1)), inputs

    def first_parameters(self) -> Array:
        return np.zeros(self.outputs * (self.inputs + 1))

    def output(self, parameters: Array, features: Array, noise: Array | None) -> Array:
        return _affine(parameters, features)


class Gaussian(Linear):
    """``W x + b + 0.1 exp(v / 2) z``, with ``z`` standard normal and ``v`` learnt from 0.

    The policy of "Extreme Risk Measures: Estimation and Optimization via Stochastic Approximation".
    """

    stochastic = True

    def first_parameters(self) -> Array:
        return np.append(super().first_parameters(), np.zeros(self.outputs))

    def output(self, parameters: Array, features: Array, noise: Array | None) -> Array:
        mean = _affine(parameters[:, : -self.outputs], features)
        if noise is None:
            return mean
        return mean + FIRST_DEVIATION * np.exp(parameters[:, -self.outputs :] / 2) * noise


class Neural(Linear):
    """``W [x, tanh(U x + c)] + b``: linear, plus one hidden layer. Its output starts at zero."""

    def first_parameters(self) -> Array:
        # The same for every seed: the hidden units only need to differ from each other.
        hidden = np.random.default_rng(0).standard_normal(HIDDEN * (self.inputs + 1))
        last = np.zeros(self.outputs * (self.inputs + HIDDEN + 1))
        return np.append(hidden / np.sqrt(self.inputs), last)

    def last_layer(self, parameters: Array, observations: Array) -> tuple[slice, Array]:
        split, (_, inputs) = (
            HIDDEN * (self.inputs + 1),
            super().last_layer(parameters, observations),
        )
        hidden = np.tanh(inputs @ parameters[:split].reshape(HIDDEN, -1).T)
        return slice(split, None), np.hstack([inputs[:, :-1], hidden, inputs[:, -1:]])

    def output(self, parameters: Array, features: Array, noise: Array | None) -> Array:
        split = HIDDEN * (self.inputs + 1)
        hidden = np.tanh(_affine(parameters[:, :split], features))
        return _affine(parameters[:, split:], np.concatenate([features, hidden], axis=1))


def _affine(parameters: Array, inputs: Array) -> Array:
    """Each row's own layer: for each output, a weight per input and then a bias."""
    matrix = parameters.reshape(len(inputs), -1, inputs.shape[1] + 1)
    return np.einsum("nof,nf->no", matrix[:, :, :-1], inputs) + matrix[:, :, -1]
