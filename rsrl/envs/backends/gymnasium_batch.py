"""The back end for any Gymnasium environment: plain instances, stepped one after another."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding

from rsrl.core.checks import Array, Info, InputError
from rsrl.envs.backends import codec
from rsrl.envs.backends.batch import BatchEnv, Step
from rsrl.envs.backends.normalizers import frozen
from rsrl.envs.contract import five_values
from rsrl.envs.failure import FailureRule
from rsrl.envs.scenario import declared_scenario, layers, split_scenario
from rsrl.envs.tape_generator import TapeGenerator
from rsrl.envs.wrappers.noise import Noise, ObservationNoise

INSTANCES = 32  # enough to spread the rollout's cost per step thin, and few enough to make quickly


class Margin(Protocol):
    """A state's distance from failure: positive when safe, and zero at the boundary."""

    def __call__(self, observation: Any, info: Info, /) -> float: ...


class GymnasiumBatch(BatchEnv):
    """Episodes on ``env``, and on further instances: the ``others``, or any that it can ``make``.

    An instance is not copied for speed: a policy or a failure rule may be reading it.

    Attributes:
        reset_draws: the most draws from ``np_random`` that a reset on a tape has taken.
        withholds_seeds: a seed goes straight to ``np_random``, and not to ``reset``. That changes
            nothing in an environment that has no other randomness.
    """

    withholds_seeds = False

    def __init__(
        self,
        env: gym.Env,
        make: Callable[[], gym.Env] | None,
        rule: FailureRule,
        margin: Margin | None = None,
        others: Sequence[gym.Env] = (),
    ) -> None:
        self._envs, self._make = [frozen(each) for each in (env, *others)], make
        self._rule, self._margin = rule, margin
        self._observations, self._actions = env.observation_space, env.action_space
        self._blew_up = _divergence_check(env)
        self._generator = TapeGenerator()
        self.scenario = declared_scenario(env)
        self.capacity = INSTANCES if make else len(self._envs)
        # The noise wrappers have a tape's first columns, and np_random has the rest.
        self.draws = self._reserved = sum(len(layer.sigma) for layer in noise_layers(env))
        self.reset_draws = 0
        sensors = [  # by their depth; one that sees a part of the observation will not do
            i
            for i, layer in enumerate(layers(self._envs[0]))
            if isinstance(layer, ObservationNoise)
            and len(layer.sigma) == codec.width(self._observations)
        ]
        self._sensor = max(sensors, default=None)

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        while self._make and len(self._envs) < len(seeds):
            made = self._make()
            if made.unwrapped is self._envs[0].unwrapped:
                raise InputError(
                    "the function returns the same environment every time; "
                    "make a new one in it, or pass the instance itself"
                )
            self._envs.append(frozen(made))
        n, generator, tape = len(seeds), self._generator, self.tape
        self._last_infos: list[Info] = [{} for _ in seeds]
        self._margins, self._least = np.full(n, np.nan), np.full(n, np.inf)
        declared, undeclared = np.hsplit(scenarios, [sum(self.scenario.values())])
        if tape:
            rows = np.hstack([tape.read(np.arange(n), range(self._reserved)), undeclared]).tolist()
        observations = []
        for i, (env, seed) in enumerate(zip(self._envs, seeds.tolist(), strict=False)):
            parts = split_scenario(self.scenario, declared[i]) if self.scenario else None
            if tape:
                generator.cue(tape, i, rows[i], self._reserved, undeclared.shape[1])
            seed = self._seed(env, seed)
            observation, _ = env.reset(seed=seed, options=parts and {"scenario": parts})
            observations.append(codec.observation_row(self._observations, observation))
            if tape:
                self.reset_draws = max(self.reset_draws, generator.position - self._reserved)
        return np.array(observations)

    def step(self, ids: Array, actions: Array) -> Step:
        tape, generator, rule, space = self.tape, self._generator, self._rule, self._observations
        noise = tape.read(ids, range(self.draws)).tolist() if tape else []
        observations, rewards, flags = [], [], list[object]()
        for k, i in enumerate(ids.tolist()):
            env = self._envs[i]
            if tape:
                generator.cue(tape, i, noise[k], self._reserved, 0)
            result = env.step(codec.actions(self._actions, actions[k]))
            seen, reward, terminated, truncated, info = (
                result if len(result) == 5 else five_values(result)
            )
            if tape and generator.position > self.draws:
                self.draws = generator.position
            if type(reward) is not float:
                reward = np.asarray(reward, float).item()
            self._last_infos[i] = info
            observations.append(codec.observation_row(space, seen))
            rewards.append(reward)
            failed = rule(seen, reward, terminated, truncated, info)
            flags += terminated, truncated, failed, self._blew_up and self._blew_up(env)
            if self._margin:
                self._margins[i] = _distance(self._margin(seen, info))
        if self._margin:
            np.fmin(self._least, self._margins, out=self._least)
        columns = np.fromiter(map(bool, flags), np.bool_, len(flags)).reshape(-1, 4).T
        return Step(np.array(observations), np.array(rewards), *columns)

    def action_masks(self, ids: Array) -> Array | None:
        try:
            methods = [self._envs[i].get_wrapper_attr("action_masks") for i in ids.tolist()]
        except AttributeError:
            return None
        return np.array([np.ravel(method()) for method in methods], bool)

    def metrics(self) -> dict[str, Array]:
        tables = [info.get("metrics", ()) for info in self._last_infos]
        if not all(isinstance(table, dict) for table in tables):
            return {}
        names = [name for name in tables[0] if all(np.isscalar(t.get(name)) for t in tables)]
        columns = {name: np.array([table[name] for table in tables]) for name in names}
        return {name: v.astype(float) for name, v in columns.items() if v.dtype.kind in "biuf"}

    def noiseless(self, ids: Array) -> Array | None:
        if self._sensor is None or not self.tape:
            return None
        stacks = (list(layers(self._envs[i])) for i in ids.tolist())
        return np.array([vars(stack[self._sensor])["last"] for stack in stacks])

    def margins(self, ids: Array) -> Array | None:
        return self._margins[ids] if self._margin else None

    def margin(self) -> Array | None:
        return self._least if self._margin else None

    def close(self) -> None:
        while self._make and len(self._envs) > 1:
            self._envs.pop().close()
        for env in self._envs:
            _wire(env, None)

    def _seed(self, env: gym.Env, seed: int) -> int | None:
        """Ready the environment's generators, and return the seed for its ``reset``."""
        _wire(env, self._generator if self.tape else None)
        if self.withholds_seeds:
            vars(env.unwrapped)["_np_random"] = seeding.np_random(seed)[0]
            for layer in noise_layers(env):
                layer.reseed(seed)
        return None if self.tape or self.withholds_seeds else seed


