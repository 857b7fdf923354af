"""A task: an environment, its noise, a budget and the agent's settings."""

import difflib
import tomllib
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import gymnasium as gym
import tomli_w

from rsrl.agents.settings import Settings
from rsrl.envs import ActionNoise, ObservationNoise
from rsrl.envs.backends import make_env
from rsrl.risk.checks import InputError, check_choice, check_count, check_rho

BUILT_IN = Path(__file__).with_name("tasks")
_SETTINGS = [setting.name for setting in fields(Settings)]


@dataclass(frozen=True)
class Task:
    """The keys of a task file, which ``docs/tasks.md`` describes. The agent's are ``settings``."""

    env: str
    name: str
    description: str = ""
    observation_sigma: Any = 0.0
    observation_bias: Any = 0.0
    action_sigma: Any = 0.0
    action_gain: Any = 0.0
    max_episode_steps: int | None = None
    failure: str = "default"
    steps: int = 500_000
    seed: int = 0
    eval_rho: float | None = None
    eval_episodes: int = 2000
    eval_seed: int = 1
    env_args: Mapping[str, Any] = field(default_factory=dict)
    settings: Settings = field(default_factory=Settings)

    def __post_init__(self) -> None:
        for key in ("env", "name", "description"):
            if not isinstance(getattr(self, key), str):
                raise InputError(f"{key} must be text, got {getattr(self, key)!r}")
        counts = {"steps": 0, "seed": 0, "eval_episodes": 2, "eval_seed": 0}
        counts |= {} if self.max_episode_steps is None else {"max_episode_steps": 1}
        for key, least in counts.items():
            object.__setattr__(self, key, check_count(key, getattr(self, key), least))
        check_choice("failure", self.failure, ("default", "never"))
        if self.eval_rho is not None:
            check_rho(self.eval_rho)

    def make_env(self) -> gym.Env:
        limit = {"max_episode_steps": self.max_episode_steps} if self.max_episode_steps else {}
        env = make_env(self.env, **{**self.env_args, **limit})
        if self.observation_sigma != 0 or self.observation_bias != 0:
            env = ObservationNoise(env, self.observation_sigma, self.observation_bias)
        if self.action_sigma != 0 or self.action_gain != 0:
            env = ActionNoise(env, self.action_sigma, self.action_gain)
        return env

    def values(self) -> dict[str, Any]:
        """Every key that has a value, defaults included."""
        values = asdict(self)
        values |= values.pop("settings")
        return {key: value for key, value in values.items() if value is not None}

    def to_toml(self) -> str:
        return tomli_w.dumps(self.values())


def built_in_names() -> list[str]:
    return sorted(path.stem for path in BUILT_IN.glob("*.toml"))


def load_task(source: str | Path, changes: Mapping[str, Any] | None = None) -> Task:
    """A task from a built-in name, a TOML file or a Gymnasium id, with some keys changed.

    A change may name an entry of ``env_args``: bare if the task has it, or as ``env_args.NAME``.
    """
    values = _find(str(source))
    if not isinstance(arguments := values.setdefault("env_args", {}), dict):
        raise InputError(f"env_args must be a table of arguments, got {arguments!r}")
    keys = [key.name for key in fields(Task) if key.name not in ("settings", "env_args")]
    keys += _SETTINGS
    for key in values.keys() - {"env_args"}:
        check_choice("key", key, keys)
    for key, value in (changes or {}).items():
        if key.startswith("env_args.") or (key in arguments and key not in keys):
            arguments[key.removeprefix("env_args.")] = value
        else:
            check_choice("key", key, [*keys, *arguments])
            values[key] = value
    if "env" not in values:
        raise InputError(f'{source} names no environment; add a line like env = "Hopper-v5"')
    settings = Settings(**{key: values.pop(key) for key in _SETTINGS if key in values})
    return Task(**values, settings=settings)


def parse_value(text: str) -> Any:
    """What a user typed after ``KEY=``: a number, a truth value, a TOML list, or else text."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    for parse in (int, float):
        try:
            return parse(text)
        except ValueError:
            continue
    try:
        return tomllib.loads(f"value = {text}")["value"] if text[:1] in tuple("[{\"'") else text
    except tomllib.TOMLDecodeError:
        return text


def _find(source: str) -> dict[str, Any]:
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
        f"{', '.join(built_in_names())}, a .toml file, or a Gymnasium id"
    )


def _read(path: Path) -> dict[str, Any]:
    try:
        content = path.read_bytes()
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")  # as PowerShell and Notepad may save it
        text = content.decode("utf-16" if wide else "utf-8-sig")
        return {"name": path.stem} | tomllib.loads("\n".join(text.splitlines()))
    except OSError as error:
        raise InputError(f"cannot read the task file {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
