"""Two policies in an audit's cases: does the new one still fail for the old one's reasons?"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import cache, partial

import gymnasium as gym
import numpy as np
from scipy.special import ndtri

from rsrl.backends.choice import EnvMaker
from rsrl.core.checks import Array
from rsrl.draws.cases import Case, CauseCases, tapes_of
from rsrl.envs.wrappers.noise import ObservationNoise, noise_sizes
from rsrl.episodes.binding import BoundPolicy, bind
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.recording import observations_met
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.policies.base import PolicyLike
from rsrl.sampling.intervals import EACH_SIDE, Estimate
from rsrl.sampling.weighted import Count, PairedSample, Rows, WeightedSample

FIXED = 0.1  # of the old policy's failures, that the new one may keep
DITHER = 0.01  # of an observation's spread: it changes a chaotic episode, and not a policy's skill
PIECE = 256  # episodes whose tapes are in memory together


@dataclass(frozen=True)
class Retest:
    """How often both policies fail in one cause's cases.

    Attributes:
        verdict: ``"fixed"``, ``"better"``, ``"worse"`` or ``"not shown to differ"``.
        alike: whether the two policies earned the same in every episode.
    """

    cause: CauseCases
    episodes: int
    steps: int
    old: Estimate
    new: Estimate
    verdict: str
    alike: bool


def retest(
    policies: tuple[PolicyLike, PolicyLike],
    make_env: EnvMaker,
    causes: Sequence[CauseCases],
    episodes: int,
    rng: np.random.Generator,
    deterministic: bool,
    simulator_of: Callable[[EnvMaker], Simulator],
) -> list[Retest]:
    """Run the old policy and the new one on so many episodes of each of these causes."""
    needed = -ndtri(EACH_SIDE / len(causes))  # any of the causes could be a false alarm
    with ExitStack() as stack:

        @cache
        def bench(dithered: bool) -> _Bench:
            make = partial(_dithered, make_env, bench(False).spread()) if dithered else make_env
            simulator = stack.enter_context(closing(simulator_of(make)))
            simulator.match(sum(causes[0].cases[0].parts.values()))
            return _Bench(simulator, [bind(x, simulator, deterministic) for x in policies])

        found = []
        for cause in causes:
            chosen = bench(bench(False).repeats_exactly(cause.cases[0]))
            cases = [cause.cases[i % len(cause.cases)] for i in range(episodes)]
            seeds = SEEDS + rng.integers(SEEDS, size=episodes)
            old, new = (chosen.run(policy, cases, seeds) for policy in chosen.policies)
            found.append(_judged(cause, old, new, needed))
        return found


@dataclass
class _Bench:
    simulator: Simulator
    policies: list[BoundPolicy]

    def run(self, policy: BoundPolicy, cases: Sequence[Case], seeds: Array) -> Episodes:
        sizes = self.simulator.batch.scenario, noise_sizes(self.simulator.env)
        cases[0].check_fit(*sizes)
        pieces = (slice(first, first + PIECE) for first in range(0, len(cases), PIECE))
        tapes = (tapes_of(cases[piece], *sizes, seeds[piece]) for piece in pieces)
        return Episodes.join([policy.run(self.simulator, each) for each in tapes])

    def repeats_exactly(self, case: Case) -> bool:
        """Whether nothing is left to redraw, so that the old policy would meet its own bad luck."""
        space = self.simulator.env.observation_space
        if not (isinstance(space, gym.spaces.Box) and space.low.dtype.kind == "f"):
            return False
        first, second = self.run(self.policies[0], [case, case], SEEDS + np.arange(2)).returns
        return bool(first == second)

    def spread(self) -> Array:
        """Of each observation. One that counts or flags something must stay exact, and gets 0."""
        rows = observations_met(self.policies[0], self.simulator)
        spread = rows.std(axis=0) * (rows != np.round(rows)).any(axis=0)
        return spread.reshape(self.simulator.env.observation_space.shape)


def _dithered(make_env: EnvMaker, spread: Array) -> gym.Env:
    return ObservationNoise(make_env(), DITHER * spread)


def _judged(cause: CauseCases, old: Episodes, new: Episodes, needed: float) -> Retest:
    pair = PairedSample(_sample(old), _sample(new), np.ones(len(old), bool))
    before, after, change = pair.first.rate(), pair.second.rate(), pair.rate()
    verdict = "not shown to differ"
    if change.z > needed:
        verdict = "worse"
    elif change.z < -needed:
        verdict = "fixed" if after.value <= FIXED * before.value else "better"
    steps, alike = int(old.steps.sum() + new.steps.sum()), np.array_equal(old.returns, new.returns)
    return Retest(cause, len(old), steps, before, after, verdict, alike)


def _sample(done: Episodes) -> WeightedSample:
    weights = np.full(len(done), 1 / len(done))
    rows = Rows(done.returns, weights, weights**2, done.failed, done.fatal, done.roots)
    return WeightedSample(rows, weights[0], Count(int(done.failed.sum()), len(done)))
