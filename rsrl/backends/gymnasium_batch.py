"""The back end for any Gymnasium environment: plain instances, stepped one after another."""

from collections.abc import Callable, Sequence
from copy import copy as shallow_copy
from functools import cached_property, partial
from itertools import accumulate, pairwise
from typing import Any, Protocol

import gymnasium as gym
import numpy as np
from gymnasium.utils import seeding
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from rsrl.backends import codec, copies
from rsrl.backends.batch import BatchEnv, Step
from rsrl.backends.normalizers import frozen
from rsrl.core.checks import Array, Info, InputError
from rsrl.core.watchdog import BEAT, NO_EPISODE, SEED, new_beacon
from rsrl.draws.cursor import UNCOUNTED, Cursor, Tally
from rsrl.draws.generator import AddressedGenerator, AddressedNoise
from rsrl.draws.global_generators import SEED_RANGE, GlobalGenerators, GlobalStream, left_as_found
from rsrl.draws.positional import PositionalNoise, TapeGenerator
from rsrl.draws.scripts import Script
from rsrl.draws.sources import Census
from rsrl.draws.tape import Reader
from rsrl.envs.contract import five_values
from rsrl.envs.failure import FailureRule
from rsrl.envs.referee import Referee, listeners
from rsrl.envs.scenario import declared_scenario, layers, split_scenario
from rsrl.envs.wrappers.noise import Normals, ObservationNoise, noise_layers
from rsrl.envs.wrappers.parameters import ParameterNoise

INSTANCES = 32  # enough to spread the rollout's cost per step thin, and few enough to make quickly
SCALARS = frozenset({int, np.float64, np.float32})  # rewards that `float` takes
_PASSING = TimeLimit, OrderEnforcing, PassiveEnvChecker  # what `gym.make` adds


class Margin(Protocol):
    """A state's distance from failure: positive when safe, and zero at the boundary."""

    def __call__(self, observation: Any, info: Info, /) -> float: ...


