"""Reasons not to trust a trained agent."""

import numpy as np

from rsrl.agents.progress import Progress
from rsrl.agents.settings import Settings
from rsrl.core.checks import check_rho
from rsrl.episodes.outcomes import Episodes

FEWEST_IDLE = 10  # iterations; the sides of fewer may be alike by chance
UNREPEATABLE = (
    "an episode went otherwise when it was run again from its seed, so the two sides of a "
    "difference do not share their luck, and training is noisy and cannot be repeated; draw "
    "everything from self.np_random, call super().reset(seed=seed), and keep no state through reset"
)


def repeated(one: Episodes, other: Episodes) -> bool:
    """Whether two runs of the same episodes are alike but for rounding, in any unit."""
    pairs = (one.returns, other.returns), (one.squares, other.squares)
    return all(np.allclose(a, b, rtol=1e-6, atol=0, equal_nan=True) for a, b in pairs)


def training_warnings(settings: Settings, progress: Progress) -> tuple[str, ...]:
    found = list(check_rho(settings.rho))
    if progress.diverged:
        found.append(
            f"the simulation diverged in {progress.diverged:,} training episodes; "
            "each counted as a failure"
        )
    if progress.steps and not progress.short and 2 * progress.fatal_rate >= 1 > settings.rho:
        found.append(
            f"{progress.fatal_rate:.0%} of the last training episodes failed, so the agent "
            "was still training on the mean; train longer, or say what a failure is"
        )
    if progress.unrepeatable:
        found.append(UNREPEATABLE)
    return (*found, *_stuck(settings, progress))


def _stuck(settings: Settings, progress: Progress) -> tuple[str, ...]:
    """Warn where the two sides of the differences stopped differing before the aim was reached.

    If they stop later, or every episode then earns the same, training has merely finished.
    """
    if progress.idle < FEWEST_IDLE:
        return ()
    advice = (
        f"raise perturbation from {settings.perturbation:g}, give the action space the bounds that "
        "the environment heeds, or make the reward tell near misses apart"
    )
    if not progress.parted:
        return (f"no perturbation ever changed a return, so nothing was learnt; {advice}",)
    reached = (settings.warmup + settings.anneal) * progress.first_plan
    if settings.rho < 1 and progress.varied and progress.parted <= reached < progress.steps:
        return (
            f"no perturbation has changed a return since step {progress.parted:,}, before the tail "
            f"was reached, so the policy was never trained at rho={settings.rho:g}; set warmup=0 "
            f"and anneal=0, {advice}",
        )
    return ()
