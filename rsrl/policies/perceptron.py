"""The deterministic action of a plain torch or Stable-Baselines3 network, in NumPy.

A call of ``predict`` spends far longer on checks and tensors than on a small network's arithmetic.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, Space, flatdim

from rsrl.core.checks import Array

if TYPE_CHECKING:
    import torch
    from stable_baselines3.common.policies import BasePolicy

Layer = Callable[[Array], Array]


class Dense(NamedTuple):
    """``x @ weights + bias``, clipped to ``bounds``, and then perhaps through tanh."""

    weights: Array
    bias: Array
    bounds: tuple[float, float] = (-np.inf, np.inf)
    tanh: bool = False


@dataclass(frozen=True)
class Perceptron:
    """Layers, and then the best choice, or the action ``within`` its bounds."""

    layers: list[Layer]
    actions: Box | Discrete
    squashed: bool | None  # None leaves the action as it comes

    def __call__(self, observations: Array) -> Array:
        # Each row is a matrix of its own, so that its rounding does not depend on the batch.
        x = np.ascontiguousarray(observations, np.float32).reshape(len(observations), 1, -1)
        for layer in self.layers:
            x = layer(x)
        if isinstance(self.actions, Discrete):
            return x[:, 0].argmax(axis=1)
        return x[:, 0] if self.squashed is None else within(self.actions, x[:, 0], self.squashed)

    def dense_layers(self) -> list[Dense] | None:
        """The same network, if each layer is affine with at most one activation after it."""
        found: list[Dense] = []
        for layer in self.layers:
            function, values = getattr(layer, "func", layer), list(getattr(layer, "args", []))
            if function is _affine:
                found.append(Dense(values[0], np.broadcast_to(values[1], values[0].shape[1])))
            elif not found or found[-1].tanh or found[-1].bounds != (-np.inf, np.inf):
                return None
            elif function is np.tanh:
                found[-1] = found[-1]._replace(tanh=True)
            elif function in (_clip, np.maximum):
                low, high, *_ = *values, np.inf
                found[-1] = found[-1]._replace(bounds=(low, high))
            else:
                return None
        return found or None


def within(space: Box, outputs: Array, squashed: bool) -> Array:
    """Flat actions, stretched from (-1, 1) to the bounds if ``squashed``, or else clipped."""
    low, high = space.low.ravel(), space.high.ravel()
    if squashed:
        return low + 0.5 * (outputs + 1.0) * (high - low)
    return np.minimum(np.maximum(outputs, low), high)


def translate(network: "BasePolicy") -> Perceptron | None:
    """A network in NumPy, on the same memory; None if it has a part that is not known here."""
    import torch

    kind, seen, actions = type(network).__name__, network.observation_space, network.action_space
    vector = isinstance(seen, Box) and seen.low.dtype.kind == "f"
    extractors = {
        type(x).__name__
        for name, x in network.named_modules()
        if name.endswith("features_extractor")
    }
    if not (vector and isinstance(actions, Box | Discrete) and extractors == {"FlattenExtractor"}):
        return None
    if not untouched(network):
        return None
    tanh = [torch.nn.Tanh()] if network.squash_output else []
    if kind == "ActorCriticPolicy":
        modules = [network.mlp_extractor.policy_net, network.action_net, *tanh]
    elif kind in ("SACPolicy", "TQCPolicy"):
        modules = [network.actor.latent_pi, network.actor.mu, *tanh]
    elif kind == "TD3Policy":
        modules = [network.actor.mu]
    elif kind == "DQNPolicy":
        modules = [network.q_net.q_net]
    elif kind == "QRDQNPolicy":
        modules = [network.quantile_net.quantile_net]
    elif kind in ("ARSPolicy", "ARSLinearPolicy"):
        modules = [network.action_net]
    else:
        return None
    if (layers := _layers(modules)) is None:
        return None
    if kind == "QRDQNPolicy":
        layers.append(partial(_mean_of_quantiles, network.n_quantiles))
    return Perceptron(layers, actions, network.squash_output)


def of_module(module: "torch.nn.Module", seen: Space, actions: Space) -> Perceptron | None:
    """A stack of plain layers in NumPy; None if it is anything else, or does not fit the spaces."""
    vector = isinstance(seen, Box) and seen.low.dtype.kind == "f" and seen.low.ndim == 1
    if not vector or not isinstance(actions, Box | Discrete) or vars(actions).get("start"):
        return None
    if not (hasattr(module, "modules") and untouched(module) and (layers := _layers([module]))):
        return None
    sizes = [x.weight.shape for x in module.modules() if hasattr(x, "weight")]
    fits = sizes and (sizes[0][1], sizes[-1][0]) == (flatdim(seen), flatdim(actions))
    return Perceptron(layers, actions, None) if fits else None


def _layers(modules: "Iterable[torch.nn.Module]") -> list[Layer] | None:
    from torch import nn

    layers: list[Layer] = []
    for module in modules:
        if layer := _layer(module):
            layers.append(layer)
        elif type(module) is nn.Sequential and (inner := _layers(module)) is not None:
            layers += inner
        else:
            return None
    return layers


def untouched(network: "torch.nn.Module") -> bool:
    """Whether it is all the libraries' own code, with finite single weights on the CPU."""
    return all(
        type(part).__module__.startswith(("torch.", "stable_baselines3.", "sb3_contrib."))
        and not hasattr(part, "_c")  # TorchScript
        and not (part._forward_hooks or part._forward_pre_hooks)
        and not any(callable(getattr(type(part), name, None)) for name in vars(part))
        for part in network.modules()
    ) and all(
        x.is_cpu and str(x.dtype) == "torch.float32" and x.isfinite().all()
        for x in network.parameters()
    )


def _layer(module: "torch.nn.Module") -> Layer | None:
    from torch import nn

    if type(module) is nn.Linear:
        bias = np.zeros(1, np.float32) if module.bias is None else module.bias.detach().numpy()
        return partial(_affine, module.weight.detach().numpy().T, bias)
    if type(module) is nn.Hardtanh:
        return partial(_clip, module.min_val, module.max_val)
    if type(module) is nn.ReLU:
        return partial(np.maximum, np.float32(0))
    return np.tanh if type(module) is nn.Tanh else None


def _affine(weights: Array, bias: Array, x: Array) -> Array:
    return x @ weights + bias


def _clip(low: float, high: float, x: Array) -> Array:
    return np.minimum(np.maximum(x, low), high)


def _mean_of_quantiles(count: int, x: Array) -> Array:
    return x.reshape(len(x), count, -1).mean(axis=1, keepdims=True)
