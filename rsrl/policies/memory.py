"""A policy's memory and randomness, kept apart for each episode."""

import copy
import inspect
import pickle
import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import gymnasium as gym
import numpy as np

from rsrl.core.checks import InputError
from rsrl.policies import torch_modules
from rsrl.policies.stages import Past

DEPTH = 4  # of attributes searched: a function, its agent, that one's noise process, its generator
MOST_ITEMS = 64  # a longer list or dict holds data, not the parts of a policy
_GLOBALS = 3  # those of NumPy, Python and torch, which take the first streams
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)


@dataclass(frozen=True, eq=False)
class Memory:
    """What an episode carries from step to step. Before its first step it has None instead."""

    EMPTY: ClassVar["Memory"]

    state: object = None  # what `predict` returned
    past: Past | None = None
    own: object = None  # the episode's copy of a policy that has `reset`


Memory.EMPTY = Memory()


def reset_method(policy: object) -> Callable[[], object] | None:
    """The ``reset()`` of a policy, or of the object whose method it is."""
    owner = policy.__self__ if inspect.ismethod(policy) else policy
    reset = getattr(owner, "reset", None)
    if isinstance(owner, gym.Env) or not callable(reset):
        return None
    try:
        inspect.signature(reset).bind()
    except TypeError:  # it needs arguments, so it is not the reset of an episode
        return None
    except ValueError:  # compiled code shows no signature
        pass
    return reset


class Copier:
    """Copies a policy's memory. Weights, generators and environments stay shared."""

    def __init__(self, policy: object) -> None:
        self._shared: list[object] = []
        for part in _parts(policy):
            if torch_modules.is_module(part):
                self._shared += torch_modules.weights(part)
            elif isinstance(part, gym.Env | gym.Space) or _is_generator(part):
                self._shared.append(part)
        for part in reversed(_parts(policy)[1:]):  # the innermost first, so as to share the least
            try:
                self(part)
            except Exception:  # a session, a lock or a connection, with an error of its own
                self._shared.append(part)

    def __call__(self, original: object) -> object:
        return copy.deepcopy(original, {id(part): part for part in self._shared})


def copier(policy: object) -> Copier:
    """A ``Copier`` that is known to keep episodes apart.

    Raises:
        InputError: if copies of the policy would share its memory.
    """
    made = Copier(policy)
    with suppress(Exception):
        if made(policy) is not policy:
            return made
    raise InputError(
        "this policy resets its memory, so each episode needs its own copy of that, and "
        "copy.deepcopy does not give one; keep the memory in an object's attributes, or in the "
        "state of predict"
    )


class Generators:
    """What a policy may draw from: the generators that it holds, and the ``shared`` global ones."""

    def __init__(self, policy: object, shared: bool = True) -> None:
        found = (x.np_random if isinstance(x, gym.Space) else x for x in _parts(policy))
        self._own: list = list({id(x): x for x in found if _is_generator(x)}.values())
        torch = sys.modules.get("torch")
        self._shared = [np.random, random, *([torch.default_generator] if torch else [])] * shared

    def reseed(self, seed: int, step: int) -> None:
        """Make the next draws a function of these two numbers."""
        for i, each in (*enumerate(self._own, _GLOBALS), *enumerate(self._shared)):
            if isinstance(each, np.random.Generator):
                each.bit_generator.state = type(each.bit_generator)([seed, step, i]).state
            elif hasattr(each, "manual_seed"):  # torch reads only 32 bits
                each.manual_seed(hash((seed, step, i)) % 2**32)
            else:
                each.seed(f"{seed} {step} {i}" if hasattr(each, "getstate") else [seed, step, i])

    def position(self) -> tuple[bytes, bytes]:
        """Of its own generators, and of the global ones. Each changes with any draw."""
        own, shared = (pickle.dumps(list(map(_state, x))) for x in (self._own, self._shared))
        return own, shared

    @contextmanager
    def borrowed(self) -> Iterator[None]:
        """Put every generator back as it was."""
        states = [(each, _state(each)) for each in self._own + self._shared]
        try:
            yield
        finally:
            for each, state in states:
                if isinstance(each, np.random.Generator):
                    each.bit_generator.state = state
                elif hasattr(each, "manual_seed"):
                    each.set_state(sys.modules["torch"].from_numpy(state))
                else:
                    (each.setstate if hasattr(each, "setstate") else each.set_state)(state)


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    if hasattr(generator, "manual_seed"):
        return generator.get_state().numpy()
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _is_generator(part: object) -> bool:
    torch = sys.modules.get("torch")
    return isinstance(part, _GENERATORS) or bool(torch and isinstance(part, torch.Generator))


def _parts(policy: object) -> list[object]:
    """The policy and what it holds, the nearest first."""
    found, level = {id(policy): policy}, [policy]
    for _ in range(DEPTH):
        new = {id(x): x for part in level for x in _held(part) if id(x) not in found}
        found, level = found | new, list(new.values())
    return list(found.values())


def _held(part: object) -> list[object]:
    if isinstance(part, gym.Env):  # its own generator is not the policy's
        return [getattr(part, "action_space", None)]
    if isinstance(part, gym.spaces.Dict | gym.spaces.Tuple):
        return _held(part.spaces)
    if inspect.ismethod(part):
        return [part.__self__]
    if isinstance(part, partial):
        return [part.func, *part.args, *part.keywords.values()]
    if inspect.isfunction(part):
        with suppress(ValueError):  # a variable of the closure has no value yet
            variables = inspect.getclosurevars(part)
            return [*variables.nonlocals.values(), *variables.globals.values()]
    if isinstance(part, list | tuple | dict):
        items = part.values() if isinstance(part, dict) else part
        return list(items) if len(part) <= MOST_ITEMS else []
    if inspect.ismodule(part) or isinstance(part, type | random.SystemRandom):
        return []
    return [x for x in getattr(part, "__dict__", {}).values() if type(x) is not random.SystemRandom]
