"""Calling torch code from NumPy, and leaving the module and the global generators as they were."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from rsrl.core.checks import Array, InputError

if TYPE_CHECKING:
    import torch


def is_module(policy: object) -> bool:
    torch = sys.modules.get("torch")  # whoever holds a module has imported it
    return torch is not None and isinstance(policy, torch.nn.Module)


def forward(module: "torch.nn.Module", observation: object) -> Array:
    """The module's output in evaluation mode; of a distribution, its mode."""
    import torch

    weights = (x for x in chain(module.parameters(), module.buffers()) if x.is_floating_point())
    like = next(weights, torch.zeros(0))

    def tensor(values: object) -> object:
        if isinstance(values, Mapping):
            return {key: tensor(part) for key, part in values.items()}
        array = np.asarray(values)
        exact = array.dtype.kind == "i"  # indices, for an embedding
        return torch.as_tensor(array, dtype=None if exact else like.dtype, device=like.device)

    training = [part for part in module.modules() if part.training]
    try:
        for part in training:
            part.training = False
        with torch.no_grad():
            output = module(tensor(observation))
    finally:
        for part in training:
            part.training = True
    if isinstance(output, torch.distributions.Distribution):
        output = output.mode
    if not isinstance(output, torch.Tensor):
        raise InputError(
            f"the module returned a {type(output).__name__}; it must return the action, or a score "
            "for each choice, so pass a function of one observation that picks that out"
        )
    return output.detach().cpu().numpy()


@contextmanager
def borrowed_generators() -> Iterator[Callable[[int, int], None]]:
    """Gives ``reseed(seed, step)`` for NumPy's and torch's global generators, then restores them.

    Other people's stochastic policies draw from those, and an episode's seed must fix its draws.
    """
    torch = sys.modules.get("torch")
    before = np.random.get_state(), torch and torch.get_rng_state()  # noqa: NPY002

    def reseed(seed: int, step: int) -> None:
        np.random.seed([seed, step])  # noqa: NPY002
        if torch:
            torch.default_generator.manual_seed(np.random.randint(2**31))  # noqa: NPY002

    try:
        yield reseed
    finally:
        np.random.set_state(before[0])  # noqa: NPY002
        if torch:
            torch.set_rng_state(before[1])
