"""From what a user names to a policy that acts as it did in training."""

import re
from dataclasses import dataclass
from pathlib import Path

import gymnasium as gym
import numpy as np

from rsrl.core.checks import InputError
from rsrl.core.limits import MAX_MODEL, check_limit
from rsrl.policies import sb3, stages
from rsrl.policies.adapter import StagedPolicy, with_normalizing
from rsrl.policies.base import PolicyLike
from rsrl.policies.loading import objects, statistics, wrapping, zoo
from rsrl.policies.loading.archive import Archive
from rsrl.policies.loading.graph import Graph

KINDS = "a Stable-Baselines3 .zip, an .onnx file, an RL Zoo folder, or module:object"
_OBJECT = re.compile(r"(.+\.py|\w[\w.]*):\w[\w.]*")
_NOT_FINAL = re.compile(r"best_model|.*_\d+_steps|train_eval_metrics")
_HER_PARTS = ("observation", "desired_goal")
_INSIDE = "normalised inside its graph"
_LFS = b"version https://git-lfs"


@dataclass(frozen=True)
class Loaded:
    """A policy, and what it needs around it.

    Attributes:
        policy: goes wherever a policy does. It normalises and stacks observations by itself.
        wrap: from an environment to the one that the policy acts in; mostly, the same one.
        description: one line that says what was loaded, and what was done to it.
        warnings: how the environment differs from that of training, where the files tell.
        stochastic: whether its own library lets it draw its actions when it is tested. Then pass
            ``deterministic=False`` to ``evaluate``, as ``rsrl audit`` does.
    """

    policy: PolicyLike
    wrap: wrapping.Wrap
    description: str
    warnings: tuple[str, ...] = ()
    stochastic: bool = False


def load_policy(source: str | Path, env: gym.Env, *, allow_pickle: bool = False) -> Loaded:
    """Open a policy for an environment, with the normalisation and wrappers that lie beside it.

    Args:
        source: a Stable-Baselines3 or sb3-contrib zip, an ONNX file, a folder that holds one (an
            RL Zoo agent's, say), or ``module:object``, which is imported.
        env: the environment, without the wrappers that the files name. It is only read.
        allow_pickle: run code that a file holds or names, such as a network of the user's own.

    Returns:
        The policy, to be run on ``wrap(env)``.

    Raises:
        InputError: if a file is missing or damaged, does not fit the environment, or needs
            ``allow_pickle``.
    """
    path = Path(source).expanduser()
    try:
        if not path.exists() and _OBJECT.fullmatch(str(source)):
            return Loaded(objects.load(str(source)), wrapping.Wrap(), str(source))
        return _load_file(_model_file(path), env, allow_pickle)
    except OSError as error:
        raise InputError(f"cannot read {error.filename or path}: {error.strerror}") from None


def _model_file(path: Path) -> Path:
    if not path.exists() and (zipped := path.with_name(f"{path.name}.zip")).is_file():
        path = zipped  # as Stable-Baselines3 names it
    if not path.exists():
        raise InputError(f"there is no file or folder {path}; pass {KINDS}")
    if path.is_dir():
        path = _model_in(path)
    if path.suffix.lower() not in (".zip", ".onnx"):
        raise InputError(
            f"cannot tell how {path} acts; pass {KINDS}. For other weights, write a module that "
            "loads them, and name its policy"
        )
    check_limit(str(path), path.stat().st_size, MAX_MODEL, "bytes")
    with path.open("rb") as file:
        head = file.read(len(_LFS))
    if head == _LFS:
        raise InputError(f"{path} is a Git LFS pointer, not the model; run git lfs pull")
    if not head:
        raise InputError(f"{path} is empty; copy or save it again")
    return path


def models_in(folder: Path) -> list[Path]:
    zips = sorted(x for x in folder.glob("*.zip") if x.stem != "train_eval_metrics")
    return zips or sorted(folder.glob("*.onnx"))


def final_model(folder: Path) -> Path | None:
    """The final model of a folder, or else its only one; None if it has no such model."""
    models = models_in(folder)
    final = [x for x in models if not _NOT_FINAL.fullmatch(x.stem)]
    for found in (final, models):
        if len(found) == 1:
            return found[0]
    # It may be the Zoo's folder of settings, or a zip's unpacked copy.
    beside = folder.resolve().parent / f"{folder.resolve().name}.zip"
    return beside if beside.is_file() and not models else None


def _model_in(folder: Path) -> Path:
    if found := final_model(folder):
        return found
    below = sorted({x.parent for pattern in ("*/*.zip", "*/*/*.zip") for x in folder.glob(pattern)})
    if choices := models_in(folder) or below:
        more = f", and {len(choices) - 3} more" if len(choices) > 3 else ""
        raise InputError(
            f"{folder} is not the folder of one model; pass one of "
            f"{', '.join(map(str, choices[:3]))}{more}"
        )
    raise InputError(f"{folder} holds no model: it has no .zip or .onnx file; pass {KINDS}")


