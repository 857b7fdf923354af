"""What an ONNX graph's own structure shows: which output is the action, and if it normalises."""

import re
from collections import deque
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from rsrl.core.checks import Array

if TYPE_CHECKING:
    import onnx

_RESHAPES = {"Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Cast"}
_SHIFTS = {"Add", "Sub", "BatchNormalization", "Scaler"}
_ELEMENTWISE = _RESHAPES | _SHIFTS | {"Mul", "Div", "Neg", "Clip", "Min", "Max"}
_LAYERS = {"Gemm", "MatMul"}
_DRAWS = ("Random", "Multinomial", "Bernoulli")
# What makes a log probability or a deviation from a layer's output, and never an action.
_STATISTICS = {"ReduceSum", "Pow", "Log", "Exp", "Softplus"}
_ACTING = re.compile(r"(?<![a-z])(act(ion|or)?s?|mu|means?|loc|logits?|pi|policy)(?![a-z])")
_NOT_ACTING = re.compile(r"value|critic|std|sigma|log_?prob|(?<![a-z])(v|vf|q|var|logp)(?![a-z])")
NEAR = 0.25  # a mean squared difference from the normalised observation that is still that
ODDS = 20.0  # by which weights must look as if they held the normalisation, to raise a doubt


class Structure:
    """A graph's nodes, by the values that they make."""

    def __init__(self, model: "onnx.ModelProto") -> None:
        self._model = model
        self._makers = {name: node for node in model.graph.node for name in node.output}
        self._constants = {tensor.name: tensor for tensor in model.graph.initializer}

    def draws(self, output: str) -> bool:
        return any(node.op_type.startswith(_DRAWS) for node in self._ancestors(output))

    def squashes(self, output: str) -> bool:
        """Whether it comes straight from a tanh."""
        nodes = (x for x in self._ancestors(output) if x.op_type not in _RESHAPES | {"Constant"})
        return getattr(next(nodes, None), "op_type", "") == "Tanh"

    def actions_among(self, outputs: Sequence[str]) -> list[str]:
        """Those that may be the action, by their names and by how they are made."""
        named = [x for x in outputs if not _NOT_ACTING.search(x.lower())]
        if len(acting := [x for x in named if _ACTING.search(x.lower())]) == 1:
            return acting
        return [x for x in named if not self._is_a_statistic(x)] if named[1:] else named

    def shifts(self, name: str) -> bool:
        """Whether it adds constants to this input before anything else."""
        return any(node.op_type in _SHIFTS for node in self._prefix(name)[0])

    def normalises(self, name: str, shape: Sequence[int], mean: Array, sd: Array) -> bool | None:
        """Whether it applies these statistics to this input itself. None if that is in doubt."""
        nodes, layer = self._prefix(name)
        if all(node.op_type in _RESHAPES for node in nodes):
            return None if layer and self._holds_scales(layer, sd) else False
        z = np.random.default_rng(0).standard_normal((8, *shape))
        raw = np.resize(mean, shape) + np.resize(sd, shape) * z
        try:
            found = np.reshape(self._values(nodes[-1].output[0], name, raw), z.shape)
        except Exception:  # the runtime's, or a shape that is not the input's
            return None
        if np.allclose(found, raw, rtol=1e-4, atol=1e-6):
            return False
        return True if np.mean((found - z) ** 2) < NEAR else None

    def _ancestors(self, name: str) -> Iterator["onnx.NodeProto"]:
        """The nodes that a value depends on, the nearest first."""
        left, waiting = dict(self._makers), deque([name])
        while waiting:
            if node := left.pop(waiting.popleft(), None):
                yield node
                waiting += node.input[:1] if node.op_type in _RESHAPES else node.input

    def _is_a_statistic(self, output: str) -> bool:
        """Whether its last layer is a critic's or a deviation's, or it is a log probability."""
        for node in self._ancestors(output):
            if node.op_type in _STATISTICS:
                return True
            if node.op_type in _LAYERS:
                return bool(_NOT_ACTING.search(" ".join([node.name, *node.input[1:]]).lower()))
        return False

    def _prefix(self, name: str) -> tuple[list["onnx.NodeProto"], "onnx.NodeProto | None"]:
        """The nodes that change each value of an input by itself, and the one that comes next."""
        nodes, known = list["onnx.NodeProto"](), {name}
        for node in self._model.graph.node:  # they are in the order of their use
            if name not in node.input or node.op_type == "Shape":
                continue
            varying = (x for x in node.input if x != name and self._depends(x, known))
            mixes = node.op_type not in _RESHAPES and any(varying)
            if node.op_type not in _ELEMENTWISE or mixes:
                return nodes, node
            nodes.append(node)
            known.add(name := node.output[0])
        return nodes, None

    def _depends(self, value: str, on: set[str]) -> bool:
        return value in on or any(on.intersection(node.input) for node in self._ancestors(value))

    def _values(self, value: str, name: str, inputs: Array) -> list[Array]:
        """A value inside the graph that depends on the input ``name`` alone, for each of these."""
        from onnx.helper import tensor_dtype_to_np_dtype
        from onnx.reference import ReferenceEvaluator

        part = type(self._model)()
        part.CopyFrom(self._model)
        last = next(i for i, node in enumerate(part.graph.node) if value in node.output)
        del part.graph.node[last + 1 :]
        kind = next(x for x in part.graph.input if x.name == name).type.tensor_type.elem_type
        others = {x.name for x in part.graph.input} - {name} - self._constants.keys()
        needed = [x for x in part.graph.node if not self._depends(x.output[0], others)]
        del part.graph.node[:]
        part.graph.node.extend(needed)
        evaluator, inputs = ReferenceEvaluator(part), inputs.astype(tensor_dtype_to_np_dtype(kind))
        return [evaluator.run([value], {name: x})[0] for x in inputs]

    def _holds_scales(self, layer: "onnx.NodeProto", sd: Array) -> bool:
        """Whether the first layer's weights are large where the observations vary little.

        A layer that trained on normalised observations has weights of like sizes for all of them.
        Folding the normalisation into it divides each by its observation's deviation.
        """
        from onnx.numpy_helper import to_array

        if layer.op_type not in _LAYERS or layer.input[1] not in self._constants:
            return False
        weights = to_array(self._constants[layer.input[1]])
        transposed = any(x.name == "transB" and x.i for x in layer.attribute)
        sizes = np.linalg.norm(np.atleast_2d(weights.T), axis=int(transposed))
        # An observation that never varied has a deviation of nearly 0, and says nothing.
        used = (sizes > 0) & ((sd := np.resize(sd, len(sizes))) > 1e-3)
        if used.sum() < 2:
            return False
        spread, folded = (np.log(x[used]).var() + 1e-3 for x in (sizes, sizes * sd))
        return bool((used.sum() - 1) / 2 * np.log(spread / folded) > np.log(ODDS))