def noise_layers(env: gym.Env) -> list[Noise]:
    """The noise wrappers in the order of their columns on a tape: from the inside out."""
    return [layer for layer in layers(env) if isinstance(layer, Noise)][::-1]


def _wire(env: gym.Env, generator: TapeGenerator | None) -> None:
    """Have the environment draw from the tape, or with None from its own generators again."""
    core = vars(env.unwrapped)
    if generator is not None or isinstance(core.get("_np_random"), TapeGenerator):
        core["_np_random"] = generator
    first = 0
    for layer in noise_layers(env):
        columns = slice(first, first + len(layer.sigma))
        layer.tape, layer.last = (generator, columns) if generator else None, None
        first += len(layer.sigma)


def _distance(value: float) -> float:
    try:
        return np.asarray(value, float).item() + 0 * value  # None would pass for NaN
    except (TypeError, ValueError):
        raise InputError(
            f"margin must return one number, the distance from failure, got {value!r}"
        ) from None


def _divergence_check(env: gym.Env) -> Callable[[Any], bool] | None:
    """MuJoCo silently restarts a simulation that blows up; only its counters tell."""
    if type(getattr(env.unwrapped, "data", None)).__name__ != "MjData":
        return None
    from rsrl.envs.backends.mujoco_batch import BROKEN

    return lambda env: env.unwrapped.data.warning.number[BROKEN].any()