def _load_file(path: Path, env: gym.Env, allow_pickle: bool) -> Loaded:
    recipe = zoo.read(path)
    model: sb3.Model | Graph
    joins = False
    if path.suffix.lower() == ".zip":
        archive = Archive(path)
        model, normalized = archive.model(allow_pickle), sb3.was_normalized(archive.fields)
        joins = "n_sampled_goal" in archive.fields and _takes_joined_goals(model, env)
        words = [f"{type(model.network).__name__} of Stable-Baselines3"]
    else:
        model, twin = Graph(path, recipe.action_output), path.with_suffix(".zip")
        normalized = sb3.was_normalized(Archive(twin).fields) if twin.is_file() else None
        words = ["ONNX"]
        if model.exported:  # the files beside it are those of its base, if they are anyone's
            recipe = zoo.Recipe(normalize_in_graph=True)
    if recipe.env_id:
        words.append(f"trained by the RL Zoo's {recipe.algorithm} on {recipe.env_id}")
    warnings = recipe.compare(env)
    wrap, steps, wrappers = wrapping.split(recipe, env, allow_pickle)
    wrapped = wrap(env)
    seen, actions, first = wrapped.observation_space, wrapped.action_space, len(steps)
    words += wrappers
    scaling, file, normalised = _normalisation(path, model, recipe, normalized)
    if recipe.frames > 1:
        steps += stages.stacking(recipe.frames, stages.example(steps, seen), seen, scaling)
        words.append(f"{recipe.frames} frames stacked")
    if joins:
        steps.append(stages.Join(_HER_PARTS))
        words.append("observation and goal joined, as by the old HER")
    try:
        steps = with_normalizing(steps, scaling, seen, first)
    except InputError as error:
        raise InputError(f"{file or path}: {error}") from None
    words.append(normalised)

    examples = stages.example(steps, seen)
    if isinstance(model, Graph):
        model.fit(examples, seen, actions)
        words += _scaling(model, actions)
        warnings += _unscaled_mean(model, actions)
    else:
        try:
            model.check(examples, seen, actions)
        except InputError as error:
            raise InputError(f"{path}: {error}{_stack_hint(model, examples, actions)}") from None
    if stochastic := model.stochastic and recipe.is_stochastic(env):
        words.append("stochastic in the Zoo's tests")
    policy, description = StagedPolicy(model, stages=tuple(steps)), ", ".join(words)
    return Loaded(policy, wrap, f"{path.name} ({description})", tuple(warnings), stochastic)


def _takes_joined_goals(model: sb3.Model, env: gym.Env) -> bool:
    """Up to Stable-Baselines3 1.0, HER showed its model a goal task's parts in one row."""
    parts = stages.by_key(env.observation_space)
    return isinstance(model.observation_space, gym.spaces.Box) and parts.keys() >= {*_HER_PARTS}


def _normalisation(
    path: Path, model: sb3.Model | Graph, recipe: zoo.Recipe, normalized: bool | None
) -> tuple[list[stages.Stage], Path | None, str]:
    """The stages that normalise for this model, the file that they are from, and both in words."""
    graph = model if isinstance(model, Graph) else None
    inside = recipe.normalize_in_graph if graph else False
    if inside:
        return [], None, _INSIDE
    normalized = normalized if recipe.normalized is None else recipe.normalized
    centres = bool(graph and graph.centres and inside is None)
    try:
        file = statistics.find(path, [path.parent, recipe.folder or path.parent], normalized)
    except InputError:
        if not centres:
            raise
        file = None
    if not (scaling := statistics.read(file) if file else []):
        return [], None, _INSIDE if centres else "not normalised"
    if graph and inside is None and graph.normalises(scaling):
        return [], None, _INSIDE
    assert file
    return scaling, file, f"normalised by {file.name}"


def _unscaled_mean(model: Graph, actions: gym.Space) -> list[str]:
    if not (model.halved and isinstance(actions, gym.spaces.Box)) or _is_unit(actions):
        return []
    return [
        "the mean in the graph's output is taken as the action, and clipped to its bounds; if "
        "training rescaled it from (-1, 1), as RLlib does by default, export that step too"
    ]


def _is_unit(actions: gym.spaces.Box) -> bool:
    return bool(np.all(actions.low == -1) and np.all(actions.high == 1))


def _scaling(model: Graph, actions: gym.Space) -> list[str]:
    if not isinstance(actions, gym.spaces.Box):
        return []
    words = ["acting by its mean, without the deviation"] if model.halved else []
    if not (model.squashed and actions.is_bounded()):
        return [*words, "actions clipped to their bounds"]
    return words if _is_unit(actions) else [*words, "its tanh rescaled to the actions' bounds"]


def _stack_hint(model: sb3.Model, examples: stages.Examples, actions: gym.Space) -> str:
    """A zip does not say that its frames were stacked, but its shapes may suggest it."""
    if None not in examples or model.action_space != actions:
        return ""
    frames, rest = divmod(np.prod(model.observation_space.shape or ()), examples[None].size)
    if rest or frames < 2:
        return ""
    return (
        f". If that was VecFrameStack, put a config.yml with 'frame_stack: {frames:.0f}' beside it"
    )
