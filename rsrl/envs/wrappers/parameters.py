"""A wrapper that draws an environment's physical constants anew for each episode."""

import difflib
import warnings
from collections.abc import Mapping
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import Array, Info, InputError
from rsrl.envs.robots import RobotEnv
from rsrl.envs.scenario import draw_scenario, layers, without_parts
from rsrl.envs.wrappers import models
from rsrl.envs.wrappers.models import mujoco_model
from rsrl.envs.wrappers.switches import Disturbance, Switch

STREAM = 101  # sets a seed's draws here apart from those of the environment and of other noise
_DRAWN = "_rsrl_drawn"  # on the environment: by name, the nominal value and the draw in its place


class ParameterNoise(Disturbance, gym.utils.RecordConstructorArgs):
    """At each reset, every entry of a parameter becomes its nominal value times ``exp(sigma z)``.

    A MuJoCo model stays physical. All geoms share the ``z`` of the first one's ``geom_friction``,
    and a body's three ``body_inertia`` share the ``z`` of the first.

    Args:
        env: any environment.
        sigmas: by name, the standard deviation of the logarithm: one number, or one per entry.
            A name is a field of a MuJoCo model or of its options, such as ``body_mass`` or
            ``gravity``, or an attribute of ``env.unwrapped``. Each is a part of the scenario.

    Attributes:
        values: this episode's, by name. The environment itself holds them too, until ``restore``.

    Raises:
        InputError: a name is unknown, holds no real numbers, or is set by ``reset`` itself.

    >>> env = ParameterNoise(gym.make("Pendulum-v1"), {"m": 0.2})
    >>> _ = env.reset(options={"scenario": {"m": [3.0]}})
    >>> round(env.unwrapped.m, 2)
    1.82
    """

    def __init__(self, env: gym.Env, sigmas: Mapping[str, ArrayLike]) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, sigmas=sigmas)
        super().__init__(env)
        if not isinstance(sigmas, Mapping) or not sigmas:
            raise InputError(
                f'sigmas must map names to numbers, as in {{"body_mass": 0.1}}, got {sigmas!r}'
            )
        beneath = [layer for layer in layers(env) if isinstance(layer, ParameterNoise)]
        for name in sigmas:
            if any(name in layer.values for layer in beneath):
                raise InputError(f"{name!r} has ParameterNoise already; give it one sigma")
        self._stream = STREAM, len(beneath)
        nominal = {name: _checked_nominal(env.unwrapped, name) for name in sigmas}
        self._sigmas = {name: _sigma(name, sigmas[name], nominal[name]) for name in sigmas}
        self.values: dict[str, Array] = nominal
        self.scenario = {name: values.size for name, values in nominal.items()}
        self._in_model = {x for x in sigmas if _find(env.unwrapped, x).owner is not env.unwrapped}
        self._bounds: dict[str, Array] = {}  # the model's own, while wider ones stand in
        if "geom_friction" in self._in_model:
            model, sigma = mujoco_model(env.unwrapped), self._sigmas["geom_friction"]
            if sigma.any() and (text := models.friction_warning(model, sigma)):
                warnings.warn(text, stacklevel=2)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple:
        # The values come first, since a reset builds on them, and it will seed np_random anew.
        rng = self.np_random
        if seed is not None or self.scenario.keys() <= (options or {}).get("scenario", {}).keys():
            rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=self._stream))
        parts = draw_scenario(self.scenario, options, rng)
        self._set({name: values[0] for name, values in self.drawn(parts).items()})
        if self.revision and self._in_model:
            self._widen_bounds()
        result = self.env.reset(seed=seed, options=without_parts(options, self.scenario))
        for name, value in self.values.items():
            if not _same(_find(self.unwrapped, name).read(), value).all():
                raise InputError(
                    f"the environment sets {name!r} itself, which undoes its noise; "
                    "vary what it is computed from"
                )
        return result

    def restore(self) -> None:
        """Give the environment its nominal values back. The next reset draws anew."""
        core = self.unwrapped
        while self._bounds:
            name, value = self._bounds.popitem()
            _find(core, name).write(value)
        if drawn := vars(core).get(_DRAWN, {}).keys() & self._sigmas.keys():
            self._set({name: _nominal(core, name) for name in drawn})
            if others := {k: x for k, x in vars(core).pop(_DRAWN).items() if k not in drawn}:
                vars(core)[_DRAWN] = others

    def close(self) -> None:
        self.restore()
        super().close()

    def switches(self) -> list[Switch]:
        return [
            Switch(f"the ParameterNoise on {name}", {"_sigmas": self._sigmas | {name: 0 * sigma}})
            for name, sigma in self._sigmas.items()
            if sigma.any()
        ]

    def drawn(self, parts: Mapping[str, Array]) -> dict[str, Array]:
        """The values that a scenario's parts stand for, with a first axis for the episodes."""
        values = {}
        for name, sigma in self._sigmas.items():
            z, nominal = parts[name].reshape(-1, *sigma.shape), _nominal(self.unwrapped, name)
            if self.revision and name in self._in_model and sigma.any():
                factors = np.exp(sigma * models.shared_draws(name, z))
                values[name] = models.physical(name, nominal * factors)
            else:
                values[name] = nominal * np.exp(sigma * z)
        return values

    def _set(self, values: Mapping[str, Array]) -> None:
        core = self.unwrapped
        for name, value in values.items():
            place, nominal = _find(core, name), _nominal(core, name)
            place.write(value)
            self.values[name] = place.read()
            vars(core).setdefault(_DRAWN, {})[name] = nominal, self.values[name]
        _derive(core, self.values)

    def _widen_bounds(self) -> None:
        core = self.unwrapped
        for name, value in models.wider_bounds(mujoco_model(core), self._in_model).items():
            place = _find(core, name)
            self._bounds.setdefault(name, np.array(getattr(place.owner, name)))
            place.write(value)


