"""Scenarios: the standard normals that an environment draws once per episode.

An environment or a wrapper declares its part in an attribute, ``scenario = {name: size}``, and
takes the values from ``reset(options={"scenario": {name: values}})`` when they are given.
"""

from collections.abc import Iterator, Mapping
from typing import TypeVar

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError, check_count, check_values

Name = TypeVar("Name")


def draw_scenario(
    sizes: Mapping[str, int], options: Info | None, rng: np.random.Generator
) -> dict[str, Array]:
    """This episode's scenario: the parts given in ``options``, and fresh normals for the rest.

    ``rng`` advances equally either way, so giving a part changes nothing else in the episode.

    Returns:
        Standard normals for each name in ``sizes``.

    Raises:
        InputError: a given part is not finite, or has another size.

    >>> draw_scenario({"wind": 2}, {"scenario": {"wind": [3, 0]}}, np.random.default_rng())
    {'wind': array([3., 0.])}
    """
    parts = {name: rng.standard_normal(size) for name, size in sizes.items()}
    given = (options or {}).get("scenario", {})
    for name in parts:
        if name in given:
            parts[name] = check_values(f"scenario[{name!r}]", np.atleast_1d(given[name])).copy()
            if len(parts[name]) != sizes[name]:
                raise InputError(
                    f"scenario[{name!r}] has {len(parts[name])} values; pass {sizes[name]}"
                )
    return parts


def layers(env: gym.Env) -> Iterator[gym.Env]:
    """The wrappers from the outside in, and then the environment itself."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env
    yield env


def declared_scenario(env: gym.Env) -> dict[str, int]:
    """The parts that an environment and its wrappers declare, from the inside out."""
    sizes: dict[str, int] = {}
    for layer in reversed(list(layers(env))):
        try:  # not getattr: before Gymnasium 1.0 a wrapper answers for what it wraps
            declared = object.__getattribute__(layer, "scenario")
        except AttributeError:
            continue
        if not isinstance(declared, Mapping):  # the name is in use for something else
            continue
        for name, size in declared.items():
            if name in sizes:
                raise InputError(f"two layers declare the scenario part {name!r}; rename one")
            sizes[name] = check_count(f"the size of scenario part {name!r}", size)
    return sizes


def split_scenario(sizes: Mapping[Name, int], z: Array) -> dict[Name, Array]:
    """Cut the last axis of ``z`` into its named parts."""
    ends = np.cumsum(list(sizes.values()), dtype=int)
    return {name: z[..., end - sizes[name] : end] for name, end in zip(sizes, ends, strict=True)}