class Instance:
    """An environment, with the parts that each episode needs looked up once.

    Attributes:
        noises: its noise wrappers in the order of their columns on a tape.
        sensor: the innermost ``ObservationNoise`` that sees the whole observation.
        blew_up: for MuJoCo, whether the simulation has broken down.
        cursor: its episode's place on an addressed tape.
        global_stream: its episode's states of the global generators, if it has its own.
        seed, referee: its episode's. A clone has no seed.
        hidden: a listener for each layer whose steps a wrapper may change or hide.
    """

    def __init__(self, env: gym.Env) -> None:
        self.env, self._core, self.noises = env, vars(env.unwrapped), noise_layers(env)
        sensors = (x for x in self.noises if isinstance(x, ObservationNoise))
        whole = (x for x in sensors if len(x.sigma) == codec.width(env.observation_space))
        self.sensor = next(whole, None)
        self.blew_up = _divergence_check(env.unwrapped)
        self.cursor = Cursor()
        self.referee, self.hidden = Referee(FailureRule()), listeners(env)
        self.seed = NO_EPISODE
        self.global_stream: GlobalStream | None = None
        self._generator = AddressedGenerator(self.cursor)
        edges = accumulate((len(layer.sigma) for layer in self.noises), initial=0)
        self._columns = [slice(*ends) for ends in pairwise(edges)]
        for layer in layers(env):
            _unshare(vars(layer))

    def unwire(self) -> None:
        """Have it draw from its own generators again."""
        if isinstance(self._core.get("_np_random"), TapeGenerator | AddressedGenerator):
            self._core["_np_random"] = None
        # It may have kept the generator under another name.
        self.cursor.tally, self.cursor.script = UNCOUNTED, None
        self._give_noises([None] * len(self.noises))

    def wire_positional(self, generator: TapeGenerator, seed: int, repeats_noise: bool) -> None:
        """Have its next episode draw from a positional tape."""
        self._core.update(_np_random=generator, _np_random_seed=seed % SEED_RANGE)
        self._give_noises([PositionalNoise(generator, x, repeats_noise) for x in self._columns])

    def wire_addressed(
        self, tally: Tally, seed: int, row: list[float], script: Script | None = None
    ) -> None:
        """Have its next episode draw from an addressed tape, whose reset has this row."""
        self.cursor.begin(tally, seed, row, script)
        self._generator.attach()
        self._core.update(_np_random=self._generator, _np_random_seed=seed % SEED_RANGE)
        pairs = zip(self.noises, self._columns, strict=True)
        self._give_noises([AddressedNoise(self.cursor, x.source, own) for x, own in pairs])

    def clone(self, copy: Callable[[gym.Env, dict], gym.Env]) -> "Instance":
        """Another instance at the same point of the same episode.

        ``copy(env, memo)`` makes a deep copy with this memo, which holds forks of the generators.
        """
        cursor, memo = self.cursor.fork(), dict[int, Any]()
        generator = memo[id(self._generator)] = self._generator.fork(cursor, memo)
        tapes = [layer.tape for layer in self.noises]
        for tape in tapes:
            memo[id(tape)] = tape.fork(cursor, memo) if isinstance(tape, AddressedNoise) else tape
        stream = self.global_stream and self.global_stream.fork()
        clone = Instance(copy(self.env, memo))
        clone.cursor, clone._generator, clone.global_stream = cursor, generator, stream
        clone.referee = shallow_copy(self.referee)
        for layer, tape in zip(clone.noises, tapes, strict=True):
            layer.tape = memo[id(tape)]
        return clone

    def stepping(self) -> tuple[Callable[..., Any], Any]:
        """After a reset: ``step`` beneath the outer wrappers that only pass it on.

        The caller does the counting for a ``TimeLimit`` among them, which is returned too.
        """
        layer: Any = self.env
        limit = None
        while type(layer) in _PASSING and "step" not in (own := vars(layer)):
            checking = not own.get("checked_step", True) or not own.get("checked_data_reuse", True)
            if checking or (limit and type(layer) is TimeLimit):
                break
            limit, layer = layer if type(layer) is TimeLimit else limit, layer.env
        step, stream = self.referee.listening(layer.step, self.hidden), self.global_stream
        return partial(stream.call, step) if stream else step, limit

    def reseed(self, seed: int, told: bool) -> None:
        """Do to the generators what ``reset(seed=seed)`` would.

        Unless it is ``told``, ``np_random_seed`` is left unset, and Gymnasium sets it when read.
        """
        self._core["_np_random"] = seeding.np_random(seed)[0]
        self._core["_np_random_seed"] = seed if told else None
        for layer in self.noises:
            layer.reseed(seed)

    @property
    def has_seed(self) -> bool:
        """Whether ``np_random_seed`` is set."""
        return self._core.get("_np_random_seed") not in (None, -1)

    def _give_noises(self, tapes: Sequence[Normals | None]) -> None:
        for layer, tape in zip(self.noises, tapes, strict=True):
            layer.tape, layer.last = tape, None


