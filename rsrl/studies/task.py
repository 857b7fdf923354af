"""A task: an environment, its noise, a budget and the agent's settings."""

import difflib
import math
import os
import pkgutil
import sys
import tomllib
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

import gymnasium as gym
import tomli_w
from numpy.typing import ArrayLike

from rsrl.agents.settings import ON_A_BASE, Settings
from rsrl.backends.choice import make_env
from rsrl.core import limits
from rsrl.core.checks import (
    Info,
    InputError,
    LimitError,
    check_choice,
    check_count,
    check_number,
    check_rho,
)
from rsrl.envs import (
    ActionDelay,
    ActionNoise,
    ObservationNoise,
    ParameterNoise,
    Push,
    SensorDropout,
)
from rsrl.envs.contract import checked
from rsrl.envs.failure import NAMED, Failure
from rsrl.envs.registering import prefix_hint
from rsrl.envs.wrappers.noise import Scale

BUILT_IN = Path(__file__).with_name("tasks")
_SETTINGS = [setting.name for setting in fields(Settings)]
_BUDGETS = {"steps", "iterations", "seconds"}
TRAINING_KEYS = {*_SETTINGS, *_BUDGETS, "seed", "base"}
TABLES = ("env_args", "parameter_sigma")  # keys whose entries are changed as TABLE.NAME
_LIMITS = dict.fromkeys([*_BUDGETS, "max_episode_steps"], limits.MAX_STEPS)
_LIMITS["eval_episodes"] = limits.MAX_EPISODES


