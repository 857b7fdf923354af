"""Trial episodes that show what may be done with an environment: steering it, and copying it."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from rsrl.backends import codec
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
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
NOTHING_TO_SPLIT = "nothing is drawn after the reset, so clones would never part; leave it off"


class Probe(NamedTuple):
    """What can be steered; whether the environment has other randomness; and the episodes run."""

    layout: Layout
    elsewhere: bool = False
    episodes: tuple[Episodes, ...] = ()


def probe(bound: BoundPolicy, simulator: Simulator) -> Probe:
    """Learn whether ``np_random`` is all of an environment's randomness, and count its draws.

    It is, if episodes are the same whether a seed goes to ``reset`` or straight to ``np_random``.
    """
    batch, layout = simulator.batch, Layout(simulator.dim, taped=True)
    if not isinstance(batch, GymnasiumBatch):
        return Probe(layout)
    z = np.random.default_rng(0).standard_normal((PROBES, simulator.dim))
    seeds = SEEDS + np.arange(PROBES)
    run = partial(
        simulator.run_here, bound.policy, bound.parameters, rules=_summing(bound, simulator)
    )
    stock = run(Tapes.of(z, seeds))
    try:
        batch.withholds_seeds = True
        withheld = run(Tapes.of(z, seeds))
    except (TypeError, ValueError):  # it cannot do without a seed
        return Probe(Layout(simulator.dim), True, (stock,))
    finally:
        batch.withholds_seeds = False
    if not alike(stock, withheld):
        return Probe(Layout(simulator.dim), True, (stock, withheld))
    taped = run(layout.tapes(z, seeds))
    layout = replace(layout, reset=min(batch.reset_draws, MOST_RESET_DRAWS))
    return Probe(layout, False, (stock, withheld, taped))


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
    rules, targets = _summing(bound, simulator), np.geomspace(1, 1 / 2, LEVELS)
    simulator.copies = True
    try:
        splitter = Splitter(partial(_from_step, step), targets)
        done, steps, _ = simulator.split(bound.policy, bound.parameters, tapes, rules, splitter)
    except Exception:  # whatever a copy raises, the tape can be replayed instead
        simulator.copies = False
        return 0, 0
    again = simulator.run(bound.policy, bound.parameters, done.tapes(tapes), rules)
    simulator.copies = alike(done, again)
    return 2 * len(done), steps + int(again.steps.sum())


def alike(one: Episodes, other: Episodes) -> bool:
    names = "steps", "failed_at", "returns", "totals", "squares"
    pairs = ((getattr(one, name), getattr(other, name)) for name in names)
    return all(np.allclose(a, b, rtol=1e-6, atol=1e-9) for a, b in pairs)


def _summing(bound: BoundPolicy, simulator: Simulator) -> Rules:
    """Rules under which the observations are summed, since returns alone may tell little."""
    return bound.rules._replace(centre=np.zeros(codec.width(simulator.env.observation_space)))


def _from_step(first: int, states: Array, scenarios: Array, step: Array | int) -> Array:
    return np.full(len(states), float(step >= first))