class GymnasiumBatch(BatchEnv):
    """Episodes on ``env``, and on further instances: the ``others``, or any that it can ``make``.

    Attributes:
        reserved: a tape's first columns, which the noise wrappers have; np_random has the rest.
        reset_draws: the most draws from ``np_random`` that a reset on a positional tape took.
        withholds_seeds: a seed goes straight to ``np_random``, and not to ``reset``. That changes
            nothing in an environment that has no other randomness.
        hides_seeds: a withheld seed is kept from ``np_random_seed`` too.
        beacon: tells a watchdog which episode is being stepped.
    """

    kind = "gymnasium"
    withholds_seeds = hides_seeds = False
    global_generators: GlobalGenerators

    def __init__(
        self,
        env: gym.Env,
        make: Callable[[], gym.Env] | None,
        rule: FailureRule,
        margin: Margin | None = None,
        others: Sequence[gym.Env] = (),
    ) -> None:
        self.instances = [Instance(frozen(each)) for each in (env, *others)]
        self._env, self._make, self._given = env, make, len(self.instances)
        self.rule, self.margin_of = rule, margin
        self.observation_space, self.action_space = env.observation_space, env.action_space
        self.generator, self.global_generators = TapeGenerator(), GlobalGenerators()
        self.scenario = declared_scenario(env)
        self._declared = sum(self.scenario.values())
        self.capacity = INSTANCES if make else self._given
        self.draws = self.reserved = sum(len(layer.sigma) for layer in self.instances[0].noises)
        self.reset_draws, self._positions = 0, self.reserved
        self.last_draw = 0  # the latest step at which the environment drew from a positional tape
        self._tally: Tally | None = None
        self.beacon = new_beacon()

    def use_tape(self, tape: Reader | None) -> None:
        if not self._tally:
            self._positions = self.draws  # to go on with, at the next positional tape
        self.tape, self.draws, self._tally = tape, self._positions, None
        if tape and (sources := tape.sources):
            if sources.fixed != self.reserved:
                raise ValueError(f"the tape has {sources.fixed} fixed columns, not {self.reserved}")
            self.draws, self._tally = len(sources.step_keys), Tally(sources, tape.scale)

    def note_draws(self, count: int, step: int) -> None:
        """The environment has drawn so many values from a positional tape at this step."""
        if count > self.draws:
            self.draws = count
        if step > self.last_draw:
            self.last_draw = step

    def census(self) -> Census:
        return self._tally.census() if self._tally else Census()

    @cached_property
    def copy(self) -> copies.Copy | None:
        """What makes copies of the instance, if nobody could tell that they ran its episodes."""
        self.instances[0].unwire()
        return copies.unnoticed(self._env, self.rule.function, self.margin_of)

    @left_as_found()
    def provide(self, count: int, copied: bool = False) -> int:
        """Have up to ``count`` instances ready, and return how many may be used.

        ``copied`` allows copies of the user's instance, which a policy that reads it must not.
        """
        make = self._make or (self.copy if copied and count > self._given else None)
        while make and len(self.instances) < count:
            if (made := make()).unwrapped is self._env.unwrapped:
                raise InputError(
                    "the function returns the same environment every time; "
                    "make a new one in it, or pass the instance itself"
                )
            self.instances.append(Instance(frozen(made)))
            self.between_episodes()
        return count if make else min(count, self._given)

    def between_episodes(self) -> None:
        """Tell the watchdog that work goes on, and that what comes next is no one episode's."""
        self.beacon[SEED] = NO_EPISODE
        self.beacon[BEAT] += 1

    def begin(self, instance: Instance, i: int, scenario: Array, seed: int, noise: list) -> object:
        """Reset an instance for episode ``i``. ``noise`` is the reserved part of its first row."""
        self.beacon[SEED] = instance.seed = seed
        generator, tape, declared = self.generator, self.tape, self._declared
        options = {"scenario": split_scenario(self.scenario, scenario)} if declared else None
        shared, instance.referee = self.global_generators, Referee(self.rule)
        instance.global_stream = shared.begin(seed) if shared.isolating else None
        if not tape:
            instance.unwire()
            if self.withholds_seeds:
                instance.reseed(seed, told=not self.hides_seeds)
            given = None if self.withholds_seeds else seed
            observation, _ = instance.env.reset(seed=given, options=options)
            return observation
        undeclared = scenario[declared:].tolist()
        if self._tally:
            script = None if tape.scripts is None else tape.scripts[i]
            instance.wire_addressed(self._tally, seed, noise + undeclared, script)
            observation, _ = instance.env.reset(seed=None, options=options)
            return observation
        instance.wire_positional(generator, seed, tape.repeats_noise)
        generator.cue(tape, i, noise + undeclared, self.reserved, len(undeclared))
        observation, _ = instance.env.reset(seed=None, options=options)
        self.reset_draws = max(self.reset_draws, generator.position - self.reserved)
        return observation

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        n, tape = self.provide(len(seeds)), self.tape
        self._last_infos: list[Info] = [{} for _ in seeds]
        self._margins, self._least = np.full(n, np.nan), np.full(n, np.inf)
        noise = tape.read(np.arange(n), range(self.reserved)).tolist() if tape else [[]] * n
        observations = (
            self.begin(self.instances[i], i, scenarios[i], seed, noise[i])
            for i, seed in enumerate(seeds.tolist())
        )
        rows = [codec.observation_row(self.observation_space, x) for x in observations]
        self.between_episodes()
        return np.array(rows)

    def step(self, ids: Array, actions: Array) -> Step:
        tape, generator, space = self.tape, self.generator, self.observation_space
        noise = tape.read(ids, range(self.draws)).tolist() if tape else []
        seeds = tape.seeds[ids].tolist() if tape and self._tally else []
        observations, rewards, flags = [], [], list[object]()
        each = zip(ids.tolist(), codec.each_action(self.action_space, actions), strict=True)
        for k, (i, action) in enumerate(each):
            instance = self.instances[i]
            self.beacon[SEED] = instance.seed
            self.beacon[BEAT] += 1
            if tape and seeds:
                instance.cursor.cue(seeds[k], tape.step, noise[k])
            elif tape:
                generator.cue(tape, i, noise[k], self.reserved, 0)
            stream, step = instance.global_stream, instance.env.step
            if instance.hidden:
                step = instance.referee.listening(step, instance.hidden)
            result = stream.call(step, action) if stream else step(action)
            seen, reward, terminated, truncated, info = (
                result if len(result) == 5 else five_values(result)
            )
            if tape and not seeds and generator.position > self.reserved:
                self.note_draws(generator.position, tape.step)
            if type(reward) is not float:
                reward = number(reward)
            self._last_infos[i] = info
            observations.append(codec.observation_row(space, seen))
            rewards.append(reward)
            failed = instance.referee(seen, reward, terminated, truncated, info)
            flags += terminated, truncated, failed, instance.blew_up and instance.blew_up()
            if self.margin_of:
                self._margins[i] = distance(self.margin_of(seen, info))
        self.between_episodes()
        if self.margin_of:
            np.fmin(self._least, self._margins, out=self._least)
        columns = np.fromiter(map(bool, flags), np.bool_, len(flags)).reshape(-1, 4).T
        return Step(np.array(observations), np.array(rewards), *columns)

    def infos(self, ids: Array) -> list[Info]:
        return [self._last_infos[i] for i in ids.tolist()]

    def action_masks(self, ids: Array) -> Array | None:
        try:
            methods = [self.instances[i].env.get_wrapper_attr("action_masks") for i in ids.tolist()]
        except AttributeError:
            return None
        return np.array([np.ravel(method()) for method in methods], bool)

    def endings(self, ids: Array) -> Array:
        return np.array([self.instances[i].referee.ending for i in ids.tolist()], int)

    def metrics(self) -> dict[str, Array]:
        return metric_columns([info.get("metrics") for info in self._last_infos])

    def noiseless(self, ids: Array) -> Array | None:
        if self.instances[0].sensor is None or not self.tape:
            return None
        return np.array([vars(self.instances[i].sensor)["last"] for i in ids.tolist()])

    def margins(self, ids: Array) -> Array | None:
        return self._margins[ids] if self.margin_of else None

    def margin(self) -> Array | None:
        return self._least if self.margin_of else None

    def close(self) -> None:
        while len(self.instances) > self._given:
            self.instances.pop().env.close()
        vars(self).pop("copy", None)
        for instance in self.instances:
            instance.unwire()
            for layer in layers(instance.env):
                if isinstance(layer, ParameterNoise):
                    layer.restore()


