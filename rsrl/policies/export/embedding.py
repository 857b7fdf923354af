"""Another tool's ONNX model, as a part of our graph."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import onnx
from onnx import compose, helper, version_converter

from rsrl.policies.export.builder import FLOAT, OPSET, Builder, Shape, Value
from rsrl.policies.loading.graph import open_session

OLDEST_OPSET = 13  # in which our own nodes mean the same
PREFIX = "base/"


class Feed(NamedTuple):
    """One of the model's inputs.

    Attributes:
        shape: that of one observation's value, as the model takes it, with any batch of one.
        copies: how often it is repeated, to fill a batch of a fixed size.
    """

    name: str
    value: Value
    shape: Shape
    copies: int = 1


def embed(
    model: onnx.ModelProto, feeds: Sequence[Feed], outputs: Sequence[str], by_rows: bool
) -> list[Value]:
    """These outputs of the model, each as a row. ``by_rows`` runs it on one row after another."""
    graph, sizes = feeds[0].value.builder, _output_sizes(model, feeds, outputs)
    if next(x.version for x in model.opset_import if x.domain in ("", "ai.onnx")) < OLDEST_OPSET:
        model = version_converter.convert_version(model, OPSET)
    graph.foreign = model = compose.add_prefix(model, PREFIX, rename_functions=False)
    graph.constants += model.graph.initializer
    if by_rows:
        return _scanned(graph, model, feeds, outputs, sizes)
    for feed in feeds:
        _connect(graph, model, feed, feed.value.reshape(*feed.shape[1:]).name)
    graph.nodes += model.graph.node
    floats = (graph.node("Cast", [PREFIX + name], to=FLOAT) for name in outputs)
    return [
        graph.value("Reshape", [name, graph.integers(-1, size)], (size,))
        for name, size in zip(floats, sizes, strict=True)
    ]


def _scanned(
    graph: Builder,
    model: onnx.ModelProto,
    feeds: Sequence[Feed],
    outputs: Sequence[str],
    sizes: list[int],
) -> list[Value]:
    """The model as the body of a loop over the batch."""
    outer, graph.nodes = graph.nodes, []
    rows = [
        helper.make_tensor_value_info(graph.new_name("row"), FLOAT, x.value.shape) for x in feeds
    ]
    for feed, row in zip(feeds, rows, strict=True):
        name = graph.node("Reshape", [row.name, graph.integers(*feed.shape)])
        if feed.copies > 1:
            name = graph.node("Concat", [name] * feed.copies, axis=0)
        _connect(graph, model, feed, name)
    graph.nodes += model.graph.node
    results = []
    for name, size in zip(outputs, sizes, strict=True):
        floats = graph.node("Cast", [PREFIX + name], to=FLOAT)
        copies = graph.node("Reshape", [floats, graph.integers(-1, size)])
        first = graph.node("Gather", [copies, graph.constant(0, np.int64)])
        results.append(helper.make_tensor_value_info(first, FLOAT, [size]))
    body, graph.nodes = helper.make_graph(graph.nodes, "base", rows, results), outer
    values = [Value(graph, graph.new_name("Scan"), (size,)) for size in sizes]
    names = [x.value.name for x in feeds], [x.name for x in values]
    graph.nodes.append(helper.make_node("Scan", *names, body=body, num_scan_inputs=len(feeds)))
    return values


def _connect(graph: Builder, model: onnx.ModelProto, feed: Feed, source: str) -> None:
    name = PREFIX + feed.name
    graph.node("Cast", [source], name, to=_element_type(model, name))


def _element_type(model: onnx.ModelProto, name: str) -> int:
    return next(x.type.tensor_type.elem_type for x in model.graph.input if x.name == name)


def _output_sizes(
    model: onnx.ModelProto, feeds: Sequence[Feed], outputs: Sequence[str]
) -> list[int]:
    """For one observation. A model need not declare them, so it is run."""
    given = {}
    for name, _, shape, copies in feeds:
        dtype = helper.tensor_dtype_to_np_dtype(_element_type(model, name))
        given[name] = np.zeros((copies, *shape[1:]) if copies > 1 else shape, dtype)
    results = open_session(model.SerializeToString()).run(list(outputs), given)
    return [values.size // feeds[0].copies for values in results]
