"""Scenarios: the standard normals that an environment draws once per episode.

An environment or a wrapper declares its part in an attribute, ``scenario = {name: size}``, and
takes the values from ``reset(options={"scenario": {name: values}})`` when they are given.
"""

import inspect
from collections.abc import Container, Iterator, Mapping
from typing import TypeVar

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, Info, InputError, check_choice, check_count, check_values
from rsrl.draws.cases import ROBOT_START

Name = TypeVar("Name")


def draw_scenario(
    sizes: Mapping[str, int], options: Info | None, rng: np.random.Generator
) -> dict[str, Array]:
    """This episode's scenario: the parts given in ``options``, and fresh normals for the rest.

    ``rng`` advances equally either way, so giving a part changes nothing else in the episode.

    Returns:
        Standard normals for each name in ``sizes``.

    Raises:
        InputError: a given part is not finite, has another size, or is declared by no layer of
            the environment that is being reset.

    >>> draw_scenario({"wind": 2}, {"scenario": {"wind": [3, 0]}}, np.random.default_rng())
    {'wind': array([3., 0.])}
    """
    given = (options or {}).get("scenario", {})
    # On a tape, a wasted draw would be steered.
    spared = given if getattr(rng, "taped", False) else ()
    parts = {x: rng.standard_normal(0 if x in spared else size) for x, size in sizes.items()}
    if unknown := [name for name in given if name not in sizes]:
        _check_declared(unknown, sizes)
    for name in parts:
        if name in given:
            parts[name] = check_values(f"scenario[{name!r}]", np.atleast_1d(given[name])).copy()
            if len(parts[name]) != sizes[name]:
                raise InputError(
                    f"scenario[{name!r}] has {len(parts[name])} values; pass {sizes[name]}"
                )
    return parts


def _check_declared(names: list[str], sizes: Mapping[str, int]) -> None:
    """Refuse a name that no layer declares.

    All layers get the same options, and none knows the wrappers around it. Those are in the
    middle of their own ``reset``, so the call stack has them.
    """
    known, frame = dict(sizes), inspect.currentframe()
    while frame := frame and frame.f_back:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "reset" else None
        if isinstance(caller, gym.Env):
            known |= declared_scenario(caller)
            if hasattr(caller.unwrapped, "init_qpos"):  # the parts of a batched robot's records
                known |= dict.fromkeys(ROBOT_START, 0)
            if all(name in known for name in names):
                return
    for name in names:
        if not known:
            raise InputError(f"unknown scenario part {name!r}; this environment declares none")
        check_choice("scenario part", name, known)


def without_parts(options: Info | None, names: Container[str]) -> Info | None:
    """The options without a wrapper's own parts, for environments that refuse unknown ones."""
    if not options or "scenario" not in options:
        return options
    others = {key: value for key, value in options.items() if key != "scenario"}
    parts = {key: z for key, z in options["scenario"].items() if key not in names}
    return {**others, "scenario": parts} if parts else others or None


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