def metric_columns(tables: Sequence[Any]) -> dict[str, Array]:
    """The numbers that every episode reported in its last ``info["metrics"]``."""
    if not all(isinstance(table, dict) for table in tables):
        return {}
    names = [name for name in tables[0] if all(np.isscalar(t.get(name)) for t in tables)]
    columns = {name: np.array([table[name] for table in tables]) for name in names}
    return {name: v.astype(float) for name, v in columns.items() if v.dtype.kind in "biuf"}


def number(reward: Any) -> float:
    return float(reward) if type(reward) in SCALARS else np.asarray(reward, float).item()


def distance(value: float) -> float:
    if type(value) is float:
        return value + 0 * value
    try:
        return np.asarray(value, float).item() + 0 * value  # None would pass for NaN
    except (TypeError, ValueError):
        raise InputError(
            f"margin must return one number, the distance from failure, got {value!r}"
        ) from None


def _unshare(attributes: dict) -> None:
    """Give an object's dict keys of its own, as ``popitem`` does.

    Once ``vars`` has been asked for a dict that shares them with its class, CPython 3.11 finds
    every attribute the slow way, which adds a tenth to a cheap step.
    """
    attributes["_unshared"] = None
    attributes.popitem()


def _divergence_check(core: gym.Env) -> Callable[[], object] | None:
    """MuJoCo silently restarts a simulation that blows up; only its counters tell."""
    if type(getattr(core, "data", None)).__name__ != "MjData":
        return None
    from rsrl.backends.mujoco_physics import BROKEN

    return lambda: np.count_nonzero(core.data.warning.number[BROKEN])  # type: ignore[attr-defined]