@dataclass(frozen=True)
class Task:
    """The keys of a task file. Those of `Settings` stand beside them, and become ``settings``.

    Attributes:
        env: a Gymnasium id, or ``module:Id`` to import the module that registers it.
        name: shown in tables and the report; by default the file's name.
        description: shown beside it.
        observation_sigma: the ``sigma`` of `ObservationNoise`: white noise on what the agent sees.
        observation_bias: its ``bias``: an offset held for the episode.
        action_sigma: the ``sigma`` of `ActionNoise`: white noise on the action.
        action_gain: its ``gain``: the spread of each actuator's log gain, held for the episode.
        parameter_sigma: the ``sigmas`` of `ParameterNoise`, a table. Change one with
            ``--set parameter_sigma.body_mass=0.1``.
        push_sigma: the ``sigma`` of `Push`: the force of a shove, in newtons.
        push_rate: its ``rate``: the chance of one at each step.
        push_steps: its ``steps``: how long one lasts.
        push_body: its ``body``.
        action_delay: the ``steps`` of `ActionDelay`: a count, or ``[least, greatest]``.
        dropout_rate: the ``rate`` of `SensorDropout`: each reading's chance at each step.
        dropout_steps: its ``steps``: how long a reading is out.
        dropout_mode: its ``mode``: ``"stuck"`` or ``"zero"``.
        max_episode_steps: the length of an episode; by default the environment's.
        failure: ``"default"``, ``"never"``, ``"terminated"``, ``"truncated"``, ``"reported"``, or
            ``module:function`` for a rule of your own.
        base: a policy to harden, named as for ``rsrl audit``. Some defaults then differ.
        steps: the budget of training; 0 tests the untrained policy.
        iterations: a budget in place of ``steps``; the schedules are then shares of it.
        seconds: a budget of time in place of those. The run then depends on the machine's speed,
            so its seed does not repeat it.
        seed: of training.
        eval_rho: the tail mass of the closing test; by default ``rho``. A built-in task's own gives
            way to a ``rho`` that you set.
        eval_episodes: its episodes.
        eval_seed: its seed.
        eval_importance_sampling: false makes the test a Monte Carlo one, with no search.
        env_args: arguments of the environment. Change one with ``--set env_args.g=5``, or with
            ``--set g=5`` if the task has it.
        settings: the agent's.
    """

    env: str
    name: str
    description: str = ""
    observation_sigma: Scale = 0.0
    observation_bias: Scale = 0.0
    action_sigma: ArrayLike = 0.0
    action_gain: ArrayLike = 0.0
    max_episode_steps: int | None = None
    failure: str = "default"
    steps: int = 500_000
    iterations: int | None = None
    seed: int = 0
    eval_rho: float | None = None
    eval_episodes: int = 2000
    eval_seed: int = 1
    eval_importance_sampling: bool = True
    env_args: Info = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)
    parameter_sigma: Info = field(default_factory=dict)
    push_sigma: float | None = None
    push_rate: float | None = None
    push_steps: int | None = None
    push_body: str | None = None
    action_delay: int | list[int] | None = None
    dropout_rate: float | None = None
    dropout_steps: int | None = None
    dropout_mode: str | None = None
    base: str | None = None
    seconds: float | None = None

    def __post_init__(self) -> None:
        for key in ("env", "name", "description"):
            if not isinstance(getattr(self, key), str):
                raise InputError(f"{key} must be text, got {getattr(self, key)!r}")
        counts = {"steps": 0, "seed": 0, "eval_episodes": 2, "eval_seed": 0}
        optional = {"max_episode_steps": 1, "iterations": 0}
        counts |= {key: least for key, least in optional.items() if getattr(self, key) is not None}
        for key, least in counts.items():
            most = _LIMITS.get(key, math.inf)
            object.__setattr__(self, key, check_count(key, getattr(self, key), least, most))
        if not isinstance(self.failure, str) or ":" not in self.failure:
            check_choice("failure", self.failure, ("default", *NAMED, "module:function"))
        if not isinstance(weighted := self.eval_importance_sampling, bool):
            raise InputError(f"eval_importance_sampling must be true or false, got {weighted!r}")
        if self.seconds is not None:
            object.__setattr__(
                self, "seconds", check_number("seconds", self.seconds, 0, above=True)
            )
        if self.eval_rho is not None:
            check_rho(self.eval_rho)
        for prefix, needed in (("push_", "sigma"), ("dropout_", "rate")):
            if (given := self._group(prefix)) and needed not in given:
                raise InputError(f"{prefix}{min(given)} cannot apply without {prefix}{needed}")

    def make_env(self) -> gym.Env:
        """Return a new environment with its disturbances, or raise InputError if that fails."""
        if ":" in self.env:
            _look_beside_the_user()
        limit = {"max_episode_steps": self.max_episode_steps} if self.max_episode_steps else {}
        env = checked(self.env, lambda: make_env(self.env, **{**self.env_args, **limit}))
        if self.parameter_sigma:
            env = ParameterNoise(env, self.parameter_sigma)
        if push := self._group("push_"):
            env = Push(env, **push)
        if self.observation_sigma != 0 or self.observation_bias != 0:
            env = ObservationNoise(env, self.observation_sigma, self.observation_bias)
        if self.action_sigma != 0 or self.action_gain != 0:
            env = ActionNoise(env, self.action_sigma, self.action_gain)
        if dropout := self._group("dropout_"):
            env = SensorDropout(env, **dropout)
        if self.action_delay is not None:
            env = ActionDelay(env, self.action_delay)
        return env

    def _group(self, prefix: str) -> Info:
        """The keys with this prefix that are set, as the arguments of their wrapper."""
        own = {key: value for key, value in vars(self).items() if key.startswith(prefix)}
        return {key.removeprefix(prefix): value for key, value in own.items() if value is not None}

    def values(self) -> Info:
        """Every key that has a value, defaults included."""
        values = asdict(self)
        values |= values.pop("settings")
        if self.iterations is not None or self.seconds:
            del values["steps"]
        values["parameter_sigma"] = values["parameter_sigma"] or None
        return {key: value for key, value in values.items() if value is not None}

    def to_toml(self) -> str:
        try:
            return tomli_w.dumps(self.values())
        except TypeError as error:
            raise InputError(
                f"a task holds only numbers, text, lists and tables: {error}"
            ) from None

    def difference(self, other: "Task") -> str | None:
        """The first key in which the two would train or test differently, with both values."""
        ours, theirs = (_flatten(tomllib.loads(task.to_toml())) for task in (self, other))
        for key in sorted((ours.keys() | theirs.keys()) - {"name", "description"}):
            a, b = ours.get(key), theirs.get(key)
            if a != b and repr(a) != repr(b):  # NaN is not equal to itself
                return f"{key}={a!r}, not {b!r}"
        return None


def flat(task: Task) -> Info:
    """A task's values, with a table's as ``TABLE.NAME``."""
    return _flatten(task.values())


def _flatten(values: Info) -> Info:
    tables = {table: values.pop(table, {}) for table in TABLES}
    return values | {f"{x}.{key}": value for x in TABLES for key, value in tables[x].items()}


def failure_rule(task: Task) -> Failure | str | None:
    """The task's ``failure``, as agents and audits take it."""
    if ":" not in task.failure:
        return None if task.failure == "default" else task.failure
    _look_beside_the_user()
    try:
        return pkgutil.resolve_name(task.failure)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(f"cannot find the failure rule {task.failure!r}: {error}") from None


def _look_beside_the_user() -> None:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())


def names_code(source: str) -> bool:
    """Whether it is ``module:object``, and so is imported."""
    return ":" in os.path.splitdrive(source)[1]


