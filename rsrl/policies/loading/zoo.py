"""What the RL Zoo keeps beside a model: in a training folder, or in a download from the Hub."""

import inspect
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gymnasium as gym

from rsrl.backends.choice import time_limit
from rsrl.core.checks import Info, InputError, LimitError, check_count
from rsrl.core.limits import load_limited
from rsrl.policies.loading.extras import in_brief, need

if TYPE_CHECKING:
    import yaml

_PYTHON = "tag:yaml.org,2002:python/"
_BLIND = re.compile(r"(Ant|Humanoid)-v[23]")
_FOR_SHOW = ("render_mode", "render", "renders")


@dataclass(frozen=True)
class Recipe:
    """How a model was trained. The defaults are those of a model that comes alone.

    Attributes:
        folder: where the settings and the statistics are.
        normalized: whether its observations were; None if the settings do not say.
        wrappers: each one's class by name, and its arguments, from the inside out.
        action_output, normalize_in_graph: what the user has said of an ONNX graph, if anything.
    """

    folder: Path | None = None
    env_id: str | None = None
    algorithm: str | None = None
    normalized: bool | None = None
    frames: int = 1
    wrappers: list[tuple[str, Info]] = field(default_factory=list)
    env_kwargs: Info = field(default_factory=dict)
    action_output: str | None = None
    normalize_in_graph: bool | None = None

    def is_stochastic(self, env: gym.Env) -> bool:
        """Whether the Zoo lets this agent draw its actions in a test: for Atari and MiniGrid."""
        kinds = (kind.__name__ for kind in type(env.unwrapped).__mro__)
        return self.folder is not None and not {"AtariEnv", "MiniGridEnv"}.isdisjoint(kinds)

    def compare(self, env: gym.Env) -> list[str]:
        """How the environment differs from that of training, as warnings.

        Raises:
            InputError: if it leaves unset an argument that training set.
        """
        spec = env.unwrapped.spec
        given = (spec.kwargs if spec else {}) | {"max_episode_steps": time_limit(env)}
        defaults = {
            k: x.default for k, x in inspect.signature(type(env.unwrapped)).parameters.items()
        }
        differing = {
            k: x for k, x in self.env_kwargs.items() if not _same(x, (defaults | given).get(k))
        }
        if spec and (unset := {k: x for k, x in differing.items() if k not in given}):
            raise InputError(
                f"the agent in {self.folder} trained with the env_kwargs {unset}, which this "
                f"environment lacks; set them, as in --set env_args.{next(iter(unset))}=VALUE"
            )
        found = [f"the agent trained with other env_kwargs, {differing}"] * bool(differing)
        if spec and self.env_id and task_name(self.env_id) != task_name(spec.id):
            found.append(f"the agent trained on {self.env_id}, and this environment is {spec.id}")
        elif spec and spec.id != self.env_id and _BLIND.fullmatch(self.env_id or ""):
            found.append(
                f"the agent trained on {self.env_id}, whose contact forces read zero under MuJoCo "
                "2; it may do far worse here, where they do not"
            )
        return found


def task_name(env_id: str) -> str:
    """An id without its namespace, its version, and the Zoo's mark for hidden velocities."""
    return re.sub(r".*[/:]|(NoVel)?-v\d+$", "", env_id)


def read(model: Path) -> Recipe:
    """The recipe that lies beside a model, if one does.

    Raises:
        InputError: if its files are damaged, or if it lacks the one that names the wrappers.
    """
    folder = _settings_folder(model)
    if folder is None:
        return Recipe()
    if not (folder / "config.yml").is_file():
        raise InputError(
            f"{folder} lacks config.yml, which names the wrappers that the agent trained with; "
            "copy the whole folder"
        )
    config, args, saved = (_yaml(folder / f"{x}.yml") for x in ("config", "args", "env_kwargs"))
    try:
        frames, normalize = config.get("frame_stack") or 1, config.get("normalize")
        for name, arguments in _wrappers(config.get("vec_env_wrapper")):
            if name.endswith(".VecFrameStack") and frames == 1 and set(arguments) == {"n_stack"}:
                frames = arguments["n_stack"]
            elif not name.endswith((".VecMonitor", ".VecCheckNan")):
                raise ValueError(f"its vec_env_wrapper {name} cannot be repeated here")
        rewards_only = re.search(r"""norm_obs['"]?\s*[=:]\s*False""", str(normalize))
        arguments = dict(args.get("env_kwargs") or config.get("env_kwargs") or saved)
        output, inside = config.get("action_output"), config.get("normalize_in_graph")
        if not isinstance(inside, bool | None):
            raise ValueError(f"normalize_in_graph must be true or false, got {inside!r}")
        return Recipe(
            folder,
            args.get("env") and str(args["env"]),
            args.get("algo") and str(args["algo"]),
            bool(normalize and not rewards_only) if "normalize" in config else None,
            check_count("frame_stack", frames),
            _wrappers(config.get("env_wrapper")),
            {key: value for key, value in arguments.items() if key not in _FOR_SHOW},
            None if output is None else str(output),
            inside,
        )
    except (ValueError, TypeError) as error:
        raise InputError(
            f"cannot follow {folder / 'config.yml'}: {error}; correct it, or pass a module:object "
            "that gives the policy"
        ) from None


def _settings_folder(model: Path) -> Path | None:
    """In training, a folder named for the environment holds the settings. On the Hub, none does."""
    home = model.parent.resolve()
    for name in (model.stem, re.sub(r"_\d+(_[-0-9a-f]{36})?$", "", home.name)):
        if any((model.parent / name / file).is_file() for file in ("config.yml", "args.yml")):
            return model.parent / name
    inner = [x.parent for x in model.parent.glob("*/args.yml") if not any(x.parent.glob("*.zip"))]
    if len(inner) == 1 and (inner[0] / "config.yml").is_file():
        return inner[0]
    return model.parent if (model.parent / "config.yml").is_file() else None


def _wrappers(entry: Any) -> list[tuple[str, Info]]:
    """A name, a name with its arguments, or a list of those."""
    if isinstance(entry, list):
        return [wrapper for part in entry for wrapper in _wrappers(part)]
    if isinstance(entry, dict) and len(entry) == 1:
        return [(str(name), dict(arguments or {})) for name, arguments in entry.items()]
    if isinstance(entry, str):
        return [(entry, {})]
    if entry is not None:
        raise ValueError(f"{entry!r} names no wrapper")
    return []


def _yaml(path: Path) -> Info:
    if not path.is_file():
        return {}
    library = need("yaml", "onnx" if any(path.parent.glob("*.onnx")) else "sb3", path)
    loader: Any = type("Loader", (library.SafeLoader,), {})
    loader.add_multi_constructor(_PYTHON, _as_data)
    try:
        content = load_limited(path, lambda text: library.load(text, loader))
        if not isinstance(content, dict) and (content or path.name == "config.yml"):
            raise ValueError("it holds no settings")
    except LimitError:
        raise
    except (library.YAMLError, OSError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged ({in_brief(error)}); copy it again") from None
    return content or {}


def _as_data(loader: "yaml.SafeLoader", tag: str, node: Any) -> object:
    """The Zoo writes Python objects. Containers are rebuilt, and the rest stand as their names."""
    if tag == "object/apply:collections.OrderedDict":
        return dict(*loader.construct_sequence(node, deep=True))
    if tag == "tuple":
        return tuple(loader.construct_sequence(node, deep=True))
    return tag.partition(":")[2]


def _same(first: object, second: object) -> bool:
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    return (first == second) is True
