"""A residual's base in the graph: its stages, and then its network."""

from typing import Any

import numpy as np
import onnx
from gymnasium.spaces import Box, Space

from rsrl.core.checks import InputError
from rsrl.policies import sb3, stages, torch_modules
from rsrl.policies.export.builder import Builder, Slot, Value, concatenate
from rsrl.policies.export.embedding import Feed, embed
from rsrl.policies.external import ExternalPolicy
from rsrl.policies.loading.graph import Graph
from rsrl.policies.outputs import Outputs
from rsrl.policies.perceptron import Dense, Perceptron, within


def can_hold(base: ExternalPolicy) -> bool:
    """Whether it is a network, and not code that only Python can run."""
    return isinstance(base.model, sb3.Model | Graph) or base.is_module


def base_action(
    graph: Builder, base: ExternalPolicy, seen: Any, masks: Value | None, by_rows: bool
) -> Value:
    """The row of the base's action, from the observation in the form of its space."""
    if base.copied:
        raise InputError(
            f"cannot export the base {type(base.model).__name__}, as it keeps its memory in its "
            "own attributes; pass a function that calls it, and the graph will take base_action"
        )
    last_actions: list[Slot] = []
    for stage in base.stages:
        if stage.key is None:
            seen = _staged(graph, stage, seen, last_actions)
        else:
            seen = {**seen, stage.key: _staged(graph, stage, seen[stage.key], last_actions)}
    action = _network(base, seen, masks, by_rows)
    for slot in last_actions:
        slot.after = action
    return action


def standardised(values: Value, mean: Any, scale: Any) -> Value:
    """``(values - mean) / scale``, exact enough in float32 even where the mean dwarfs the scale."""
    rounded = np.asarray(mean, np.float32)
    return (values - rounded - (mean - rounded)) / scale


def best_choices(layout: Outputs, scores: Value) -> list[Value]:
    return [
        scores.take(range(x.scores.start, x.scores.stop)).argmax() + x.start for x in layout.choices
    ]


def _staged(graph: Builder, stage: stages.Stage, seen: Any, last_actions: list[Slot]) -> Value:
    match stage:
        case stages.Normalize(mean=mean, variance=variance, epsilon=epsilon, clip=clip):
            return _clipped(standardised(seen, mean, np.sqrt(variance + epsilon)), -clip, clip)
        case stages.ChannelsFirst():
            return seen.channels_first()
        case stages.Hide(features=features):
            return seen * ~np.isin(np.arange(seen.size), features)
        case stages.Join(keys=keys):
            return concatenate([seen[key] for key in keys])
        case stages.TimeFeature(horizon=horizon):
            steps = graph.remember(1)
            steps.after = steps.before + 1
            return concatenate([seen, 1 - steps.before / horizon])
        case stages.FrameStack(frames=frames, axis=axis, dtype=dtype):
            whole = dtype is not None and dtype.kind != "f"
            return _last(graph, seen.truncated() if whole else seen, frames, min(axis, 0))
        case stages.History(horizon=horizon, action_size=size):
            last_actions.append(action := graph.remember(size))
            return concatenate([_last(graph, seen, horizon), _last(graph, action.before, horizon)])
    raise InputError(
        "cannot export the base's normalisation, as it is a class of your own; use "
        "Stable-Baselines3's VecNormalize, or pass a function, and the graph will take base_action"
    )


def _last(graph: Builder, newest: Value, count: int, axis: int = 0) -> Value:
    """So many of the last values along an axis, oldest first and from zeros."""
    if count == 1:
        return newest
    shape, size = list(newest.shape), newest.shape[axis]
    shape[axis] *= count - 1
    older = graph.remember(*shape)
    stack = concatenate([older.before, newest], axis)
    older.after = stack.take(range(size, count * size), axis)
    return stack


def _network(base: ExternalPolicy, seen: Any, masks: Value | None, by_rows: bool) -> Value:
    model, space, network = base.model, base.action_space, base.rowwise
    if isinstance(network, Perceptron) and (layers := network.dense_layers()):
        return _action(space, _dense(layers, seen.flat()), network.squashed)
    if isinstance(model, Graph):
        squashed = model.squashed and isinstance(space, Box) and space.is_bounded()
        return _action(space, _graph_output(model, seen, masks, by_rows), squashed)
    from rsrl.policies.export import tracing  # it imports torch, which such a base has done

    if isinstance(model, sb3.Model):
        output = tracing.model_output(model, seen, masks, by_rows)
        return _action(space, output, model.network.squash_output)
    assert torch_modules.is_module(model)
    output = tracing.module_output(model, seen, base.observation_space, base.form, by_rows)
    return _action(space, output, None)


def _dense(layers: list[Dense], x: Any) -> Value:
    for layer in layers:
        x = _clipped(x @ layer.weights + layer.bias, *layer.bounds)
        x = np.tanh(x) if layer.tanh else x
    return x


def _clipped(x: Any, low: float, high: float) -> Value:
    x = np.maximum(x, low) if low > -np.inf else x
    return np.minimum(x, high) if high < np.inf else x


def _graph_output(model: Graph, seen: Any, masks: Value | None, by_rows: bool) -> Value:
    feeds, parts = [], stages.by_key(seen)
    for feed in model.feeds:
        value = parts[feed.key] if feed.one_hot is None else parts[feed.key].one_hot(feed.one_hot)
        value = value.channels_first() if feed.transposed else value
        feeds.append(Feed(feed.input.name, value, feed.shape, feed.copies))
        by_rows |= feed.input.shape[:1] != (None,) or feed.shape[0] != 1
    if model.mask and masks is not None:
        batch = (1,) * (len(model.mask.shape) > 1)
        feeds.append(Feed(model.mask.name, masks, batch + masks.shape, feeds[0].copies))
    (output,) = embed(onnx.load_from_string(model.content), feeds, [model.output], by_rows)
    return output.take(range(output.size // 2)) if model.halved else output


def _action(space: Space, output: Any, squashed: bool | None) -> Value:
    """From a network's output: real values within their bounds, or choices from any scores."""
    if isinstance(space, Box):
        return output if squashed is None else within(space, output, squashed)  # type: ignore[return-value]
    layout = Outputs(space)
    return output if output.size == layout.width else concatenate(best_choices(layout, output))
