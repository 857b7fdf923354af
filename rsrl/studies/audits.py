"""An audit from the command line: any policy on any task, kept in a folder of its own."""

import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import Comparison, CVaRSPSA, Evaluation, compare, evaluate
from rsrl.core.checks import Info, InputError, check_number
from rsrl.core.files import write_atomically, write_together
from rsrl.core.limits import check_episodes
from rsrl.core.wording import percent
from rsrl.draws.cases import CASES, CauseCases, as_json
from rsrl.policies.loading import Loaded
from rsrl.studies import folder as folders
from rsrl.studies import sources
from rsrl.studies.faults import Fault
from rsrl.studies.gate import fewest_to_prove, passed, proved
from rsrl.studies.glucose import risk_indices
from rsrl.studies.replays import AUDIT, FORMAT, kept_episodes
from rsrl.studies.sources import Trust
from rsrl.studies.task import TRAINING_KEYS, Task, changed, failure_rule, load_task, pinned
from rsrl.studies.verdict import comparison_summary, finite_json

PAGE = "report.html"
PATIENCE = 300.0  # seconds, for an audit that was given no budget: "in minutes on a laptop"
OPEN_ENDED = 1_000_000  # episodes, where only a precision or a time is asked for
CAUSE_KEYS = "sentence", "share", "share_interval", "rate", "sources", "point_of_no_return"
SPENT_ON_PROOF = (
    "the episodes were spent on a Monte Carlo proof of the limit, and none on a search; to search "
    "instead, add --set eval_importance_sampling=true"
)


class Budget(NamedTuple):
    """When to stop. What the user has not given is None."""

    episodes: int | None = None
    precision: float | None = None
    seconds: float | None = None

    def keywords(self, task: Task) -> Info:
        if self == Budget():
            return {"episodes": task.eval_episodes, "seconds": PATIENCE}
        return self._asdict() | {"episodes": OPEN_ENDED if self.episodes is None else self.episodes}

    @property
    def is_a_count(self) -> bool:
        """Whether it asks for a number of episodes, and not for a precision or only a time."""
        return self.precision is None and (self.episodes is not None or self.seconds is None)


@dataclass(frozen=True)
class Findings:
    """What an audit measured.

    Attributes:
        comparison: of the policy, second, with the other, first.
        fault: what cut it short, if its simulator broke down.
    """

    result: Evaluation
    seconds: float
    comparison: Comparison | None = None
    limit: float | None = None
    interrupted: bool = False
    require_proof: bool = False
    fault: Fault | None = None

    @property
    def cut_short(self) -> bool:
        return self.interrupted or self.fault is not None

    @property
    def passed(self) -> bool | None:
        return passed(self.result, self.limit, self.require_proof)

    @property
    def proved(self) -> bool | None:
        return proved(self.result, self.limit)


def audited_task(source: str, env: str | Task | None, changes: Info, trust: Trust) -> Task:
    """The task that ``env`` names; or with None, that of the run which ``source`` names."""
    for key in sorted(changes.keys() & TRAINING_KEYS - {"rho"}):
        hint = "pass --seed" if key == "seed" else "leave it out"
        raise InputError(f"{key} is a key of training, and an audit trains nothing; {hint}")
    if env is not None:
        task = changed(env, changes) if isinstance(env, Task) else load_task(env, changes)
    elif sources.is_run(source):
        trust.check_task("run", sources.task_of_run(Path(source)))
        task = load_task(Path(source, folders.TASK), changes)
    else:
        raise InputError(
            f"{source} is not a run's folder, so it needs an environment; "
            "add --env with a Gymnasium id or a task"
        )
    if "rho" in changes and "eval_rho" not in changes:
        return replace(task, eval_rho=task.settings.rho)
    return task


