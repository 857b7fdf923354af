"""Reasons not to trust an audit's figures. Each says what to do."""

import math
from collections.abc import Sequence

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.failure import FailureRule
from rsrl.episodes.outcomes import Episodes
from rsrl.sampling.config import INTERVALS
from rsrl.sampling.intervals import UNSEEN, Estimate
from rsrl.sampling.weighted import Rows, WeightedSample

FEWEST = INTERVALS.fewest


def thin_tail(cvar: Estimate, rho: float) -> tuple[str, ...]:
    atom = cvar.value == cvar.interval[1]  # its interval allows for the unseen, if that is a part
    if cvar.ess >= (UNSEEN if atom else FEWEST) or rho == 1:
        return ()
    count = math.floor(10 * cvar.ess) / 10
    return (
        f"the sample is too small for rho={rho:g}: the tail rests on about {count:g} "
        f"episodes, and {FEWEST} are needed; run more episodes, or raise rho",
    )


def few_failures(rate: Estimate) -> tuple[str, ...]:
    if rate.ess >= FEWEST and rate.interval[1] > 2 * rate.value + rate.interval[0]:
        return (
            "a few failures weigh far more than the rest, so the failure rate may be too low; go "
            "by the top of its interval, or run more episodes",
        )
    if not 0 < rate.ess < FEWEST or rate.value >= 0.5:
        return ()
    return (
        f"the failure rate rests on about {rate.ess:.0f} failure{'s' * (round(rate.ess) != 1)}, "
        "so go by its interval alone; run more episodes",
    )


def unsteered(rate: Estimate, bound: float, sources: Sequence[str]) -> tuple[str, ...]:
    """Warn where failures from these sources could outnumber those that the search found."""
    if not sources or rate.ess < FEWEST or bound < 2 * rate.value:
        return ()
    return (
        f"some randomness cannot be steered: {'; '.join(sources)}. Failures that it causes are "
        f"only known to be rarer than {bound:.2g}, so the failure rate and the tail may be far "
        "worse than estimated; go by their intervals, or run more episodes",
    )


def contradicted(rival: float) -> tuple[str, ...]:
    """``rival`` is a higher failure rate that other episodes showed, or else 0."""
    text = (
        f"some episodes of this audit put the failure rate at {rival:.2g}, above what the sampler "
        "found, so the sampler misses a way to fail; go by the top of the rate's interval, which "
        "comes from Monte Carlo alone, or run more episodes"
    )
    return (text,) if rival else ()


def unrepeated(returns: Array, again: Episodes) -> tuple[str, ...]:
    """Episodes that differ when run again expose a hidden state."""
    differ = ~np.isclose(again.returns, returns, rtol=1e-6, atol=0) & ~again.diverged
    if not differ.any():
        return ()
    return (
        f"an episode returned {returns[differ][0]:.6g}, and {again.returns[differ][0]:.6g} when it "
        "was run again: the policy or the environment has noise that the seed does not fix, or "
        "carries memory between episodes, which spoils every figure; draw from the env's "
        "np_random, and keep a policy's memory in the state of predict",
    )


def divergence(count: int) -> tuple[str, ...]:
    text = (
        f"the simulation diverged in {count:,} episodes; each counts as a failure, with the worst "
        "return of its batch; if that is a fault of the simulator, shorten its time step"
    )
    return (text,) if count else ()


def broke_down(count: int) -> str:
    return (
        f"the simulator broke down after {count:,} episodes, and the audit stopped there; the "
        "figures leave out that episode and any like it, so mend the cause and audit again"
    )


def misjudged(rule: FailureRule, counted: Rows) -> tuple[str, ...]:
    """Doubts that the failures among these Monte Carlo episodes are failures at all."""
    fatal = counted.fatal
    if not rule.custom or min(fatal.sum(), (~fatal).sum()) < FEWEST / 2:
        return rule.warnings(counted.returns, counted.failed)
    if counted.returns[fatal].mean() <= counted.returns[~fatal].mean():
        return ()
    return (
        "the episodes counted as failures return more than the others; if termination is success "
        "here, pass failure='never' or another test",
    )


def of_the_rate(sample: WeightedSample, sources: Sequence[str]) -> tuple[str, ...]:
    """The first reason to doubt a sample's failure rate, given the sources that are unsteered."""
    rate = sample.rate()
    return unsteered(rate, sample.bound(), sources if sample.steered else ()) or few_failures(rate)
