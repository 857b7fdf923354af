"""An ONNX model, with what an export leaves out: clipping, and the rescaling of a tanh."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError
from rsrl.policies.base import BatchModel
from rsrl.policies.loading.extras import in_brief, need
from rsrl.policies.outputs import checked_actions
from rsrl.policies.perceptron import within
from rsrl.policies.stages import Examples, by_key, is_image

if TYPE_CHECKING:
    import onnx
    import onnxruntime

MASKS = ("action_masks", "action_mask")
_ACTIONS = (
    "action",
    "actions",
    "deterministic_continuous_actions",
    "deterministic_discrete_actions",
)
_RESHAPES = {"Identity", "Reshape", "Squeeze", "Unsqueeze", "Flatten", "Cast"}
_DRAWS = ("Random", "Multinomial", "Bernoulli")
_EXPORT = "export a model from one observation to its action"


class Input(NamedTuple):
    """One of the graph's inputs. A size that it leaves open is None."""

    name: str
    shape: tuple[int | None, ...]
    dtype: np.dtype


class Feed(NamedTuple):
    """How one part of an observation becomes an input."""

    input: Input
    key: str | None
    shape: tuple[int, ...]
    copies: int = 1  # to fill a batch of a fixed size
    transposed: bool = False
    one_hot: Array | None = None  # the choices

    def __call__(self, part: Array) -> Array:
        if self.one_hot is not None:
            part = self.one_hot == part
        part = part.transpose(2, 0, 1) if self.transposed else part
        values = np.ascontiguousarray(part, self.input.dtype).reshape(self.shape)
        return values if self.copies == 1 else values.repeat(self.copies, axis=0)


