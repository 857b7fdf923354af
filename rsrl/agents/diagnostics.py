"""Reasons not to trust a trained agent."""

import numpy as np

from rsrl.agents.progress import Progress
from rsrl.agents.settings import Settings
from rsrl.core.checks import check_rho
from rsrl.episodes.outcomes import Episodes

FEWEST_IDLE = 10  # iterations; the sides of fewer may be alike by chance
FAR = 2.5  # times rho. A tail is held at twice a failure rate, which is itself only estimated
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
    common = not (progress.short or settings.max_failure_rate) and 2 * progress.fatal_rate >= 1
    if progress.steps and common and settings.rho < 1:
        found.append(
            f"{progress.fatal_rate:.0%} of the last training episodes failed, so the agent "
            "was still training on the mean; train longer, or say what a failure is"
        )
    elif progress.steps:
        found += _short_of_aim(settings, progress)
    if not progress.gait.walks and progress.fatal_rate < 0.5 and not progress.warming_up(settings):
        found.append(
            "the robot did not walk by the end of the warm-up, and may only stand; train longer, "
            "or from another seed"
        )
    if progress.unrepeatable:
        found.append(UNREPEATABLE)
    return (*found, *_stuck(settings, progress))


def overfull_tail(settings: Settings, progress: Progress, least_rate: float) -> list[str]:
    """Warn if a test shows failures that the ladder's few checks, aimed elsewhere, have missed."""
    reached = progress.trained_rho(settings)
    if settings.max_failure_rate or progress.ladder.scale == 1 or 2 * least_rate <= FAR * reached:
        return []
    return [
        f"the test finds a failure rate over {least_rate:.2g}, so failures fill the tail of "
        f"{reached:.2g} that training took itself to have reached; train longer in this "
        "environment, or from another seed"
    ]


def _short_of_aim(settings: Settings, progress: Progress) -> list[str]:
    reached, limit = progress.trained_rho(settings), settings.max_failure_rate
    if progress.steps < progress.first_plan or reached <= (limit or FAR * settings.rho):
        return []
    richer = ", or with policy='mlp'" * (settings.policy == "linear")
    if limit:
        return [
            f"training could only bring its estimate of the failure rate down to {reached:.2g}, "
            f"which is over max_failure_rate={limit:g}; train longer{richer}"
        ]
    ladder = progress.ladder
    rate = ladder.rate if ladder.scale > 1 else progress.fatal_rate * (not progress.short)
    if ladder.scale == settings.max_noise > 1 and 2 * rate < ladder.tail:
        why = f"the noise could go no higher; raise max_noise from {settings.max_noise:g}"
    elif ladder.scale > 1 or 4 * rate > reached:
        why = f"failures were not shown to be rarer than half of that; train longer{richer}"
    elif not settings.importance_sampling:
        why = "plain batches reach no further; turn importance_sampling on, or raise scenarios"
    else:
        why = "the sampler found nothing rarer; raise scenarios, or train longer"
    return [f"training reached a tail of {reached:.2g}, and not rho={settings.rho:g}, since {why}"]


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
    if settings.aim < 1 and progress.varied and progress.parted <= reached < progress.steps:
        return (
            f"no perturbation has changed a return since step {progress.parted:,}, before the tail "
            f"was reached, so the policy was never trained at rho={settings.aim:g}; set warmup=0 "
            f"and anneal=0, {advice}",
        )
    return ()