class _Place(NamedTuple):
    """An attribute. Only MuJoCo's arrays are written in place: others may be a whole class's."""

    owner: object
    name: str

    def read(self) -> Array:
        return np.array(getattr(self.owner, self.name), float)

    def write(self, values: Array) -> None:
        old = getattr(self.owner, self.name)
        if not isinstance(old, np.ndarray):
            new = np.asarray(values).tolist()
            setattr(self.owner, self.name, tuple(new) if isinstance(old, tuple) else new)
        elif isinstance(self.owner, gym.Env):
            setattr(self.owner, self.name, np.asarray(values, np.result_type(old, np.float32)))
        else:
            old[...] = values


def _find(core: gym.Env, name: str) -> _Place:
    model = mujoco_model(core)
    owners = [core] if model is None else [model, getattr(model, "opt", None), core]
    for owner in owners:
        if isinstance(name, str) and hasattr(owner, name):
            return _Place(owner, name)
    known = [x for owner in owners for x in dir(owner) if _real(getattr(owner, x, None))]
    known = [x for x in known if not x.startswith(("_", "np_random"))]
    nearest = difflib.get_close_matches(str(name), known, n=3, cutoff=0.5) or known[:20]
    hint = f"; it has {', '.join(nearest)}" if nearest else ""
    raise InputError(f"{type(core).__name__} has no parameter {name!r}{hint}")


def _real(value: object) -> bool:
    try:
        return np.asarray(value).dtype.kind in "iuf"
    except ValueError:  # a ragged list
        return False


def _same(one: Array, other: Array) -> Array:
    """Which entries are equal, though the environment may have rounded them to single precision."""
    equal = one == other  # as they usually are, and `isclose` is slow
    return equal if equal.all() else np.isclose(one, other, rtol=1e-6, atol=0)


def _nominal(core: gym.Env, name: str) -> Array:
    """The value without any wrapper's draw. What the user has changed since that is nominal."""
    now = _find(core, name).read()
    nominal, drawn = vars(core).get(_DRAWN, {}).get(name, (now, now))
    return np.where(_same(now, drawn), nominal, now)


def _checked_nominal(core: gym.Env, name: str) -> Array:
    place = _find(core, name)
    value = getattr(place.owner, name)
    if not _real(value) or (place.owner is not core and np.asarray(value).dtype.kind != "f"):
        raise InputError(f"{name!r} holds no real numbers to vary; name a mass, a length or such")
    if isinstance(found := getattr(type(core), name, None), property) and not found.fset:
        raise InputError(f"{name!r} cannot be set; vary what it is computed from")
    if not (nominal := _nominal(core, name)).any():
        raise InputError(f"{name!r} is 0, which no factor changes; set its nominal value first")
    return nominal


def _sigma(name: str, sigma: ArrayLike, nominal: Array) -> Array:
    if not _real(sigma) or not np.all(np.isfinite(array := np.array(sigma, float)) & (array >= 0)):
        raise InputError(f"the sigma of {name!r} must be finite and at least 0, got {sigma!r}")
    try:
        return np.broadcast_to(array, nominal.shape)
    except ValueError:
        raise InputError(
            f"the sigma of {name!r} has shape {array.shape}; pass one number, or {nominal.shape}"
        ) from None


def _derive(core: gym.Env, varied: Mapping[str, Array]) -> None:
    """Bring up to date the constants that were computed from the parameters."""
    if (model := mujoco_model(core)) is not None:
        import mujoco

        robot: RobotEnv = core
        mujoco.mj_setConst(model, robot.data)  # it spoils the data, which reset renews
    elif type(core).step.__module__ == "gymnasium.envs.classic_control.cartpole":
        own = vars(core)
        derived = {
            "total_mass": own["masspole"] + own["masscart"],
            "polemass_length": own["masspole"] * own["length"],
        }
        own.update({name: value for name, value in derived.items() if name not in varied})
