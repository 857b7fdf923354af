"""The policy that a command names: a run's folder, or whatever `load_policy` opens."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gymnasium as gym

from rsrl.agents import CVaRSPSA
from rsrl.agents.checkpoint import FILE_NAME
from rsrl.backends.choice import EnvMaker
from rsrl.core.checks import InputError
from rsrl.policies.loading import Loaded, load_policy
from rsrl.policies.loading.wrapping import Wrap
from rsrl.studies import folder as folders
from rsrl.studies.task import Task, load_task, names_code


@dataclass(frozen=True)
class Trust:
    """What code the user has allowed a file to run.

    Attributes:
        imports: modules that a run or an audit names.
        pickles: what another tool's model holds or names. That is any code, so imports too.
    """

    imports: bool = False
    pickles: bool = False

    def check(self, what: str, name: str) -> None:
        if names_code(name) and not (self.imports or self.pickles):
            raise InputError(
                f"{what}, {name!r}, imports and runs a module; if you trust it, add --allow-import "
                "(in Python, open a run with rsrl.Run.open(folder, allow_import=True))"
            )

    def check_policy(self, what: str, source: str) -> None:
        if not Path(source).exists():  # a file is read, whatever its name
            self.check(what, source)

    def check_task(self, owner: str, task: Task) -> None:
        self.check(f"this {owner}'s environment", task.env)
        self.check(f"this {owner}'s failure rule", task.failure)


def is_run(source: str | Path) -> bool:
    return any(Path(source, name).exists() for name in (folders.RECORD, FILE_NAME))


def task_of_run(folder: Path) -> Task:
    folders.read_record(folder)
    return load_task(folder / folders.TASK)


def open_policy(source: str, task: Task, trust: Trust) -> Loaded:
    """A policy, ready for the task's environment.

    Raises:
        InputError: it is missing, damaged or does not fit, or needs more trust.
    """
    return open_for(source, task.make_env, trust)


def open_for(
    source: str, make_env: EnvMaker, trust: Trust, within: tuple[Path, ...] = ()
) -> Loaded:
    """The same for a function's environments. It is the base of the runs ``within``."""
    if source.endswith(".npz"):
        return Loaded(CVaRSPSA.load(source), Wrap(), f"the rsrl agent {source}")
    if not is_run(source):
        with closing(make_env()) as env:
            try:
                return load_policy(source, env, allow_pickle=trust.pickles)
            except InputError as error:  # it names the cause, and needs no traceback of that
                raise InputError(str(error)) from None
    folder = Path(source)
    if folder.resolve() in within:
        raise InputError(f"{folder} is its own base; restore its {folders.TASK}")
    base = open_base(folder, task_of_run(folder).base, make_env, trust, within)
    if base is None:
        return Loaded(CVaRSPSA.load(folder), Wrap(), f"the rsrl run {folder}")
    agent = CVaRSPSA.load(folder, base_policy=base.policy)
    words = f"the rsrl run {folder}, a correction to {base.description}"
    return Loaded(agent, base.wrap, words, base.warnings)


def open_base(
    folder: Path,
    source: str | None,
    make_env: EnvMaker,
    trust: Trust,
    within: tuple[Path, ...] = (),
) -> Loaded | None:
    """The policy that a run corrects: where it was, or else beside the run's own files."""
    if source is None:
        return None
    trust.check_policy("this run's base policy", source)
    if not names_code(source):
        places = Path(source), Path(f"{source}.zip"), folder / Path(source).name
        if not (found := [path for path in places if path.exists()]):
            raise InputError(
                f"{folder} holds a correction to the policy {source}, which is gone; put it back, "
                f"or copy it into {folder}"
            )
        source = str(found[0])
    return open_for(source, make_env, trust, (*within, folder.resolve()))


def env_maker(task: Task, loaded: Loaded | None) -> EnvMaker:
    """A function that makes the task's environment, inside the wrappers that the policy needs."""
    return task.make_env if loaded is None else partial(_wrapped, task, loaded.wrap)


def _wrapped(task: Task, wrap: Callable[[gym.Env], gym.Env]) -> gym.Env:
    return wrap(task.make_env())