@dataclass(frozen=True)
class Audit:
    """A policy and a task, both checked, and perhaps another policy to compare it with.

    Attributes:
        limit: on the failure rate.
        require_proof: whether only a proof of the limit passes.
        must_search: whether the user asked for the search, which a proof would replace.
        stochastic: whether the policies draw their actions.
    """

    source: str
    task: Task
    policy: Loaded
    against: Loaded | None = None
    limit: float | None = None
    require_proof: bool = False
    must_search: bool = False
    stochastic: bool = False

    @classmethod
    def prepare(
        cls,
        source: str,
        env: str | None,
        changes: Info,
        trust: Trust,
        against: str | None = None,
        limit: float | None = None,
        require_proof: bool = False,
        stochastic: bool | None = None,
    ) -> "Audit":
        """Raises InputError if the task or a policy cannot be used, before any episode."""
        if limit is not None:
            check_number("--max-failure-rate", limit, high=1, above=True)
        elif require_proof:
            raise InputError("--require-proof needs a limit to prove; add --max-failure-rate")
        audit = cls.of(
            source, audited_task(source, env, changes, trust), trust, against, stochastic
        )
        must_search = changes.get("eval_importance_sampling") is True
        return replace(audit, limit=limit, require_proof=require_proof, must_search=must_search)

    @classmethod
    def of(
        cls, source: str, task: Task, trust: Trust, against: str | None, stochastic: bool | None
    ) -> "Audit":
        policy = sources.open_policy(source, task, trust)
        drawing = policy.stochastic if stochastic is None else stochastic
        audit = cls(source, task, policy, stochastic=drawing)
        if against is None:
            return audit
        return replace(audit, against=audit.open_rival(against, trust, stochastic))

    def open_rival(self, source: str, trust: Trust, stochastic: bool | None) -> Loaded:
        """Another policy for the same episodes. ``stochastic`` is what the user has asked for."""
        other = sources.open_policy(source, self.task, trust)
        if other.wrap != self.policy.wrap:
            raise InputError(
                f"{self.source} and {source} need different wrappers around the environment, so "
                "their episodes cannot be paired; audit each alone"
            )
        if stochastic is None and other.stochastic != self.policy.stochastic:
            raise InputError(
                f"of {self.source} and {source}, only one usually draws its actions; pass "
                "--stochastic or --deterministic for both"
            )
        return other

    @contextmanager
    def claimed(self, out: Path | None, record: str = AUDIT) -> Iterator[Path]:
        """A folder for its page and this record: by default a new one under ``runs``.

        Only a page with such a record is written over. A new folder is removed if the work fails.
        """
        new = out is None or not out.exists()
        if out is None:
            name = re.sub(r"[^\w-]+", "-", f"{Path(record).stem}-{Path(self.source).stem}")
            out = folders.free_folder(Path("runs", name.strip("-")))
        with folders.usable(out):
            out.mkdir(parents=True, exist_ok=True)
            if sources.is_run(out) or ((out / PAGE).exists() and not (out / record).exists()):
                raise InputError(f"{out} holds a run or another report; choose another --out")
            write_atomically(trial := out / ".trial", "")  # now, and not after minutes of work
            trial.unlink()
        try:
            yield out
        except BaseException:
            if new:
                with suppress(OSError):
                    out.rmdir()
            raise

    def measure(
        self, budget: Budget, workers: int | None, cluster: str | None = None
    ) -> Findings | Fault:
        """Audit the policy. If the simulator breaks down before there are figures, that is all."""
        task, start = self.task, time.perf_counter()
        env, limits = sources.env_maker(task, self.policy), budget.keywords(task)
        episodes = check_episodes(limits["episodes"])
        self._say_if_no_proof_can_succeed(episodes)
        proving = self._spends_on_proof(budget, episodes)
        shared: Info = {
            "rho": task.eval_rho or task.settings.rho,
            "seed": task.eval_seed,
            "workers": workers,
            "cluster": cluster,
            "failure": failure_rule(task),
            "deterministic": not self.stochastic,
        }
        search = task.eval_importance_sampling and not proving
        limits |= {"importance_sampling": search, "progress": True}
        try:
            result, fault = evaluate(self.policy.policy, env, **limits, **shared), None
        except Exception as error:
            if (fault := Fault.of(error)) is None:
                raise
            if fault.evaluation is None:
                return fault
            result = fault.evaluation
        result = replace(result, warnings=(*self.policy.warnings, *result.warnings))
        if proving:
            result = replace(result, notes=(SPENT_ON_PROOF, *result.notes))
        paired, interrupted = None, result.stopped == "interrupt"
        if self.against and not (interrupted or fault):
            both = self.against.policy, self.policy.policy
            shared["episodes"] = min(episodes, result.calls)
            shared["importance_sampling"] = task.eval_importance_sampling  # it proves nothing
            print(f"Comparing the two on {shared['episodes']:,} episodes", file=sys.stderr)
            try:
                paired = compare(*both, env, **shared)
                others = tuple(f"first policy: {text}" for text in self.against.warnings)
                paired = replace(paired, warnings=others + paired.warnings)
            except KeyboardInterrupt:  # the audit itself is done, and worth keeping
                interrupted = True
            except Exception as error:
                if (fault := Fault.of(error)) is None:
                    raise
                result = replace(result, stopped="fault")
        seconds = time.perf_counter() - start
        return Findings(result, seconds, paired, self.limit, interrupted, self.require_proof, fault)

    def _spends_on_proof(self, budget: Budget, episodes: int) -> bool:
        """Whether to sample by Monte Carlo, because that can prove the limit.

        A precision is far sooner reached by the search, and a time alone may be too short for a
        proof. So under such a budget the search goes ahead, unless a proof is required.
        """
        if self.limit is None or self.must_search or episodes < fewest_to_prove(self.limit):
            return False
        return self.require_proof or budget.is_a_count

    def _say_if_no_proof_can_succeed(self, episodes: int) -> None:
        if self.require_proof and self.limit and episodes < (fewest := fewest_to_prove(self.limit)):
            print(
                f"warning: this audit cannot pass, since proving a limit of {percent(self.limit)} "
                f"takes at least {fewest:,} episodes and it has {episodes:,}; "
                f"pass --episodes {fewest} or more",
                file=sys.stderr,
            )

    def summary(self, found: Findings, folder: Path) -> Info:
        """The figures as JSON data: those of ``rsrl evaluate``, and the audit's own."""
        result, paired = found.result, found.comparison
        agent = self.policy.policy if isinstance(self.policy.policy, CVaRSPSA) else None
        names = (
            "rho mean mean_interval value_at_risk cvar cvar_interval failure_rate failure_interval "
            "failure_bound failure_rule endings sampling sampler stopped steps notes warnings "
            "backend backend_reason"
        )
        own = {
            "run": str(folder),
            "policy": self.policy.description,
            **{name: getattr(result, name) for name in names.split()},
            **risk_indices(self.task, result),
            "parameters": getattr(self.policy.policy, "named_parameters", None),
            "trained_rho": agent and agent.trained_rho,
            "noise_scale": agent and agent.noise_scale,
            "episodes": result.calls,
            "seconds": round(found.seconds, 3),
            "why": result.explanation.sentences,
            "causes": [{x: getattr(cause, x) for x in CAUSE_KEYS} for cause in result.causes],
            "max_failure_rate": found.limit,
            "passed": found.passed,
            "proved": found.proved,
            "against": None,
            "deterministic": not self.stochastic,
            "fault": found.fault and found.fault.record(),
        }
        if not isinstance(own["parameters"], dict):  # a torch module has a method of that name
            own["parameters"] = {}
        if paired and self.against:
            own["against"] = comparison_summary(paired, self.against.description)
        whole = own | {name: value for name, value in result.metrics.items() if name not in own}
        return finite_json(whole)

    def save(self, found: Findings | Fault, folder: Path, origin: Info, page: str) -> None:
        """Write its page, its cases, and its JSON: the summary, and all that a replay needs."""
        typical: list[Info] = []
        causes: list[CauseCases] = []
        if isinstance(found, Fault):
            gate = None if self.limit is None else False
            figures, worst = {"fault": found.record(), "passed": gate, "proved": gate}, []
        else:
            figures, worst = self.summary(found, folder), kept_episodes(found.result)
            typical = [asdict(cause.episodes[0]) for cause in found.result.causes]
            causes = [CauseCases(x.sources, x.share, x.cases) for x in found.result.causes]
        record = {
            **figures,
            **origin,
            "kind": "rsrl audit",
            "format": FORMAT,
            "source": pinned(self.source),
            "task": self.task.to_toml(),
            "worst": worst,
            "typical": typical,
        }
        files = {AUDIT: folders.as_json(record), CASES: as_json(causes), PAGE: page}
        write_together({folder / name: content for name, content in files.items()})
