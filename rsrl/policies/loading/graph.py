"""An ONNX model, with what an export leaves out: clipping, and the rescaling of a tanh."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError, check_choice
from rsrl.policies.base import BatchModel
from rsrl.policies.loading.extras import in_brief
from rsrl.policies.loading.structure import Structure
from rsrl.policies.outputs import checked_actions
from rsrl.policies.perceptron import within
from rsrl.policies.stages import Examples, Normalize, Stage, by_key, is_image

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
_EXPORT = "export a model from one observation to its action"
_SETTLE = "put a config.yml beside it with the line"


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

    Args:
        output: the name of the action's output, if the user has given it.

    Attributes:
        content, feeds, mask, output: the model, how its inputs are fed, and the action's output.
        exported: whether rsrl wrote it, so that it needs nothing around it.
        halved: whether that output holds a mean and then a deviation for each value of the action.
        squashed: whether its action comes straight from a tanh, and so lies within (-1, 1).
        centres: whether it begins by shifting its input, as a normalisation does.

    Raises:
        InputError: if the file is damaged, or the graph is no deterministic policy.
    """

    def __init__(self, path: Path, output: str | None = None) -> None:
        import onnx

        self._path = path
        try:
            model = onnx.load(path)
            self.content = model.SerializeToString()
            self._outputs = [x.name for x in self._session.get_outputs()]
        except Exception as error:  # each library has its own
            raise InputError(
                f"{path} is damaged, or is no ONNX model ({in_brief(error)}); copy or export it "
                "again, with its .data file if it has one"
            ) from None
        graph, fed = model.graph, {x.name for x in self._session.get_inputs()}
        self._inputs = [_input(x) for x in graph.input if x.name in fed]
        self.mask = next((x for x in self._inputs if x.name in MASKS), None)
        self.masked, self.exported = self.mask is not None, model.producer_name == "rsrl"
        self._structure, self._named, self.halved = Structure(model), output, False
        self.centres = any(self._structure.shifts(x.name) for x in self._inputs if x != self.mask)
        if output is not None:
            check_choice(f"action_output of {path}:", output, self._outputs)

    def __getstate__(self) -> dict[str, object]:
        return {
            key: value for key, value in vars(self).items() if key not in ("_session", "_structure")
        }

    @cached_property
    def _session(self) -> "onnxruntime.InferenceSession":
        return open_session(self.content)

    def fit(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        """Learn how to feed these observations to the graph, and to read these actions."""
        inputs = {x.name: x for x in self._inputs if x is not self.mask}
        if len(inputs) != len(examples) or not isinstance(actions, codec.NUMERIC):
            raise InputError(
                f"{self._path} has the inputs {list(inputs)}, which do not match the observations "
                f"{observations} and the actions {actions}; {_EXPORT}, or pass a module:object"
            )
        self.feeds, self._actions, parts = [], actions, by_key(observations)
        for key, example in examples.items():
            names = [x for x in inputs if len(inputs) == 1 or x in _names_for(key)]
            if not names:
                raise InputError(
                    f"{self._path} has the inputs {list(inputs)}, and none is named for the "
                    f"observation's {key!r}; export it with its keys as input_names"
                )
            self.feeds.append(self._feed(inputs[names[0]], key, example, parts.get(key)))
        self._copies = self.feeds[0].copies
        self.output = self._named or self._find_action(examples, observations)
        if self._structure.draws(self.output):
            raise InputError(
                f"{self._path} draws its actions at random, and no seed reaches that; export it "
                "with deterministic=True"
            )
        self.squashed = self._structure.squashes(self.output)
        if self._is_doubled(self._try(self.output, examples, observations)):
            self.halved = bool(self._named) or self._ends_in_constants(examples, observations)
        self.check(examples, observations, actions)

    def normalises(self, scaling: Sequence[Stage]) -> bool:
        """Whether the graph itself does what these stages of a ``VecNormalize`` do.

        Raises:
            InputError: if its structure does not tell.
        """
        inputs, found = [x for x in self._inputs if x is not self.mask], set()
        for stage in scaling:
            assert isinstance(stage, Normalize)
            names = _names_for(stage.key)
            for fed in (x for x in inputs if len(inputs) == 1 or x.name in names):
                shape = [size or 1 for size in fed.shape]
                if fed.shape[-1:] == (None,):
                    shape[-1] = stage.mean.size
                deviation = np.sqrt(stage.variance + stage.epsilon)
                found.add(self._structure.normalises(fed.name, shape, stage.mean, deviation))
        if None in found or len(found) > 1:
            raise InputError(
                f"cannot tell whether {self._path} normalises its observations itself, or needs "
                f"the statistics beside it; to settle that, {_SETTLE} "
                "'normalize_in_graph: true' or 'normalize_in_graph: false'"
            )
        return found == {True}

    def check(self, examples: Examples, observations: gym.Space, actions: gym.Space) -> None:
        if actions != self._actions or examples.keys() != {feed.key for feed in self.feeds}:
            raise InputError(
                f"{self._path} was loaded for other spaces; load it for this environment"
            )
        if self._is_doubled(output := self._try(self.output, examples, observations)):
            raise InputError(
                f"{self._path} gives {output.size} values, which is no action of {actions}. They "
                f"may be a mean and then a deviation; if so, {_SETTLE} "
                f"'action_output: {self.output}'. "
                "If not, pass the environment that it trained on"
            )
        if not self._is_an_action(output):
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
                self._run(self.output, dict(zip(parts, row, strict=True)), _row(masks, i))
                for i, row in enumerate(zip(*parts.values(), strict=True))
            ]
        )
        if isinstance(self._actions, Box):
            return within(self._actions, outputs, self.squashed and self._actions.is_bounded())
        return checked_actions(self._actions, outputs, len(outputs), scores=True)

    def _run(self, output: str, parts: Examples, mask: Array | None) -> Array:
        feeds = {feed.input.name: feed(parts[feed.key]) for feed in self.feeds}
        if self.mask and mask is not None:
            rows = np.tile(mask.astype(self.mask.dtype), (self._copies, 1))
            feeds[self.mask.name] = rows if len(self.mask.shape) > 1 else rows[0]
        values = self._session.run([output], feeds)[0].reshape(self._copies, -1)[0]
        return values[: len(values) // 2] if self.halved else values

    def _try(self, output: str, examples: Examples, observations: gym.Space) -> Array:
        try:
            return self._run(output, examples, np.ones(gym.spaces.flatdim(self._actions), bool))
        except Exception as error:  # the runtime's
            raise InputError(
                f"{self._path} cannot take the observations {observations} "
                f"({in_brief(error)}); pass the environment that it trained on"
            ) from None

    def _is_an_action(self, output: Array) -> bool:
        """Whether it has the size and the kind of an action, or of a score for each choice."""
        actions, whole = self._actions, output.dtype.kind in "iu"
        sizes = {gym.spaces.flatdim(actions)}
        if whole:
            sizes.add(math.prod(actions.shape or ()))
        if isinstance(actions, gym.spaces.MultiBinary):
            sizes.add(2 * gym.spaces.flatdim(actions))
        return output.size in sizes and not (whole and np.dtype(actions.dtype).kind == "f")

    def _is_doubled(self, output: Array) -> bool:
        """Whether it has the size of a mean and a deviation for each value of the action."""
        real = isinstance(self._actions, Box) and output.dtype.kind == "f"
        return real and output.size == 2 * gym.spaces.flatdim(self._actions)

    def _ends_in_constants(self, examples: Examples, observations: gym.Space) -> bool:
        """Whether only its first half depends on the observation, so that the rest is no action."""
        rng = np.random.default_rng(0)
        probes = [{k: rng.standard_normal(x.shape) for k, x in examples.items()} for _ in range(4)]
        outputs = [self._try(self.output, probe, observations) for probe in probes]
        first, second = np.split(np.ptp(outputs, axis=0), 2)
        return bool(first.any() and not second.any())

    def _find_action(self, examples: Examples, observations: gym.Space) -> str:
        if named := [x for x in self._outputs if x in _ACTIONS]:
            return named[0]
        values = {}
        for name in self._outputs:
            with suppress(InputError):  # another output need not have a row for each observation
                values[name] = self._try(name, examples, observations)
        fitting = [k for k, x in values.items() if self._is_an_action(x) or self._is_doubled(x)]
        if not fitting or not self._outputs[1:]:
            return self._outputs[0]  # `check` says what is wrong with it
        found = [x for x in fitting if values[x].dtype.kind in "iu"] or fitting
        if found[1:] or isinstance(self._actions, Box):  # a lone score for each choice may be a Q
            found = self._structure.actions_among(found)
        if len(found) != 1:
            raise InputError(
                f"{self._path} has the outputs {self._outputs}, and it is in doubt which is the "
                f"action; to settle that, {_SETTLE} 'action_output: NAME'"
            )
        return found[0]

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


def open_session(content: bytes) -> "onnxruntime.InferenceSession":
    """A quiet session on one thread."""
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4  # its errors are raised too
    return onnxruntime.InferenceSession(
        content, options, ["CPUExecutionProvider"], enable_fallback=False
    )


def _fits(wanted: tuple[int | None, ...], shape: tuple[int, ...]) -> bool:
    return len(wanted) == len(shape) and all(
        x in (None, y) for x, y in zip(wanted, shape, strict=True)
    )


def _names_for(key: str | None) -> tuple[str | None, ...]:
    """What the input for this part of an observation may be called."""
    return key, f"obs_{key}", f"observation_{key}"


def _row(masks: Array | None, i: int) -> Array | None:
    return None if masks is None else masks[i]


def _input(value: "onnx.ValueInfoProto") -> Input:
    from onnx.helper import tensor_dtype_to_np_dtype

    tensor = value.type.tensor_type
    shape = tuple(size.dim_value or None for size in tensor.shape.dim)
    return Input(value.name, shape, tensor_dtype_to_np_dtype(tensor.elem_type or 1))