def pinned(source: str, folder: Path = Path()) -> str:
    """A policy's name that holds from any folder: a path becomes a whole one."""
    is_module = names_code(source) and not source.rpartition(":")[0].endswith(".py")
    is_module &= not (folder / source).exists()
    return source if is_module else os.path.abspath(folder / Path(source).expanduser())


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_task(source: str | Path, changes: Info | None = None) -> Task:
    """A task from a built-in name, a TOML file or a Gymnasium id, with some keys changed.

    A change may name an entry of ``env_args``: bare if the task has it, or as ``env_args.NAME``.

    Returns:
        The task, with every key checked.

    Raises:
        InputError: the source is unknown or unreadable, or a key is unknown or out of range.
    """
    values, changes = _find(str(source)), changes or {}
    if "rho" in changes and str(source) in built_in_names():  # it is tested at the tail asked for
        values.pop("eval_rho", None)
    return _build(values, changes, Path(source))


def task_from_toml(text: str, source: Path) -> Task:
    """The task that ``to_toml`` wrote into another file."""
    return _build(limits.parse_limited(str(source), tomllib.loads, text), {}, source)


def changed(task: Task, changes: Info) -> Task:
    """The task with some keys changed, as ``load_task`` would change them."""
    return _build(task.values(), changes, Path(task.name))


def _build(values: Info, changes: Info, source: Path) -> Task:
    arguments = _table(values, "env_args")
    keys = [key.name for key in fields(Task) if key.name not in ("settings", "env_args")]
    keys += _SETTINGS
    for key in values.keys() - {"env_args"}:
        check_choice("key", key, keys)
    limits.check_depth("a change", changes)
    if "seconds" in arguments:  # the environment's, as it was before tasks had such a key
        changes = {f"env_args.{k}" if k == "seconds" else k: x for k, x in changes.items()}
    for given in (values, changes):
        if len(budgets := [key for key in given if key in _BUDGETS]) > 1:
            first, second, *_ = sorted(budgets, reverse=True)
            raise InputError(f"{first} and {second} are both budgets of training; give only one")
    if _BUDGETS & changes.keys():
        values = {key: value for key, value in values.items() if key not in _BUDGETS}
    for key, value in changes.items():
        if key.startswith("env_args.") or (key in arguments and key not in keys):
            arguments[key.removeprefix("env_args.")] = value
        elif key.startswith("parameter_sigma."):
            entry = {key.removeprefix("parameter_sigma."): value}
            values["parameter_sigma"] = _table(values, "parameter_sigma") | entry
        else:
            check_choice("key", key, [*keys, *arguments])
            values[key] = value
    if "env" not in values:
        raise InputError(f'{source} names no environment; add a line like env = "Hopper-v5"')
    _table(values, "parameter_sigma")
    if "base" in values:
        if not isinstance(base := values["base"], str) or not base:
            raise InputError(f"base must name a policy, such as model.zip, got {base!r}")
        values["base"] = pinned(base, Path() if "base" in changes else source.parent)
        # A base needs no time on the mean; a task's own warm-up is for a start from nothing.
        own = changes if "base" in changes else values
        values = ON_A_BASE | values
        values |= {"warmup": own.get("warmup", 0.0), "starts": own.get("starts", 1)}
    if changes.get("warmup") == 0:  # a task's own starts are those of its warm-up
        values["starts"] = changes.get("starts", 1)
    settings = Settings(**{key: values.pop(key) for key in _SETTINGS if key in values})
    return Task(**values, settings=settings)


def _table(values: Info, key: str) -> Info:
    if not isinstance(table := values.setdefault(key, {}), dict):
        raise InputError(f"{key} must be a table, got {table!r}; give an entry as {key}.NAME")
    return table


def parse_value(text: str) -> object:
    """What a user typed after ``KEY=``: a number, a truth value, a TOML list, or else text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    if text[:1] not in tuple("[{\"'"):
        return text
    try:
        return limits.parse_limited("a value", tomllib.loads, f"value = {text}")["value"]
    except LimitError:
        raise
    except ValueError:
        return text


def _find(source: str) -> Info:
    if source in built_in_names():
        return _read(BUILT_IN / f"{source}.toml")
    if source.lower().endswith(".toml"):
        return _read(Path(source))
    if ":" in source or source in gym.registry:
        return {"env": source, "name": source}
    nearest = difflib.get_close_matches(source, [*built_in_names(), *gym.registry], n=1)
    hint = f" (did you mean {nearest[0]!r}?)" if nearest else ""
    raise InputError(
        f"unknown task or environment {source!r}{hint}; pass one of "
        f"{', '.join(built_in_names())}, a .toml file, or a Gymnasium id{prefix_hint(source)}"
    )


def _read(path: Path) -> Info:
    try:
        content = limits.read_limited(path, limits.MAX_DOCUMENT)
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell and Notepad may save it
        text = content.decode("utf-16" if wide else "utf-8-sig")
        text = "\n".join(text.splitlines())
        return {"name": path.stem} | limits.parse_limited(str(path), tomllib.loads, text)
    except OSError as error:
        raise InputError(f"cannot read the task file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except LimitError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
