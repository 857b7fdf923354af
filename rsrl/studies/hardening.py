"""The end of a run that hardens a base: a paired test, and a way back if training did harm."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rsrl.agents import Comparison, CVaRSPSA, compare
from rsrl.agents.agent import fall_back
from rsrl.agents.checkpoint import FILE_NAME
from rsrl.audit.comparison import Difference
from rsrl.core.checks import Info
from rsrl.core.files import write_atomically
from rsrl.core.wording import number, percent
from rsrl.studies.folder import REJECTED, earlier_agents
from rsrl.studies.run import Run, base_of, env_of
from rsrl.studies.task import failure_rule
from rsrl.studies.verdict import comparison_summary

SIFTING = 0.25  # of the test's episodes, on which each earlier checkpoint is tried


class Outcome(NamedTuple):
    """How the policy that the run keeps compares with its base, which is the first of the two.

    Attributes:
        rejected: how the policy at the end of training did, if that was not kept.
        steps: the training that the kept policy has had. With 0 it is the base itself.
    """

    comparison: Comparison
    steps: int
    rejected: Comparison | None = None

    @property
    def improved(self) -> bool:
        return judged(self.comparison) > 0


def judged(paired: Comparison) -> int:
    """1 if the second policy is shown to be better, -1 if worse, and else 0.

    The failure rate decides, since fewer failures may be worth some return; and then the CVaR.
    """
    for (low, high), good in ((paired.failure_rate.interval, -1), (paired.cvar.interval, 1)):
        if low > 0 or high < 0:
            return good if low > 0 else -good
    return 0


def _worth_keeping(paired: Comparison) -> bool:
    """A test too small to show a difference must at least hint at a gain, as the base is known."""
    if verdict := judged(paired):
        return verdict > 0
    if fewer := -paired.failure_rate.difference:
        return fewer > 0 or paired.cvar.difference > 0
    return max(paired.cvar.difference, paired.mean.difference) > 0


def keep_no_worse(run: Run) -> Outcome | None:
    """Test the trained agent against its base. If it is no better, go back, and keep it aside.

    The way back is to the best earlier checkpoint, if a further test shows that to be better than
    the base; and else to the base. The caller saves the run. None means that there is no base, or
    was no training.
    """
    if (base := base_of(run)) is None or not run.iterations:
        return None
    task, aside = run.task, run.folder / REJECTED

    def opened(path: Path) -> CVaRSPSA:
        return CVaRSPSA.load(path, base_policy=base.policy)

    def tested(agent: CVaRSPSA, test: int, share: float = 1.0) -> Comparison:
        return compare(
            base.policy,
            agent,
            env_of(run),
            task.eval_rho or task.settings.rho,
            max(round(share * task.eval_episodes), 2),
            np.random.default_rng([task.eval_seed, test]),  # none of the closing test's episodes
            importance_sampling=task.eval_importance_sampling,
            workers=run.workers,
            cluster=run.cluster,
            failure=failure_rule(task),
        )

    # A run that is resumed after its end comes to the same decision, from the same agent.
    trained = tested(opened(aside) if aside.exists() else run.agent, 1)
    if not aside.exists():
        if _worth_keeping(trained):
            return Outcome(trained, run.agent.num_timesteps)
        write_atomically(aside, (run.folder / FILE_NAME).read_bytes())
    if earlier := [opened(path) for path in earlier_agents(run.folder)]:
        trials = [tested(agent, 2, SIFTING) for agent in earlier]
        scores = [(x.failure_rate.second, -x.cvar.second) for x in trials]
        best = earlier[scores.index(min(scores))]
        if judged(again := tested(best, 3)) > 0:
            fall_back(run.agent, best)
            return Outcome(again, best.num_timesteps, trained)
    fall_back(run.agent, None)
    return Outcome(_as_base(trained), 0, trained)


def _as_base(paired: Comparison) -> Comparison:
    """The base beside itself, which needs no further episodes."""
    same = {
        name: replace(x, second=x.first, difference=0.0, interval=(0.0, 0.0))
        for name, x in vars(paired).items()
        if isinstance(x, Difference)
    }
    own = tuple(text for text in paired.warnings if not text.startswith("second policy"))
    return replace(paired, **Info(same), warnings=own)


def outcome_keys(run: Run, outcome: Outcome | None) -> Info:
    """What it adds to the JSON of a run."""
    if outcome is None or (base := base_of(run)) is None:
        return {}
    against = comparison_summary(outcome.comparison, base.description)
    return {"against": against, "improved": outcome.improved}


def outcome_in_words(outcome: Outcome) -> str:
    if outcome.rejected is None:
        verdict = "is better than" if outcome.improved else "is not shown to differ from"
        return f"On the same fresh episodes, the hardened policy {verdict} its base."
    kept = "the base itself"
    if outcome.steps:
        kept = f"its checkpoint at {outcome.steps:,} steps, which is better than the base"
    rate, tail = outcome.rejected.failure_rate, outcome.rejected.cvar
    how = "is worse than" if judged(outcome.rejected) else "shows no gain over"
    return (
        f"Training ended with a policy that {how} its base: it failed in "
        f"{percent(rate.second)} of episodes against {percent(rate.first)}, with a CVaR of "
        f"{number(tail.second)} against {number(tail.first)}. So the run keeps {kept}, and has the "
        f"trained policy in {REJECTED}. More steps, or a lower lr, may do better."
    )


def before_and_after(outcome: Outcome) -> list[tuple[str, str, str, str]]:
    """The base's figures and the kept policy's, under a header."""
    paired = outcome.comparison
    figures = {"Mean return": (paired.mean, number), "Failure rate": (paired.failure_rate, percent)}
    if paired.rho < 1:
        figures[f"CVaR of the worst {percent(paired.rho)}"] = paired.cvar, number
    rows = [
        (name, show(x.first), show(x.second), " to ".join(_signed(end, show) for end in x.interval))
        for name, (x, show) in figures.items()
    ]
    return [("", "base", "kept", "change, 95% interval"), *rows]


def _signed(value: float, show: Callable[[float], str]) -> str:
    return ("+" if value > 0 else "-" if value < 0 else "") + show(abs(value))