class Graph(BatchModel):
    """Runs one observation at a time, so that any size of batch will do, and rounds alike.

    Attributes:
        squashed: whether its action comes straight from a tanh, and so lies within (-1, 1).
        centres: whether its first step is to shift its input, as a normalisation does.

    Raises:
        InputError: if the file is damaged, or the graph is no deterministic policy.
    """

    def __init__(self, path: Path) -> None:
        onnx, _ = need("onnx", "onnx", path), need("onnxruntime", "onnx", path)
        self._path = path
        try:
            model = onnx.load(path)
            self._content = model.SerializeToString()
            outputs = self._session.get_outputs()
        except Exception as error:  # each library has its own
            raise InputError(
                f"{path} is damaged, or is no ONNX model ({in_brief(error)}); copy or export it "
                "again, with its .data file if it has one"
            ) from None
        graph, fed = model.graph, {x.name for x in self._session.get_inputs()}
        self._inputs = [_input(x) for x in graph.input if x.name in fed]
        self._mask = next((x for x in self._inputs if x.name in MASKS), None)
        self.masked = self._mask is not None
        self._output = self._action_output(outputs)
        makers = {name: node for node in graph.node for name in node.output}
        if any(node.op_type.startswith(_DRAWS) for node in _ancestors(self._output, makers)):
            raise InputError(
                f"{path} draws its actions at random, and no seed reaches that; export it with "
                "deterministic=True"
            )
        self.squashed = getattr(makers.get(_source(self._output, makers)), "op_type", "") == "Tanh"
        shifted = (node.input[0] for node in graph.node if node.op_type in ("Sub", "Add"))
        self.centres = any(_source(name, makers) in fed for name in shifted)

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_session"}

    @cached_property
    def _session(self) -> "onnxruntime.InferenceSession":
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.log_severity_level = 4  # its errors are raised too
        return onnxruntime.InferenceSession(
            self._content, options, ["CPUExecutionProvider"], enable_fallback=False
        )

    def fit(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        """Learn how to feed these observations to the graph, and to read these actions."""
        inputs = {x.name: x for x in self._inputs if x is not self._mask}
        if len(inputs) != len(examples) or not isinstance(actions, codec.NUMERIC):
            raise InputError(
                f"{self._path} has the inputs {list(inputs)}, which do not match the observations "
                f"{observations} and the actions {actions}; {_EXPORT}, or pass a module:object"
            )
        self._feeds, self._actions, parts = [], actions, by_key(observations)
        for key, example in examples.items():
            names = [x for x in inputs if len(inputs) == 1 or x in (key, f"obs_{key}")]
            if not names:
                raise InputError(
                    f"{self._path} has the inputs {list(inputs)}, and none is named for the "
                    f"observation's {key!r}; export it with its keys as input_names"
                )
            self._feeds.append(self._feed(inputs[names[0]], key, example, parts.get(key)))
        self._copies = self._feeds[0].copies
        self.check(examples, observations, actions)

    def check(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        if actions != self._actions or examples.keys() != {feed.key for feed in self._feeds}:
            raise InputError(
                f"{self._path} was loaded for other spaces; load it for this environment"
            )
        try:
            output = self._run(examples, np.ones(gym.spaces.flatdim(actions), bool))
        except Exception as error:  # the runtime's
            raise InputError(
                f"{self._path} cannot take the observations {observations} "
                f"({in_brief(error)}); pass the environment that it trained on"
            ) from None
        whole = output.dtype.kind in "iu"
        sizes = {gym.spaces.flatdim(actions)} | (
            {math.prod(actions.shape or ())} if whole else set()
        )
        if isinstance(actions, gym.spaces.MultiBinary):
            sizes.add(2 * gym.spaces.flatdim(actions))
        if output.size not in sizes or (whole and np.issubdtype(actions.dtype or int, np.floating)):
            raise InputError(
                f"{self._path} gives {output.size} value(s) of {output.dtype}, which is no action "
                f"of {actions}; pass the environment that it trained on"
            )

    @property
    def rowwise(self) -> Callable[..., Array] | None:
        return None if self.masked else self._act

    def predict(
        self,
        observation: Array | dict[str, Array],
        state: object,
        deterministic: bool,
        action_masks: Array | None = None,
    ) -> tuple[Array, object]:
        return self._act(observation, action_masks), None

    def _act(self, observation: Array | dict[str, Array], masks: Array | None = None) -> Array:
        parts = by_key(observation)
        outputs = np.array(
            [
                self._run(dict(zip(parts, row, strict=True)), _row(masks, i))
                for i, row in enumerate(zip(*parts.values(), strict=True))
            ]
        )
        if isinstance(self._actions, Box):
            return within(self._actions, outputs, self.squashed and self._actions.is_bounded())
        return checked_actions(self._actions, outputs, len(outputs), scores=True)

    def _run(self, parts: Examples, mask: Array | None) -> Array:
        feeds = {feed.input.name: feed(parts[feed.key]) for feed in self._feeds}
        if self._mask and mask is not None:
            rows = np.tile(mask.astype(self._mask.dtype), (self._copies, 1))
            feeds[self._mask.name] = rows if len(self._mask.shape) > 1 else rows[0]
        return self._session.run([self._output], feeds)[0].reshape(self._copies, -1)[0]

    def _action_output(self, outputs: list) -> str:
        if named := [x.name for x in outputs if x.name in _ACTIONS]:
            return named[0]
        first, *rest = outputs
        if any(x.shape == first.shape and x.shape[1:] not in ([], [1]) for x in rest):
            raise InputError(
                f"{self._path} has the outputs {[x.name for x in outputs]}, and it is in doubt "
                "which is the action; export it with output_names that call one 'action'"
            )
        return first.name

    def _feed(self, to: Input, key: str | None, example: Array, space: gym.Space | None) -> Feed:
        """The first form of the observation that has the input's shape, with or without a batch."""
        forms = [Feed(to, key, example.shape), Feed(to, key, (example.size,))]
        if is_image(example):
            forms.insert(1, Feed(to, key, example.transpose(2, 0, 1).shape, transposed=True))
        if isinstance(space, Discrete):
            forms.append(Feed(to, key, (int(space.n),), one_hot=space.start + np.arange(space.n)))
        for form in forms:
            if (
                to.shape
                and _fits(to.shape[1:], form.shape)
                and not (form.shape == () and to.shape[0] not in (1, None))
            ):
                return form._replace(shape=(1, *form.shape), copies=to.shape[0] or 1)
            if _fits(to.shape, form.shape):
                return form
        raise InputError(
            f"{self._path} takes an input of shape {to.shape}, and this environment gives it "
            f"{example.shape}; pass the environment that it trained on"
        )


def _fits(wanted: tuple[int | None, ...], shape: tuple[int, ...]) -> bool:
    return len(wanted) == len(shape) and all(
        x in (None, y) for x, y in zip(wanted, shape, strict=True)
    )


def _row(masks: Array | None, i: int) -> Array | None:
    return None if masks is None else masks[i]


def _input(value: "onnx.ValueInfoProto") -> Input:
    from onnx.helper import tensor_dtype_to_np_dtype

    tensor = value.type.tensor_type
    shape = tuple(size.dim_value or None for size in tensor.shape.dim)
    return Input(value.name, shape, tensor_dtype_to_np_dtype(tensor.elem_type or 1))


def _source(name: str, makers: dict[str, "onnx.NodeProto"]) -> str:
    """The value that this one is a mere copy of."""
    while name in makers and makers[name].op_type in _RESHAPES:
        name = makers[name].input[0]
    return name


def _ancestors(name: str, makers: dict[str, "onnx.NodeProto"]) -> Iterator["onnx.NodeProto"]:
    left, waiting = dict(makers), [name]
    while waiting:
        if node := left.pop(waiting.pop(), None):
            yield node
            waiting += node.input
