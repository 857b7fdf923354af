"""A run: one task trained into one folder."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Self

import gymnasium as gym

from rsrl.agents import CVaRSPSA, Evaluation, Iteration, checkpoint, evaluate
from rsrl.agents.agent import design_of, planned_steps, replan, warnings_after_test
from rsrl.agents.checkpoint import FILE_NAME
from rsrl.core.checks import Info, InputError
from rsrl.core.files import PARTIAL, write_atomically
from rsrl.core.interrupts import Interrupts
from rsrl.policies.loading import Loaded
from rsrl.studies import folder as folders
from rsrl.studies import sources
from rsrl.studies.gate import passed, proved
from rsrl.studies.glucose import FAST, REAL, risk_indices
from rsrl.studies.history import History
from rsrl.studies.task import Task, failure_rule, load_task

SAVE_EVERY = 10.0  # seconds: little to lose, and little time spent writing


@dataclass
class Run:
    """A task and its agent, after ``iterations`` of training that took ``seconds``.

    The agent's file is the checkpoint. The history is written before it and the record after it,
    so that a process may die between any two writes.
    """

    folder: Path
    task: Task
    agent: CVaRSPSA
    workers: int | None = None
    cluster: str | None = field(default=None, kw_only=True)
    _base: Loaded | None = field(default=None, repr=False, kw_only=True)
    iterations: int = field(default=0, init=False)
    seconds: float = field(default=0.0, init=False)

    def __post_init__(self) -> None:
        self.folder = Path(self.folder)
        self._history = History(self.folder / "progress.csv")
        self._lock = folders.new_lock(self.folder)

    @classmethod
    def start(
        cls,
        task: Task,
        folder: Path | None = None,
        workers: int | None = None,
        *,
        allow_import: bool = False,
        allow_pickle: bool = False,
    ) -> Self:
        """Claim an empty folder; by default a new one under ``runs``.

        The task's ``base`` needs ``allow_pickle`` if its file holds code that must run, and
        ``allow_import`` if it is a run that names a module.

        Returns:
            The run, saved before any training.

        Raises:
            InputError: the folder is not empty or is in use, or the task cannot be made.
        """
        base = _open_base(task, sources.Trust(allow_import, allow_pickle))
        agent, text = _new_agent(task, workers, base), task.to_toml()
        run = cls(folder or folders.new_folder(task), task, agent, workers, _base=base)
        folders.check_unused(run.folder)
        with run.locked():
            folders.check_unused(run.folder)  # another process may have been quicker
            write_atomically(run.folder / folders.TASK, text)
            run._begin()
        return run

    @classmethod
    def open(
        cls,
        folder: Path,
        workers: int | None = None,
        allow_import: bool = False,
        *,
        allow_pickle: bool = False,
    ) -> Self:
        """Read a run. One whose task names a module needs ``allow_import``.

        Returns:
            The run at its last checkpoint.

        Raises:
            InputError: its files are missing, damaged or newer, or the import is not allowed.
        """
        task = sources.task_of_run(folder := Path(folder))
        trust = sources.Trust(allow_import, allow_pickle)
        trust.check_task("run", task)
        base = sources.open_base(folder, task.base, task.make_env, trust)
        run = cls(folder, task, _saved_agent(folder, base), workers, _base=base)
        run._recall()
        return run

    @classmethod
    def resume(
        cls,
        task: Task,
        folder: Path | None = None,
        workers: int | None = None,
        *,
        allow_import: bool = False,
        allow_pickle: bool = False,
    ) -> Self:
        """Open a run of this very task at its last checkpoint, or start it if it has none.

        Returns:
            The run, ready to ``train``.

        Raises:
            InputError: the folder holds another task, or is in use.
        """
        folder = Path(folder or folders.latest_folder(task))
        if not (folder / folders.TASK).exists():
            return cls.start(
                task, folder, workers, allow_import=allow_import, allow_pickle=allow_pickle
            )
        if (folder / folders.RECORD).exists():
            folders.read_record(folder)  # a newer format explains a task that cannot be read
        folders.check_same_task(folder, task)
        with folders.holding(folders.new_lock(folder), folder):
            if not (folder / folders.RECORD).exists() and not _saved_steps(folder):
                task = load_task(folder / folders.TASK)
                base = _open_base(task, sources.Trust(allow_import, allow_pickle))
                cls(folder, task, _new_agent(task, workers, base))._begin()
            return cls.open(folder, workers, allow_import=True, allow_pickle=allow_pickle)

    @property
    def share_done(self) -> float:
        """The share of the task's budget that is spent, from 0 to 1."""
        done, budget = self.agent.num_timesteps, self.task.steps
        if self.task.iterations is not None:
            done, budget = self.iterations, self.task.iterations
        elif self.task.seconds:
            return min(self.seconds / self.task.seconds, 1.0)
        return done / budget if done < budget else 1.0

    @property
    def finished(self) -> bool:
        return self.share_done == 1

    @property
    def history(self) -> list[Iteration]:
        """Every iteration so far, read from the folder."""
        return list(self.iterate_history())

    def iterate_history(self) -> Iterator[Iteration]:
        return self._history.rows(self.agent.num_timesteps)

    def locked(self) -> AbstractContextManager[None]:
        """Keep other processes from writing in the folder, as ``train`` and ``save`` do."""
        return folders.holding(self._lock, self.folder)

    def train(self, callback: Callable[[Iteration], object] | None = None) -> None:
        """Train from the folder's checkpoint to the end of the task's budget, saving as it goes.

        Ctrl-C and SIGTERM take effect once the iteration under way is saved. After any error,
        the run is back at its checkpoint.

        Raises:
            InputError: another process is working on the folder, or its files do not match.
        """
        if self.finished:
            return
        with self.locked():
            for leftover in self.folder.glob(PARTIAL):
                leftover.unlink()
            options: Info = {"workers": self.workers, "cluster": self.cluster}
            options["failure"] = failure_rule(self.task)
            self.agent = _saved_agent(self.folder, self._base, env=env_of(self), **options)
            self._recall()
            self._history.rewind(self.agent.num_timesteps)
            try:
                self._learn(callback)
            except BaseException:  # the agent may be half way through an iteration
                self.agent = _saved_agent(self.folder, self._base)
                self._recall()
                raise

    def evaluate(
        self,
        rho: float | None = None,
        episodes: int | None = None,
        seed: int | None = None,
        *,
        progress: bool = False,
    ) -> Evaluation:
        """Test the agent on episodes that training never saw; by default, the run's closing test.

        With ``progress``, that is shown and Ctrl-C gives the result so far. Without, Ctrl-C raises,
        so that part of a test is never saved as the whole.

        Returns:
            What `evaluate` returns.
        """
        task = self.task
        result = evaluate(
            self.agent,
            env_of(self),
            (task.eval_rho or task.settings.rho) if rho is None else rho,
            task.eval_episodes if episodes is None else episodes,
            task.eval_seed if seed is None else seed,
            importance_sampling=task.eval_importance_sampling,
            workers=self.workers,
            cluster=self.cluster,
            failure=failure_rule(task),
            progress=progress,
        )
        if result.stopped == "interrupt" and not progress:
            raise KeyboardInterrupt
        return result

    def summary(self, evaluation: Evaluation) -> Info:
        """The run's figures as JSON data. ``steps`` and ``seconds`` are those of training."""
        names = (
            "rho mean value_at_risk cvar cvar_interval failure_rate failure_interval failure_bound "
            "sampling backend backend_reason"
        )
        warnings = warnings_after_test(self.agent, evaluation.failure_interval[0])
        warnings += evaluation.warnings
        warnings += self._base.warnings if self._base else ()
        warnings += folders.warnings_about(self.folder, self.finished)
        met = passed(evaluation, limit := self.task.settings.max_failure_rate)
        if limit and not met:
            warnings.append(
                f"the test does not show the failure rate to be under max_failure_rate={limit:g}"
            )
        own = {
            "failure_rule": evaluation.failure_rule,
            "run": str(self.folder),
            **{name: getattr(evaluation, name) for name in names.split()},
            **risk_indices(self.task, evaluation),
            "parameters": self.agent.named_parameters,
            "trained_rho": self.agent.trained_rho,
            "noise_scale": self.agent.noise_scale,
            "max_failure_rate": limit,
            "passed": met,
            "proved": proved(evaluation, limit),
            "episodes": evaluation.calls,
            "steps": self.agent.num_timesteps,
            "seconds": round(self.seconds, 3),
            "warnings": list(dict.fromkeys(warnings)),
        }
        return own | {name: value for name, value in evaluation.metrics.items() if name not in own}

    def save(self, evaluation: Evaluation | None = None) -> None:
        """Write a checkpoint, with the closing test's figures if there are any.

        Raises:
            InputError: the folder is in use, or has trained on since it was opened.
        """
        result = self.summary(evaluation) if evaluation else {}
        result.pop("run", None)  # the folder may move
        with self.locked():
            if _saved_steps(self.folder) > self.agent.num_timesteps:
                raise InputError(f"{self.folder} has trained on since it was opened; open it again")
            self._write(result or None)

    def _learn(self, callback: Callable[[Iteration], object] | None) -> None:
        last = saved = time.perf_counter()
        part = int(folders.PARTS * self.share_done)
        interrupts = Interrupts(worth_waiting=lambda: saved < last)

        def record(row: Iteration) -> bool:
            nonlocal last, saved, part
            now = time.perf_counter()
            self.iterations, self.seconds, last = row.iteration, self.seconds + now - last, now
            self._history.append(row)
            if self.task.iterations:  # the schedules count steps: make these the same share
                replan(self.agent, row.steps * self.task.iterations // row.iteration)
            elif self.task.seconds:
                replan(self.agent, int(row.steps / self.share_done))
            if self._base and part < (now_at := int(folders.PARTS * self.share_done)):
                part = now_at
                if not self.finished:
                    self.agent.save(folders.earlier_agent(self.folder, part))
            if callback:
                callback(row)
            if interrupts.pending or self.finished or now - saved >= SAVE_EVERY:
                self._write()
                saved = now
                interrupts.release()
            return not self.finished

        with interrupts:
            while not self.finished:
                in_steps = not (self.task.iterations or self.task.seconds)
                end = self.task.steps if in_steps else planned_steps(self.agent)
                self.agent.learn(max(end - self.agent.num_timesteps, 1), record)

    def _begin(self) -> None:
        self._history.rewind(0)
        self._write()

    def _write(self, result: Info | None = None) -> None:
        self._history.sync()
        self.agent.save(self.folder / FILE_NAME)
        folders.write_record(self.folder, self.seconds, result)

    def _recall(self) -> None:
        """Take the counts from the folder, and check that its files belong together."""
        if design_of(self.agent)[0] != self.task.settings:
            raise InputError(
                f"{self.folder / FILE_NAME} has other settings than {folders.TASK} beside it; "
                "restore the folder as rsrl wrote it, or open the agent alone with CVaRSPSA.load"
            )
        last = deque(self.iterate_history(), maxlen=1)
        self.iterations = last[0].iteration if last else 0
        self.seconds = folders.read_record(self.folder)


def base_of(run: Run) -> Loaded | None:
    """The policy that the run's agent corrects, if any."""
    return run._base


def env_of(run: Run) -> Callable[[], gym.Env]:
    """A function that makes the environment that the run's agent acts in."""
    return sources.env_maker(run.task, run._base)


def baseline(run: Run) -> tuple[str, Evaluation] | None:
    """What the agent is to beat, in words, and how that does in the run's own test."""
    if not run.iterations or run._base:  # a base has had its paired test
        return None
    name, task = "the untrained policy", run.task
    if task.env in (FAST, REAL):
        name = "the usual basal-bolus controller, untuned"
        task = replace(task, settings=replace(task.settings, policy="basal-bolus"))
    return name, replace(run, agent=_new_agent(task, 1, run._base)).evaluate()


def _open_base(task: Task, trust: sources.Trust) -> Loaded | None:
    return sources.open_policy(task.base, task, trust) if task.base else None


def _saved_agent(folder: Path, base: Loaded | None, **options: object) -> CVaRSPSA:
    return CVaRSPSA.load(folder, base_policy=base.policy if base else None, **Info(options))


def _new_agent(task: Task, workers: int | None, base: Loaded | None) -> CVaRSPSA:
    options = {"workers": workers, "failure": failure_rule(task), **asdict(task.settings)}
    options["base_policy"] = base.policy if base else None
    return CVaRSPSA(sources.env_maker(task, base), seed=task.seed, **options)


def _saved_steps(folder: Path) -> int:
    return checkpoint.read(folder).progress.steps if (folder / FILE_NAME).exists() else 0
