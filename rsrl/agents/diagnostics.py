"""Reasons not to trust a trained agent."""

import numpy as np

from rsrl.agents.progress import Progress
from rsrl.agents.schedule import MOST_FAILING, Schedule, at_noise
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


def trained_rho(schedule: Schedule) -> float:
    """The tail mass of the last batches, or under a limit the rate that the checks found."""
    settings, progress = schedule.settings, schedule.progress
    if not progress.steps:
        return 1.0
    if settings.max_failure_rate:
        return max(schedule.aim, progress.multiplier.rate)
    return progress.reached or schedule.objective().rho  # format 1 did not note it


def training_warnings(schedule: Schedule) -> tuple[str, ...]:
    settings, progress = schedule.settings, schedule.progress
    found = list(check_rho(settings.rho))
    if not progress.steps:
        return tuple(found)
    if progress.diverged:
        found.append(
            f"the simulation diverged in {progress.diverged:,} training episodes; "
            "each counted as a failure"
        )
    if schedule.least_tail == 1 and settings.rho < 1 and not settings.max_failure_rate:
        found.append(
            f"{progress.fatal_rate:.0%} of the last training episodes failed, so the agent "
            "was still training on the mean; train longer, or say what a failure is"
        )
    elif progress.steps >= progress.first_plan:
        found += _short_of_aim(schedule)
    if not progress.gait.walks and progress.fatal_rate < 0.5 and not schedule.warming_up:
        found.append(
            "the robot did not walk by the end of the warm-up, and may only stand; train longer, "
            "or from another seed"
        )
    if progress.unrepeatable:
        found.append(UNREPEATABLE)
    return (*found, *_stuck(settings, progress))


def overfull_tail(schedule: Schedule, least_rate: float) -> list[str]:
    """Warn if a test shows that raised noise has not taken the failures out of the tail."""
    settings = schedule.settings
    if (
        settings.max_failure_rate
        or schedule.progress.noise_scale == 1
        or least_rate <= settings.rho
    ):
        return []
    return [
        f"the test finds a failure rate over {least_rate:.2g}, so failures still fill the tail of "
        f"rho={settings.rho:g}; train longer, or from another seed"
    ]


def _short_of_aim(schedule: Schedule) -> list[str]:
    settings, progress, reached = schedule.settings, schedule.progress, trained_rho(schedule)
    richer, scale = ", or with policy='mlp'" * (settings.policy == "linear"), progress.noise_scale
    if limit := settings.max_failure_rate:
        return [
            f"training could only bring its estimate of the failure rate down to {reached:.2g}, "
            f"which is over max_failure_rate={limit:g}; train longer{richer}"
        ] * (reached > limit)
    # Under raised noise the perturbed policies' failures set the tail, at twice their share.
    if at_noise(reached / 2 if scale > 1 else reached, 1 / scale) <= FAR * settings.rho:
        return []
    if scale == settings.max_noise > 1:
        why = f"the noise could go no higher; raise max_noise from {settings.max_noise:g}"
    elif scale > 1 or progress.fatal_rate > MOST_FAILING or FAR * schedule.least_tail > reached:
        why = f"failures were too common to look further; train longer{richer}"
    elif not settings.importance_sampling:
        why = (
            "Monte Carlo batches reach no further; turn importance_sampling on, or raise scenarios"
        )
    else:
        why = "the sampler found nothing rarer; raise scenarios, or train longer"
    raised = f" at {scale:.2g} times the noise" * (scale > 1)
    return [
        f"training reached a tail of {reached:.2g}{raised}, and not rho={settings.rho:g}, "
        f"since {why}"
    ]


def _stuck(settings: Settings, progress: Progress) -> tuple[str, ...]:
    """Warn if perturbations stopped changing the return before training reached the tail.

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
