"""Calling torch code from NumPy, and leaving the module as it was."""

import io
import sys
from collections.abc import Mapping
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from rsrl.core.checks import Array, InputError

if TYPE_CHECKING:
    import torch

_WAY_OUT = "pass a function of one observation that returns the action"


def is_module(policy: object) -> bool:
    """Whether it is a torch module or a TorchScript function."""
    torch = sys.modules.get("torch")  # whoever holds a module has imported it
    return torch is not None and isinstance(policy, torch.nn.Module | torch.jit.ScriptFunction)


def weights(module: "torch.nn.Module") -> list:
    return list(module.parameters()) if hasattr(module, "parameters") else []


def check_forward(module: "torch.nn.Module") -> None:
    """Refuse a module that cannot be called: which of its methods acts is anyone's guess."""
    if getattr(getattr(module, "forward", None), "__name__", "") == "_forward_unimplemented":
        methods = [k for k, v in vars(type(module)).items() if callable(v) and k[0] != "_"]
        names = ", ".join([*methods, *dict(module.named_children())]) or "nothing"
        raise InputError(
            f"{type(module).__name__} has no forward (it has {names}); pass the part that gives "
            f"the action, or {_WAY_OUT}"
        )


def forward(
    module: "torch.nn.Module", observation: object, rows: int, dtype: "torch.dtype | None"
) -> Array:
    """The module's action in evaluation mode; of a distribution, its mode.

    Real observations come in the dtype of its weights, and integers as they are, for an embedding.
    A ``dtype`` overrides both.
    """
    import torch

    device = _real_tensor(module).device

    def tensor(values: object) -> object:
        if isinstance(values, Mapping):
            return {key: tensor(part) for key, part in values.items()}
        if isinstance(values, tuple):
            return tuple(map(tensor, values))
        array = np.asarray(values)
        return torch.as_tensor(
            array, dtype=dtype or input_dtype(module, array.dtype), device=device
        )

    training = [x for x in getattr(module, "modules", list)() if getattr(x, "training", False)]
    try:
        for part in training:
            part.training = False
        with torch.no_grad():
            output = action_among(module(tensor(observation)), rows)
    finally:
        for part in training:
            part.training = True
    output = output.detach().cpu()
    return (output.float() if output.dtype == torch.bfloat16 else output).numpy()


def input_dtype(module: "torch.nn.Module", given: np.dtype) -> "torch.dtype":
    """The dtype in which a module gets values of this one."""
    import torch

    return getattr(torch, given.name) if given.kind == "i" else _real_tensor(module).dtype


def _real_tensor(module: "torch.nn.Module") -> "torch.Tensor":
    import torch

    tensors = chain(*(getattr(module, kind, list)() for kind in ("parameters", "buffers")))
    return next((x for x in tensors if x.is_floating_point()), torch.zeros(0))


def input_dtypes() -> list:
    """What to give ``forward``, in turn, until one works: frozen weights do not show theirs."""
    import torch

    return [None, torch.float32, torch.float64]


def failure(module: object, error: Exception) -> InputError:
    cause = (str(error).strip().splitlines() or [type(error).__name__])[-1]
    return InputError(
        f"{type(module).__name__} cannot take this environment's observations ({cause}); "
        f"check the environment, or {_WAY_OUT}"
    )


def portable(policy: object) -> object:
    """Something that pickles as the policy, which TorchScript does not."""
    torch = sys.modules.get("torch")
    scripted = torch and isinstance(policy, torch.jit.ScriptModule | torch.jit.ScriptFunction)
    return _Script(policy) if scripted else policy


class _Script:
    def __init__(self, script: "torch.jit.ScriptModule") -> None:
        self._content = script.save_to_buffer()

    def __reduce__(self) -> tuple:
        return _load_script, (self._content,)


def _load_script(content: bytes) -> object:
    import torch

    return torch.jit.load(io.BytesIO(content))


def action_among(output: object, rows: int) -> "torch.Tensor":
    """The action among what a module returned, where that is beyond doubt."""
    import torch

    found = output
    if isinstance(output, Mapping):
        found = output.get("action", output.get("actions"))
    elif isinstance(output, tuple | list) and output:
        # An actor's output, and then one number a row: a value, a log probability. If the first
        # is one real number too, they could be a mean that is yet to be squashed and a deviation.
        first, *rest = output
        if all(isinstance(x, torch.Tensor) and x.numel() == rows for x in rest):
            real = isinstance(first, torch.Tensor) and first.is_floating_point()
            found = None if rest and real and first.numel() == rows else first
    if isinstance(found, torch.distributions.Distribution):
        found = found.mode
    if not isinstance(found, torch.Tensor):
        raise InputError(
            f"the module returned a {type(output).__name__}; it must return the action, or a score "
            "for each choice, so pass a function of one observation that picks that out"
        )
    return found
