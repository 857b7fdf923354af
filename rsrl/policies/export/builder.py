"""Builds an ONNX graph from ordinary arithmetic, so that a policy's own formulas can write it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.metadata import version
from itertools import count
from typing import Any

import numpy as np
import onnx
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import TensorProto, helper, numpy_helper

from rsrl.core.checks import Array, Info

OPSET, IR_VERSION = 17, 8  # which runtimes have read since 2022
FLOAT, INT = TensorProto.FLOAT, TensorProto.INT64
MEMORY, NEXT_MEMORY = "memory", "next_memory"
Shape = tuple[int, ...]
_ARITHMETIC = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.bitwise_and: "Mul",
    np.divide: "Div",
    np.minimum: "Min",
    np.maximum: "Max",
    np.tanh: "Tanh",
}
_COMPARISONS = {np.greater: "Greater", np.equal: "Equal"}


class Value(NDArrayOperatorsMixin):
    """A float32 tensor of the graph. Its ``shape`` and axes leave out the batch, which comes first.

    It takes NumPy's operators with other values and with arrays. A comparison gives 0 or 1.
    """

    def __init__(self, builder: "Builder", name: str, shape: Shape) -> None:
        self.builder, self.name, self.shape = builder, name, tuple(map(int, shape))

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any) -> "Value":
        graph = self.builder
        names = [x.name if isinstance(x, Value) else graph.constant(x) for x in operands]
        if ufunc is np.matmul:
            return graph.value("MatMul", names, operands[1].shape[1:])
        shape = np.broadcast_shapes(*(getattr(x, "shape", ()) for x in operands))
        if ufunc in _COMPARISONS:
            return graph.value("Cast", [graph.node(_COMPARISONS[ufunc], names)], shape, to=FLOAT)
        return graph.value(_ARITHMETIC[ufunc], names, shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshape(self, *shape: int) -> "Value":
        if shape == self.shape:
            return self
        return self.builder.value("Reshape", [self.name, self.builder.integers(-1, *shape)], shape)

    def flat(self) -> "Value":
        return self.reshape(self.size)

    def take(self, indices: Sequence[int] | int, axis: int = 0) -> "Value":
        shape = np.empty(self.shape, bool).take(indices, axis).shape
        inputs = [self.name, self.builder.constant(indices, np.int64)]
        return self.builder.value("Gather", inputs, shape, axis=axis % len(self.shape) + 1)

    def channels_first(self) -> "Value":
        height, width, channels = self.shape
        shape = channels, height, width
        return self.builder.value("Transpose", [self.name], shape, perm=[0, 3, 1, 2])

    def truncated(self) -> "Value":
        """Without its fraction, as an array of integers would hold it."""
        whole = self.builder.node("Cast", [self.name], to=INT)
        return self.builder.value("Cast", [whole], self.shape, to=FLOAT)

    def argmax(self) -> "Value":
        """Of a row, as a row of one."""
        best = self.builder.node("ArgMax", [self.name], axis=1)
        return self.builder.value("Cast", [best], (1,), to=FLOAT)

    def one_hot(self, choices: Array) -> "Value":
        """Of a single value."""
        return self.reshape(1) == choices


def concatenate(values: Sequence[Value], axis: int = 0) -> Value:
    if len(values) == 1:
        return values[0]
    shape = np.concatenate([np.empty(x.shape, bool) for x in values], axis).shape
    names = [x.name for x in values]
    return values[0].builder.value("Concat", names, shape, axis=axis % len(shape) + 1)


@dataclass
class Slot:
    """A part of the graph's memory: what it held before this step, and what it is to hold next."""

    before: Value
    after: Value | None = None


class Builder:
    """A graph in the making.

    Attributes:
        foreign: another tool's model whose nodes it has taken in, and whose versions it keeps.
    """

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []
        self.foreign: onnx.ModelProto | None = None
        self._inputs: dict[str, onnx.ValueInfoProto] = {}
        self._outputs: list[onnx.ValueInfoProto] = []
        self._slots: list[Slot] = []
        self._numbers = count()

    def new_name(self, kind: str) -> str:
        return f"rsrl/{kind}_{next(self._numbers)}"

    def node(self, kind: str, inputs: Sequence[str], output: str = "", **attributes: Any) -> str:
        output = output or self.new_name(kind)
        self.nodes.append(helper.make_node(kind, inputs, [output], **attributes))
        return output

    def value(self, kind: str, inputs: Sequence[str], shape: Shape, **attributes: Any) -> Value:
        return Value(self, self.node(kind, inputs, **attributes), shape)

    def constant(self, values: Any, dtype: type = np.float32) -> str:
        with np.errstate(over="ignore"):  # a bound past float32's range is no bound
            array: Array = np.array(values, dtype)
        self.constants.append(numpy_helper.from_array(array, name := self.new_name("constant")))
        return name

    def integers(self, *values: int) -> str:
        return self.constant(values, np.int64)

    def input(self, name: str, shape: Shape, kind: int = FLOAT) -> Value:
        self._inputs[name] = _batched(name, kind, shape)
        if kind == FLOAT:
            return Value(self, name, shape)
        return self.value("Cast", [name], shape, to=FLOAT)

    def output(self, name: str, value: Value, kind: int = FLOAT) -> None:
        self.node("Cast", [value.name], name, to=kind)
        self._outputs.append(_batched(name, kind, value.shape))

    def remember(self, *shape: int) -> Slot:
        """A new part of the memory, which is zero as an episode starts."""
        first, size = sum(slot.before.size for slot in self._slots), math.prod(shape)
        ends = self.integers(first), self.integers(first + size), self.integers(1)
        self._slots.append(Slot(self.value("Slice", [MEMORY, *ends], (size,)).reshape(*shape)))
        return self._slots[-1]

    def finish(self) -> onnx.ModelProto:
        if self._slots:
            memory = concatenate([slot.after.flat() for slot in self._slots if slot.after])
            self.input(MEMORY, memory.shape)
            self.output(NEXT_MEMORY, memory)
        inputs = list(self._inputs.values())
        graph = helper.make_graph(self.nodes, "policy", inputs, self._outputs, self.constants)
        versions: Info = {
            "opset_imports": [helper.make_opsetid("", OPSET)],
            "ir_version": IR_VERSION,
        }
        if foreign := self.foreign:
            versions = {"opset_imports": foreign.opset_import, "functions": foreign.functions}
            versions["ir_version"] = max(IR_VERSION, foreign.ir_version)
        maker = {"producer_name": "rsrl", "producer_version": version("rsrl")}
        return helper.make_model(graph, **maker, **versions)


def _batched(name: str, kind: int, shape: Shape) -> onnx.ValueInfoProto:
    return helper.make_tensor_value_info(name, kind, ["batch", *map(int, shape)])
