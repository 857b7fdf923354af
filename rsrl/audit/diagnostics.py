"""Reasons not to trust an audit's figures. Each says what to do."""

import math

import numpy as np

from rsrl.audit.intervals import FEWEST, UNSEEN, Figure, gamma_interval
from rsrl.audit.tally import Rows
from rsrl.core.checks import Array
from rsrl.envs.failure import FailureRule
from rsrl.episodes.outcomes import Episodes

SKEWED = 2.5  # times a rate, which its interval does not reach from enough failures of even weight
LOOSE = 10  # times the bound that plain sampling would give
FALSE_ALARM = 1e-3  # the chance that a sound rate lies under what another view of it allows


def thin_tail(cvar: Figure, rho: float) -> tuple[str, ...]:
    atom = cvar.value == cvar.interval[1]  # its interval allows for the unseen, if that is a part
    if cvar.ess >= (UNSEEN if atom else FEWEST) or rho == 1:
        return ()
    count = math.floor(10 * cvar.ess) / 10
    return (
        f"the sample is too small for rho={rho:g}: the tail rests on about {count:g} "
        f"episodes, and {FEWEST} are needed; run more episodes, or raise rho",
    )


def few_failures(rate: Figure, blind_spot: float) -> tuple[str, ...]:
    if rate.value and rate.interval[1] <= blind_spot:
        return (
            "the failures were found by steering the scenario, and not the noise of each step; any "
            f"that this noise causes alone are only known to be rarer than {blind_spot:.2g}, so "
            "the failure rate and the tail may be far worse; go by the top of the rate's interval, "
            "or run more episodes",
        )
    if rate.ess >= FEWEST and rate.interval[1] > SKEWED * rate.value:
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


def loose_bound(rate: Figure, episodes: int) -> tuple[str, ...]:
    """With few failures or none, the bound rests on the plain share of the episodes."""
    if rate.value * episodes >= 1 or rate.interval[1] < LOOSE * UNSEEN / episodes:
        return ()
    counted = "few failures were" if rate.value else "no failure was"
    return (
        f"{counted} counted, and few episodes were plain, so the rate's bound is loose; "
        f"importance_sampling=False would bring it to about {UNSEEN / episodes:.1g}",
    )


def contradicted(rate: Figure, hits: Array, effort: float) -> tuple[str, ...]:
    """Warn if other episodes, whose failures have these weights, show a higher rate."""
    total, squares = hits[0] / effort, hits[1] / effort**2
    if gamma_interval(total, squares, 0.0, FALSE_ALARM)[0] <= rate.interval[1]:
        return ()
    return (
        f"other episodes of this audit put the failure rate at {total:.2g}, so the sampler may "
        "miss a way to fail; run more episodes, or pass importance_sampling=False",
    )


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


def misjudged(rule: FailureRule, plain: Rows) -> tuple[str, ...]:
    """Doubts that the failures among these plainly drawn episodes are failures at all."""
    fatal = plain.fatal
    if not rule.custom or min(fatal.sum(), (~fatal).sum()) < 5:
        return rule.warnings(plain.returns, plain.failed)
    if plain.returns[fatal].mean() <= plain.returns[~fatal].mean():
        return ()
    return (
        "the episodes counted as failures return more than the others; if termination is success "
        "here, pass failure='never' or another test",
    )
