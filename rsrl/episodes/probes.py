"""Trial episodes that show what may be done with an environment: steering it, and copying it."""

import traceback
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsrl.backends import codec
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.sources import Census, Sources
from rsrl.draws.tape import ADDRESSED, Tapes
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.layout import MOST_RESET_DRAWS, Layout
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.episodes.splitting import LEVELS, Splitter
from rsrl.episodes.stepping import Rules

PROBES = 2  # episodes of each kind
ELSEWHERE = (
    "the environment draws from a generator other than its np_random, or keeps a state through "
    "reset, so its draws cannot be steered; draw everything from self.np_random, and leave its "
    "seeding to super().reset(seed=seed)"
)
OWN_GENERATOR = "a generator other than np_random, or a state kept through reset"
READS_SEED = "whatever the environment seeds from np_random_seed"
NOTHING_TO_SPLIT = (
    "nothing is drawn after the reset, so an episode's clones would all end alike; leave it off"
)


class Probe(NamedTuple):
    """What can be steered; whether the environment has other randomness; and the episodes run."""

    layout: Layout
    elsewhere: bool = False
    episodes: tuple[Episodes, ...] = ()


class SourcesProbe(NamedTuple):
    """What an environment draws, and the episodes that showed it.

    Attributes:
        taped: whether a tape can serve it. If not, its episodes need plain seeds.
        elsewhere: whether it has randomness that rsrl cannot reach, which is what stops a tape.
    """

    sources: Sources
    taped: bool = True
    elsewhere: bool = False
    episodes: tuple[Episodes, ...] = ()


def probe(bound: BoundPolicy, simulator: Simulator) -> Probe:
    """Learn whether ``np_random`` is all of an environment's randomness, and count its draws."""
    batch, layout = simulator.batch, Layout(simulator.dim, taped=True)
    if not isinstance(batch, GymnasiumBatch):
        return Probe(layout)
    trial = _Trial(bound, simulator)
    if trial.other_randomness(batch):
        return Probe(Layout(simulator.dim), True, tuple(trial.episodes))
    trial.run(layout.tapes(trial.z, trial.seeds))
    layout = replace(layout, reset=min(batch.reset_draws, MOST_RESET_DRAWS))
    return Probe(layout, False, tuple(trial.episodes))


def probe_sources(bound: BoundPolicy, simulator: Simulator) -> SourcesProbe:
    """Learn whether an addressed tape can serve an environment, and begin the tape's table."""
    batch = simulator.batch
    if not isinstance(batch, GymnasiumBatch):
        return SourcesProbe(Sources(simulator.dim, batch.draws))
    trial = _Trial(bound, simulator)
    others = trial.other_randomness(batch)
    empty = Sources(simulator.dim, batch.reserved, census=Census(unsteered=others))
    if OWN_GENERATOR in others:
        return SourcesProbe(empty, False, True, tuple(trial.episodes))
    tapes = Tapes.of(trial.z, ADDRESSED + trial.seeds, sources=empty)
    census = trial.run(tapes).census
    if census.reset:  # only a table can show whether resets keep to its order
        census = trial.run(tapes.under(empty.including(census))).census
    return SourcesProbe(empty.including(census), episodes=tuple(trial.episodes))


class _Trial:
    """A few episodes, run in several ways."""

    def __init__(self, bound: BoundPolicy, simulator: Simulator) -> None:
        self._bound, self._simulator = bound, simulator
        self.z = np.random.default_rng(0).standard_normal((PROBES, simulator.dim))
        self.seeds = SEEDS + np.arange(PROBES)
        self.episodes: list[Episodes] = []

    def run(self, tapes: Tapes) -> Episodes:
        bound, rules = self._bound, summing(self._bound, self._simulator)
        self.episodes.append(self._simulator.run_here(bound.policy, bound.parameters, tapes, rules))
        return self.episodes[-1]

    def other_randomness(self, batch: GymnasiumBatch) -> frozenset[str]:
        """In words, what the environment draws from besides ``np_random``.

        It has no generator of its own if episodes are the same whether a seed goes to ``reset``
        or straight to ``np_random``.
        """
        tapes = Tapes.of(self.z, self.seeds)
        stock = self.run(tapes)
        found = set(stock.census.unsteered)
        try:
            batch.withholds_seeds = batch.hides_seeds = True
            for instance in batch.instances:  # an idle one would still hold its last seed
                instance.reseed(0, told=False)
            withheld = self.run(tapes)
            if any(instance.has_seed for instance in batch.instances):
                found.add(READS_SEED)
                batch.hides_seeds = False
                withheld = self.run(tapes)
            if not alike(stock, withheld):
                found.add(OWN_GENERATOR)
        except (TypeError, ValueError):  # it cannot do without a seed
            found.add(OWN_GENERATOR)
        finally:
            batch.withholds_seeds = batch.hides_seeds = False
        return frozenset(found)


def try_copies(
    bound: BoundPolicy, simulator: Simulator, tapes: Tapes, step: int
) -> tuple[int, int]:
    """Let splitting copy the environment, if clones made at this step replay as they ran.

    Pass tapes that fail: a failure rule that reads the original is blind on a copy.

    Returns:
        The episodes and the steps that it took.
    """
    if simulator.fast:
        return 0, 0
    rules, targets = summing(bound, simulator), np.geomspace(1, 1 / 2, LEVELS)
    splitter = Splitter(partial(_from_step, step), targets)
    split = partial(simulator.split, bound.policy, bound.parameters, tapes, rules, splitter)
    simulator.copies = True
    try:
        done, steps, _ = split()
    except Exception as error:  # whatever a copy raises, the tape can be replayed instead
        simulator.copies = False
        if _is_own_bug(error):
            raise
        done, steps, _ = split()  # an error that copying did not cause is raised again
        return len(done), steps
    again = simulator.run(bound.policy, bound.parameters, done.tapes(tapes), rules)
    simulator.copies = alike(done, again)
    return 2 * len(done), steps + int(again.steps.sum())


def alike(one: Episodes, other: Episodes) -> bool:
    names = "steps", "failed_at", "returns", "totals", "squares"
    pairs = ((getattr(one, name), getattr(other, name)) for name in names)
    return all(np.allclose(a, b, rtol=1e-6, atol=1e-9) for a, b in pairs)


def _is_own_bug(error: Exception) -> bool:
    """Whether rsrl's code raised it, and it is not of a kind that a bad value would cause."""
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    own = frame.f_globals.get("__name__", "").startswith("rsrl.")
    return own and isinstance(error, AssertionError | AttributeError | LookupError | NameError)


def summing(bound: BoundPolicy, simulator: Simulator) -> Rules:
    """Rules under which the observations are summed, since returns alone may tell little."""
    return bound.rules._replace(centre=np.zeros(codec.width(simulator.env.observation_space)))


def _from_step(first: int, states: Array, scenarios: Array, step: Array | int) -> Array:
    return np.full(len(states), float(step >= first))
