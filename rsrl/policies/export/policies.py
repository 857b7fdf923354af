"""rsrl's own policies in the graph, with or without a base."""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto

from rsrl.core.checks import Array
from rsrl.policies.base import Policy
from rsrl.policies.export import bases, ports
from rsrl.policies.export.builder import Builder, Value, concatenate
from rsrl.policies.insulin import Controller
from rsrl.policies.networks import HIDDEN, Linear, Neural
from rsrl.policies.outputs import Outputs
from rsrl.policies.residual import GAIN_UNIT, HEAD_START, Residual

FORBIDDEN = 1e30  # what a mask takes from a choice's score


def build(policy: Policy | Residual, parameters: Array, by_rows: bool) -> onnx.ModelProto:
    """The whole graph. With ``by_rows``, a base's network runs on one row after another."""
    graph, own = Builder(), policy.network if isinstance(policy, Residual) else policy
    inputs = ports.observation_inputs(graph, own.observation_space)
    ports.action_outputs(
        graph, own.action_space, _action(graph, policy, parameters, inputs, by_rows)
    )
    return graph.finish()


def _action(
    graph: Builder, policy: Policy | Residual, parameters: Array, inputs: list[Value], by_rows: bool
) -> Value:
    if isinstance(policy, Residual):
        return _corrected(graph, policy, parameters, inputs, by_rows)
    row = ports.as_row(policy.observation_space, inputs)
    command: Any
    if isinstance(policy, Controller):
        settings = np.array(list(policy.readable(parameters).values()))
        columns: Any = [row.take([i]) for i in range(row.size)]
        command = policy.hourly_rate(settings, columns) / 60
    else:
        assert isinstance(policy, Linear)
        command = policy.centre + _change(policy, parameters, row)
    layout, real = policy.layout, None
    if layout.real:
        low, high = layout.low[layout.real], layout.high[layout.real]
        real = np.minimum(np.maximum(command.take(layout.real), low), high)
    return _row(layout, real, command)


def _corrected(
    graph: Builder, policy: Residual, parameters: Array, inputs: list[Value], by_rows: bool
) -> Value:
    """As ``Residual.corrected``."""
    network, layout, masks = policy.network, policy.network.layout, None
    space = network.observation_space
    if policy.base.masked:
        masks = graph.input(ports.MASKS, (network.outputs,), TensorProto.BOOL)
    base: Any
    if inner := policy.base.agent:
        base = _action(graph, *inner, inputs, by_rows)
    elif bases.can_hold(policy.base):
        base = bases.base_action(graph, policy.base, ports.as_given(space, inputs), masks, by_rows)
    else:
        base = ports.base_action_input(graph, network.action_space)
    own, gains = np.split(parameters, [len(parameters) - len(layout.real)])
    scores = change = _change(network, own, ports.as_row(space, inputs))
    for column, places, start in layout.choices:
        values = np.full(network.outputs, np.nan)
        values[places] = start + np.arange(places.stop - places.start)
        scores = scores + HEAD_START * base.take(column).one_hot(values)
    if masks is not None:
        scores = scores - FORBIDDEN * (1 - masks)
    real = None
    if outputs := layout.real:
        base = base.take(layout.columns)
        moved = base + change.take(outputs) + GAIN_UNIT * gains * (base - network.centre[outputs])
        low, high = np.minimum(network.low[outputs], base), np.maximum(network.high[outputs], base)
        real = np.minimum(np.maximum(moved, low), high)
    return _row(layout, real, scores)


def _change(network: Linear, parameters: Array, row: Value) -> Any:
    """As ``Linear.change``, without a Gaussian policy's noise."""
    features = bases.standardised(row, network.moments.mean, network.moments.scale)
    if isinstance(network, Neural):
        hidden = np.tanh(_affine(parameters, features, HIDDEN))
        parameters = parameters[HIDDEN * (features.size + 1) :]
        features = concatenate([features, hidden])
    return network.reach * _affine(parameters, features, network.outputs)


def _affine(parameters: Array, inputs: Value, outputs: int) -> Any:
    """The layer that the first parameters make."""
    matrix = parameters[: outputs * (inputs.size + 1)].reshape(outputs, -1)
    return inputs @ matrix[:, :-1].T + matrix[:, -1]


def _row(layout: Outputs, real: Any, scores: Value) -> Value:
    """An action's row, from its real values and the scores of its choices."""
    parts = ([] if real is None else [real]) + bases.best_choices(layout, scores)
    columns = layout.columns + [choice.column for choice in layout.choices]
    row = concatenate(parts)
    return row if columns == sorted(columns) else row.take(np.argsort(columns).tolist())
