"""Choosing a back end: a fast one only where it is exact."""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

import gymnasium as gym
from gymnasium.envs.registration import EnvSpec, get_env_id
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from rsrl.backends.batch import BatchEnv
from rsrl.core.checks import Info, InputError
from rsrl.envs.registering import prefix_hint
from rsrl.envs.robots import Robot, callbacks, find_robot, has_batches, import_batches
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.disturbances import ActionDelay, Push, SensorDropout
from rsrl.envs.wrappers.noise import ActionNoise, ObservationNoise
from rsrl.envs.wrappers.parameters import ParameterNoise

EnvMaker = Callable[[], gym.Env]
EnvLike = gym.Env | gym.vector.VectorEnv | str | EnvMaker
_HEEDING = (
    "gymnasium.",
    "rsrl.",
    "stable_baselines3.",
    "sb3_contrib.",
)  # no step of theirs outlasts a limit
_IDLE = (TimeLimit, OrderEnforcing, PassiveEnvChecker)  # a batch has nothing to do for these
_OWN = (ObservationNoise, ActionNoise, ActionDelay, SensorDropout, Push, ParameterNoise)
LONGEST_DELAY = 1000  # steps; a batch keeps room for so many actions of each episode


def make_env(env: EnvLike, **arguments: object) -> gym.Env:
    """An environment from itself, its id, or a function that makes one."""
    if isinstance(env, str):
        try:
            return gym.make(env, **Info(arguments))
        except (gym.error.NameNotFound, gym.error.NamespaceNotFound) as error:
            cause = str(error).rstrip(". ") + prefix_hint(env)
            raise InputError(f"cannot make the environment {env!r}: {cause}") from None
        except gym.error.Error as error:
            raise InputError(f"cannot make the environment {env!r}: {error}") from None
        except TypeError as error:
            refused = [key for key in arguments if f"keyword argument '{key}'" in str(error)]
            if not refused:
                raise
            raise InputError(f"{env} takes no argument {refused[0]!r}; leave it out") from None
        except ModuleNotFoundError as error:
            if not f"{env.partition(':')[0]}.".startswith(f"{_missing(error)}."):
                raise  # the user's module was found, and the mistake is inside it
            raise InputError(
                f"cannot make the environment {env!r}: its module is not on the Python path"
            ) from None
    made = env() if callable(env) and not isinstance(env, gym.Env) else env
    if not isinstance(made, gym.Env):
        raise InputError(
            "env must be one Gymnasium environment, its id, or a function that makes one, "
            f"got {type(made).__name__}"
        )
    if callbacks() and has_batches():
        import_batches()
    return made


def registered(name: str) -> list[EnvSpec]:
    """An id's registration; for an id with no version, that of every version."""
    name, specs = name.rpartition(":")[2], gym.registry.values()
    return [x for x in specs if name in (x.id, get_env_id(x.namespace, x.name, None))]


def register_as(name: str, specs: list[EnvSpec]) -> None:
    """Make an id mean here what `registered` said in another process."""
    if module := name.rpartition(":")[0]:  # first, or its import would register it again
        with suppress(ModuleNotFoundError):  # which making the environment explains
            import_module(module)
    gym.registry.update({spec.id: spec for spec in specs})
    for old in {spec.id for spec in registered(name)} - {spec.id for spec in specs}:
        gym.registry.pop(old, None)


def fast_batch(env: gym.Env, threads: int) -> BatchEnv | None:
    """A vectorised twin of ``env``, or None unless every layer of it is understood."""
    found = twin(env, threads)
    return None if isinstance(found, str) else found


def twin(env: gym.Env, threads: int, obstacle: str | None = None) -> BatchEnv | str:
    """A vectorised twin of ``env``; or else why there is none.

    An ``obstacle`` leaves a robot's physics to MuJoCo, for that reason.
    """
    *wrappers, core = stack = list(layers(env))
    make_batch = vars(type(core)).get("make_batch")  # a subclass may step differently
    if isinstance(robot := None if make_batch else find_robot(core), str):
        return robot
    for layer in stack:
        name = type(layer).__name__
        if any(callable(getattr(type(layer), key, None)) for key in vars(layer)):
            return f"a method of {name} has been replaced"
        if layer is not core and type(layer) not in _IDLE + _OWN:
            return f"rsrl's simulator does not know the wrapper {name}"
        if isinstance(layer, ActionDelay) and layer.delays[-1] > LONGEST_DELAY:
            return f"rsrl's simulator delays actions by at most {LONGEST_DELAY:,} steps"
    own = [wrapper for wrapper in reversed(wrappers) if type(wrapper) in _OWN]
    varied = {name for x in own if isinstance(x, ParameterNoise) for name in x.values}
    if robot:
        batch = _robots(
            robot, threads, obstacle, varied, [x.body for x in own if isinstance(x, Push)]
        )
    elif varied:
        return f"rsrl's simulator cannot vary {min(varied)} by the episode"
    else:
        assert make_batch
        batch = make_batch(core, threads)
    if isinstance(batch, str) or not own:
        return batch
    from rsrl.backends.disturbed_batch import DisturbedBatch  # loads Numba

    return DisturbedBatch(batch, env, own)


def _robots(
    robot: Robot, threads: int, obstacle: str | None, varied: set[str], pushed: list[int]
) -> BatchEnv | str:
    from rsrl.backends.mujoco_batch import MujocoBatch
    from rsrl.backends.planar import constants, fitness

    if fixed := varied - constants.VARIABLE:
        return f"rsrl's simulator cannot vary {min(fixed)} by the episode"
    obstacle = obstacle or fitness.obstacle(robot.env.model, robot.name)
    if obstacle and (varied or pushed or not has_batches()):
        return obstacle
    return MujocoBatch(robot, threads, obstacle, pushed)


def time_limit(env: gym.Env) -> int | None:
    """The step by which the wrappers truncate an episode, if that can be told.

    A limit that counts in its own way, or lies under a wrapper that may overrule it, tells nothing.
    """
    limits = []
    for layer in layers(env):
        step = getattr(layer.step, "__func__", None)
        if step is TimeLimit.step:
            limits.append(vars(layer)["_max_episode_steps"])
        elif not str(getattr(step, "__module__", None)).startswith(_HEEDING):
            break
    return min(limits, default=None)


def _missing(error: BaseException) -> str | None:
    """The name of the missing module; Gymnasium raises a new error that lacks it."""
    return getattr(error.__cause__ or error, "name", None)
