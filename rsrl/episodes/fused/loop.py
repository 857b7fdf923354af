"""The compiled loop: some episodes over a stretch of steps."""

from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import NamedTuple

import numpy as np

from rsrl.backends.batch import Step
from rsrl.backends.channels import Channels, receive, send
from rsrl.backends.plants import step_plant
from rsrl.core.checks import Array
from rsrl.envs.jit import cached, inline
from rsrl.episodes.fused import bases
from rsrl.episodes.fused.formulas import Formula, act, correct
from rsrl.episodes.stepping import FADING, HUGE
from rsrl.policies.networks import HIDDEN

_USES = (
    "backends/planar/*.py",
    "backends/channels.py",
    "backends/glucose/*.py",
    "backends/mujoco_batch.py",
    "backends/plants.py",
    "backends/robot_steps.py",
    "backends/step.py",
    "envs/glucose/*.py",
    "episodes/stepping.py",
    "policies/insulin.py",
    "policies/networks.py",
    "policies/residual.py",
)


class Ledger(NamedTuple):
    """A row for each episode: what it is given for a stretch, and then what it keeps up to date."""

    ids: Array
    parameters: Array
    noise: Array  # the policy's: (episodes, steps, draws)
    white: Array  # the wrappers', likewise
    observations: Array
    ended: Array
    fatal: Array
    broken: Array
    steps: Array
    returns: Array
    discounted: Array
    totals: Array
    squares: Array
    failed_at: Array
    states: Array  # of which it moves the fading mean, up to the last step but one


@cache
def compiled(state: type, on_base: bool) -> Callable:
    """``play`` for one kind of plant. Each has its own cache, as processes would race for one."""
    own = FunctionType(play.__code__, play.__globals__)
    own.__qualname__ = f"play_{state.__name__}" + "_on_base" * on_base
    return cached(own, _USES, nogil=True)


def play(
    state: tuple,
    channels: Channels,
    formula: Formula,
    base: bases.Base | None,
    ledger: Ledger,
    centre: Array,
    discounts: Array,
) -> None:
    """Take a step for each discount. Those that go on close ranks, so the lanes stay full."""
    count, width = ledger.observations.shape
    rows, ids = np.arange(count), ledger.ids.copy()
    features, actions = np.empty(width + HIDDEN), np.empty((count, channels.inputs))
    flags = np.zeros((4, count), np.bool_)
    out = Step(np.empty((count, width)), np.empty(count), flags[0], flags[1], flags[2], flags[3])
    widest = bases.TOGETHER if base is None else bases.TOGETHER + base.sizes.max()
    scratch = features, np.empty((2, widest), np.float32), np.empty(widest, np.intp)
    for t in range(len(discounts)):
        _before(channels, formula, base, ledger, centre, t, rows[:count], scratch, actions)
        step_plant(state, ids[:count], actions[:count], out)
        count = _after(channels, ledger, t, discounts[t], rows[:count], ids, out)
        if not count:
            break


@inline
def _before(
    channels: Channels,
    formula: Formula,
    base: bases.Base | None,
    ledger: Ledger,
    centre: Array,
    t: int,
    rows: Array,
    scratch: tuple[Array, Array, Array],
    actions: Array,
) -> None:
    """Note what each episode sees, and find the action that reaches its plant."""
    features, room, used = scratch
    for k in range(len(rows)):
        row = rows[k]
        episode, seen = ledger.ids[row], ledger.observations[row]
        for i in range(len(centre)):
            ledger.totals[row, i] += seen[i] - centre[i]
            ledger.squares[row, i] += (seen[i] - centre[i]) * (seen[i] - centre[i])
        if t and ledger.states.shape[1]:
            clean = channels.clean[episode] if channels.clean.size else seen
            mean = ledger.states[row, len(seen) :]
            for i in range(len(seen)):
                mean[i] = FADING * mean[i] + (1 - FADING) * clean[i]
        parameters, noise = ledger.parameters[row], ledger.noise[row, t]
        if base is None:
            act(formula, parameters, seen, noise, features, actions[k])
        else:
            bases.act(base, formula.low, formula.high, seen, room, used)
            correct(formula, parameters, seen, noise, features, room[0], actions[k])
        send(channels, episode, ledger.white[row, t], actions[k])


@inline
def _after(
    channels: Channels, ledger: Ledger, t: int, discount: float, rows: Array, ids: Array, out: Step
) -> int:
    """Book each episode's step. Move those that go on to the front, and count them."""
    count = 0
    for k in range(len(rows)):
        row = rows[k]
        seen, reward = ledger.observations[row], out.rewards[k]
        for i in range(len(seen)):
            seen[i] = out.observations[k, i]
        receive(channels, ids[k], ledger.white[row, t], seen, False)
        broken = out.diverged[k] or not abs(reward) < HUGE
        for i in range(len(seen)):
            broken |= not abs(seen[i]) < HUGE
        ledger.steps[row] += 1
        if not broken:
            ledger.returns[row] += reward
            ledger.discounted[row] += discount * reward
        if (out.failed[k] or broken) and not ledger.failed_at[row]:
            ledger.failed_at[row] = ledger.steps[row]
        if out.terminated[k] or out.truncated[k] or broken:
            ledger.ended[row], ledger.broken[row] = True, broken
            ledger.fatal[row] = broken or (out.failed[k] and out.terminated[k])
        else:
            rows[count], ids[count] = row, ids[k]
            count += 1
    return count
