"""An audit from the command line: any policy on any task, kept in a folder of its own."""

import json
import re
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import Comparison, CVaRSPSA, Evaluation, compare, evaluate
from rsrl.core.checks import Info, InputError, check_number
from rsrl.core.files import write_atomically
from rsrl.policies.loading import Loaded
from rsrl.studies import folder as folders
from rsrl.studies import sources
from rsrl.studies.glucose import risk_indices
from rsrl.studies.replays import AUDIT, FORMAT, kept_episodes
from rsrl.studies.sources import Trust
from rsrl.studies.task import TRAINING_KEYS, Task, failure_rule, load_task, pinned
from rsrl.studies.verdict import pairing_warnings, passed

PAGE = "report.html"
PATIENCE = 300.0  # seconds, for an audit that was given no budget: "in minutes on a laptop"
OPEN_ENDED = 1_000_000  # episodes, where only a precision or a time is asked for


class Budget(NamedTuple):
    """When to stop. What the user has not given is None."""

    episodes: int | None = None
    precision: float | None = None
    seconds: float | None = None

    def keywords(self, task: Task) -> Info:
        if self == Budget():
            return {"episodes": task.eval_episodes, "seconds": PATIENCE}
        return self._asdict() | {"episodes": OPEN_ENDED if self.episodes is None else self.episodes}


@dataclass(frozen=True)
class Findings:
    """What an audit measured. ``comparison`` is of the policy, second, with the other, first."""

    result: Evaluation
    seconds: float
    comparison: Comparison | None = None
    limit: float | None = None
    interrupted: bool = False

    @property
    def passed(self) -> bool | None:
        return passed(self.result, self.limit)


@dataclass(frozen=True)
class Audit:
    """A policy and a task, both checked, and perhaps another policy to compare it with."""

    source: str
    task: Task
    policy: Loaded
    against: Loaded | None = None
    limit: float | None = None

    @classmethod
    def prepare(
        cls,
        source: str,
        env: str | None,
        changes: Info,
        trust: Trust,
        against: str | None = None,
        limit: float | None = None,
    ) -> "Audit":
        """Raises InputError if the task or a policy cannot be used, before any episode."""
        if limit is not None:
            check_number("--max-failure-rate", limit, high=1, above=True)
        for key in sorted(changes.keys() & TRAINING_KEYS - {"rho"}):
            hint = "pass --seed" if key == "seed" else "leave it out"
            raise InputError(f"{key} is a key of training, and an audit trains nothing; {hint}")
        if env is not None:
            task = load_task(env, changes)
        elif sources.is_run(source):
            trust.check_task("run", sources.task_of_run(Path(source)))
            task = load_task(Path(source, folders.TASK), changes)
        else:
            raise InputError(
                f"{source} is not a run's folder, so it needs an environment; "
                "add --env with a Gymnasium id or a task"
            )
        if "rho" in changes and "eval_rho" not in changes:
            task = replace(task, eval_rho=task.settings.rho)
        policy = sources.open_policy(source, task, trust)
        other = None if against is None else sources.open_policy(against, task, trust)
        if other and other.wrap != policy.wrap:
            raise InputError(
                f"{source} and {against} need different wrappers around the environment, so their "
                "episodes cannot be paired; audit each alone"
            )
        return cls(source, task, policy, other, limit)

    @property
    def trained_rho(self) -> float | None:
        """The tail that the policy was trained on, if rsrl trained it."""
        policy = self.policy.policy
        return policy.trained_rho if isinstance(policy, CVaRSPSA) else None

    def claim(self, out: Path | None) -> Path:
        """Make its folder: by default a new one under ``runs``. Only an audit is written over."""
        if out is None:
            name = re.sub(r"[^\w-]+", "-", f"audit-{Path(self.source).stem}")
            return folders.free_folder(Path("runs", name.strip("-")))
        with folders.usable(out):
            out.mkdir(parents=True, exist_ok=True)
            if sources.is_run(out) or ((out / PAGE).exists() and not (out / AUDIT).exists()):
                raise InputError(f"{out} holds a run or another report; choose another --out")
            write_atomically(trial := out / ".trial", "")  # now, and not after minutes of work
            trial.unlink()
        return out

    def measure(self, budget: Budget, workers: int | None, cluster: str | None = None) -> Findings:
        task, start = self.task, time.perf_counter()
        env, limits = sources.env_maker(task, self.policy), budget.keywords(task)
        shared: Info = {
            "rho": task.eval_rho or task.settings.rho,
            "seed": task.eval_seed,
            "importance_sampling": task.eval_importance_sampling,
            "workers": workers,
            "cluster": cluster,
            "failure": failure_rule(task),
        }
        result = evaluate(self.policy.policy, env, **limits, **shared, progress=True)
        result = replace(result, warnings=(*self.policy.warnings, *result.warnings))
        paired, interrupted = None, result.stopped == "interrupt"
        if self.against and not interrupted:
            both = self.against.policy, self.policy.policy
            shared["episodes"] = min(limits["episodes"], result.calls)
            print(f"Comparing the two on {shared['episodes']:,} episodes", file=sys.stderr)
            try:
                paired = compare(*both, env, **shared)
                others = tuple(f"first policy: {text}" for text in self.against.warnings)
                paired = replace(paired, warnings=others + paired.warnings)
            except KeyboardInterrupt:  # the audit itself is done, and worth keeping
                interrupted = True
        return Findings(result, time.perf_counter() - start, paired, self.limit, interrupted)

    def summary(self, found: Findings, folder: Path) -> Info:
        """The figures as JSON data: those of ``rsrl evaluate``, and the audit's own."""
        result, paired = found.result, found.comparison
        names = (
            "rho mean mean_interval value_at_risk cvar cvar_interval failure_rate failure_interval "
            "failure_rule sampling sampler stopped steps notes warnings backend backend_reason"
        )
        own = {
            "run": str(folder),
            "policy": self.policy.description,
            **{name: getattr(result, name) for name in names.split()},
            **risk_indices(self.task, result),
            "parameters": getattr(self.policy.policy, "named_parameters", None),
            "trained_rho": self.trained_rho,
            "episodes": result.calls,
            "seconds": round(found.seconds, 3),
            "why": result.explanation.sentences,
            "max_failure_rate": found.limit,
            "passed": found.passed,
            "against": None,
        }
        if not isinstance(own["parameters"], dict):  # a torch module has a method of that name
            own["parameters"] = {}
        if paired and self.against:
            own["against"] = {
                "policy": self.against.description,
                **{x: vars(getattr(paired, x)) for x in ("mean", "cvar", "failure_rate")},
                "episodes": paired.calls,
                "warnings": pairing_warnings(paired),
            }
        whole = own | {name: value for name, value in result.metrics.items() if name not in own}
        return Info(json.loads(json.dumps(whole), parse_constant=lambda _: None))  # inf is no JSON

    def save(self, found: Findings, folder: Path, origin: Info) -> None:
        """Write its JSON: the summary, and all that `rsrl replay` needs."""
        record = {
            **self.summary(found, folder),
            **origin,
            "kind": "rsrl audit",
            "format": FORMAT,
            "source": pinned(self.source),
            "task": self.task.to_toml(),
            "worst": kept_episodes(found.result),
        }
        write_atomically(folder / AUDIT, folders.as_json(record))
