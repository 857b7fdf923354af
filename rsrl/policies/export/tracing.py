"""Torch modules and Stable-Baselines3 networks, traced into the graph."""

import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np
import onnx
import torch

from rsrl.backends import codec
from rsrl.policies import sb3, torch_modules
from rsrl.policies.export.builder import OPSET, Value
from rsrl.policies.export.embedding import Feed, embed
from rsrl.policies.stages import by_key

Forward = Callable[..., Sequence[torch.Tensor]]


def module_output(
    module: torch.nn.Module,
    seen: Any,
    space: gym.Space,
    form: tuple[bool, Any],
    by_rows: bool,
) -> Value:
    """A module's action or scores. ``form`` is whether it takes a batch, and in which dtype."""
    values, (batched, dtype) = _leaves(seen), form

    def forward(*tensors: torch.Tensor) -> list[torch.Tensor]:
        parts = (
            x.to(dtype or torch_modules.input_dtype(module, np.dtype(leaf.dtype)))
            for x, leaf in zip(tensors, codec.leaves(space), strict=False)
        )
        return [torch_modules.action_among(module(codec.assemble(space, parts)), 1)]

    return _traced(module, forward, values, 1, batched, by_rows or not batched)[0]


def model_output(model: sb3.Model, seen: Any, masks: Value | None, by_rows: bool) -> Value:
    """A model's deterministic action, before it is clipped or rescaled to the bounds."""
    network: Any = model.network
    spaces, parts = by_key(model.observation_space), by_key(seen)
    # The library itself transposes an image that comes with its channels last.
    values = [x if (x := parts[k]).shape == spaces[k].shape else x.channels_first() for k in spaces]
    lstm, graph = getattr(network, "lstm_actor", None), values[0].builder
    slots = [graph.remember(lstm.num_layers, lstm.hidden_size) for _ in range(2)] if lstm else []

    def forward(*tensors: torch.Tensor) -> list[torch.Tensor]:
        keyed, others = dict(zip(spaces, tensors, strict=False)), tensors[len(spaces) :]
        observation = keyed.get(None, keyed)
        if not slots:
            return [network._predict(observation, True, *others)]
        states = tuple(x.transpose(0, 1).contiguous() for x in others)
        no_starts = torch.zeros_like(others[0][:, 0, 0])  # a new episode's memory is zero already
        action, states = network._predict(observation, states, no_starts, True)
        return [action, *(x.transpose(0, 1) for x in states)]

    values += [slot.before for slot in slots] if masks is None else [masks]
    action, *states = _traced(network, forward, values, 1 + len(slots), True, by_rows)
    for slot, state in zip(slots, states, strict=True):
        slot.after = state
    return action


def _leaves(seen: Any) -> list[Value]:
    if isinstance(seen, Value):
        return [seen]
    return [
        x for part in (seen.values() if isinstance(seen, Mapping) else seen) for x in _leaves(part)
    ]


class _Whole(torch.nn.Module):
    """A function and the module whose weights it uses, as the exporter wants them."""

    def __init__(self, module: torch.nn.Module, function: Forward) -> None:
        super().__init__()
        self.module, self._function = module, function

    def forward(self, *tensors: torch.Tensor) -> tuple[torch.Tensor, ...]:
        return tuple(self._function(*tensors))


def _traced(
    module: torch.nn.Module,
    forward: Forward,
    values: list[Value],
    results: int,
    batched: bool,
    by_rows: bool,
) -> list[Value]:
    feeds = [Feed(f"input_{i}", x, (1,) * batched + x.shape) for i, x in enumerate(values)]
    inputs, outputs = [feed.name for feed in feeds], [f"output_{i}" for i in range(results)]
    whole, content = _Whole(module, forward), io.BytesIO()
    device = next((x.device for x in whole.parameters()), None)
    modes = [(part, getattr(part, "training", False)) for part in whole.modules()]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of what a trace may miss, which the check will tell
            torch.onnx.export(
                whole.eval(),
                tuple(torch.zeros(feed.shape, device=device) for feed in feeds),
                content,
                input_names=inputs,
                output_names=outputs,
                dynamic_axes=None if by_rows else {x: {0: "batch"} for x in inputs + outputs},
                opset_version=OPSET,
                dynamo=False,  # the newer exporter needs a further package
            )
    finally:
        for part, training in modes:
            part.training = training
    model = onnx.load_from_string(content.getvalue())
    used = {x.name for x in model.graph.input}
    return embed(model, [feed for feed in feeds if feed.name in used], outputs, by_rows)
