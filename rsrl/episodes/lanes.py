"""Whole episodes on plain Gymnasium instances, at little more than the cost of their steps.

They are the episodes of ``rollout``, bit for bit. That pays NumPy's cost per call a dozen times a
step, which only a large batch hides. Here an episode is a Python loop, and a lane is an instance
that takes the next episode as soon as its last has ended.
"""

import math
from collections.abc import Generator, Iterator
from itertools import accumulate
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from rsrl.backends import codec
from rsrl.backends.gymnasium_batch import (
    INSTANCES,
    SCALARS,
    GymnasiumBatch,
    Instance,
    distance,
    metric_columns,
    number,
)
from rsrl.core.checks import Array, Info, InputError
from rsrl.core.watchdog import BEAT, SEED
from rsrl.draws.tape import Reader, Tapes
from rsrl.envs.contract import five_values
from rsrl.episodes.outcomes import Episodes, Trace
from rsrl.episodes.rollout import ENDLESS, MOST_FEATURES
from rsrl.episodes.stepping import FADING, HUGE, Rules
from rsrl.policies.actors import Single
from rsrl.policies.base import BatchPolicy, Policy
from rsrl.policies.external import ExternalPolicy
from rsrl.policies.residual import Residual

FEW_FEATURES = 48  # up to which Python checks an observation sooner than NumPy does
PAGE_VALUES = 4096  # of a tape to compute in one go,
FIRST_ROWS, MOST_ROWS = 32, 256  # in so many rows: few for an episode that may be short
Course = Generator[Array, Any, None]  # an episode: it yields observations, and is sent actions


def can_run(batch: GymnasiumBatch, tapes: Tapes) -> bool:
    """Not where a tape branches, nor for images, whose steps dwarf any loop."""
    narrow = codec.width(batch.observation_space) <= MOST_FEATURES
    return narrow and not tapes.branches.astype(bool).any()


def foreign_code(policy: BatchPolicy) -> list[object]:
    """What a policy calls that rsrl cannot answer for, and that may read an environment."""
    acting = policy.base if isinstance(policy, Residual) else policy
    if isinstance(acting, ExternalPolicy):
        return acting.foreign_code
    return [] if isinstance(acting, Policy) else [acting]


def run(
    batch: GymnasiumBatch, policy: BatchPolicy, parameters: Array, tapes: Tapes, rules: Rules
) -> Episodes:
    """An episode for each tape."""
    block, first, count = _Block(batch, tapes, rules), 0, len(tapes)
    if isinstance(policy, ExternalPolicy) and rules.deterministic:
        # Its first calls show whether it draws. One that takes batches has shown that it does not.
        while policy.unwatched and not policy.batched and first < count:
            block.together(policy, parameters, range(first, first := first + 1), 1)
        if first < count and policy.quiet and policy.single:
            block.in_turn(policy.single, range(first, count))
            return block.episodes()
    lanes = batch.provide(min(count - first, INSTANCES), copied=not foreign_code(policy))
    # An actor draws its noise in lockstep, so with noise no lane takes a second episode.
    size = lanes if policy.stochastic and not rules.deterministic else count
    while first < count:
        block.together(policy, parameters, range(first, first := min(first + size, count)), lanes)
    return block.episodes()


class _Block:
    """Some episodes, and what is known of those that have ended."""

    def __init__(self, batch: GymnasiumBatch, tapes: Tapes, rules: Rules) -> None:
        self._batch, self._tapes, self._rules = batch, tapes, rules
        self._seeds, self._noise = tapes.seeds.tolist(), _Noise(tapes, batch)
        self._reader = Reader(tapes) if tapes.taped else None
        batch.use_tape(self._reader)
        space, count = batch.observation_space, len(tapes)
        # An observation of this shape is its own row, unless the user's code may change it.
        flat = isinstance(space, Box) and len(space.shape) == 1
        self._shape = space.shape if flat and not (batch.rule.custom or batch.margin_of) else None
        self._few = codec.width(space) <= FEW_FEATURES
        width = 0 if rules.centre is None else len(rules.centre)
        self._totals, self._squares = np.zeros((2, count, width))
        self._outcomes: list[tuple] = [()] * count
        self._tables: list[dict | None] = [None] * count
        self._traces: list[Trace] = []

    def in_turn(self, act: Single, episodes: range) -> None:
        """Run these one after another, on the first instance."""
        instance = self._batch.instances[0]
        for i in episodes:
            next(self._course(instance, i, act), None)

    def together(self, policy: BatchPolicy, parameters: Array, episodes: range, lanes: int) -> None:
        """Run these on so many instances, with one call of the policy for a step of each."""
        batch, first, waiting = self._batch, episodes.start, iter(episodes)
        own = slice(first, episodes.stop)
        actor = policy.start(
            parameters[own], self._tapes.policy_seeds[own], self._rules.deterministic
        )
        free, running, rows = list(range(lanes))[::-1], list[tuple[Course, int, int]](), []
        while True:
            while free and (i := next(waiting, None)) is not None:
                course = self._course(batch.instances[free[-1]], i, None)
                if (row := next(course, None)) is not None:
                    running.append((course, free.pop(), i - first))
                    rows.append(row)
            if not running:
                return
            sends = [course.send for course, _, _ in running]
            places, ids = np.array([each[1:] for each in running]).T
            ended: list[int] = []
            while not ended:
                batch.between_episodes()
                masks = batch.action_masks(places) if actor.masked else None
                actions = actor(ids, np.array(rows), masks)
                for k, action in enumerate(codec.each_action(batch.action_space, actions)):
                    try:
                        rows[k] = sends[k](action)
                    except StopIteration:
                        ended.append(k)
            for k in reversed(ended):
                free.append(running.pop(k)[1])
                del rows[k]

    def episodes(self) -> Episodes:
        count = len(self._tapes)
        returns, discounted, *ends = map(np.array, zip(*self._outcomes, strict=True))
        origins = np.arange(count), np.ones(count), self._tapes.branches.copy()
        sums = returns, discounted, self._totals, self._squares
        done = Episodes(*origins, *sums, *ends, count)  # type: ignore[call-arg, arg-type]
        done.draws, done.trace = self._batch.draws, Trace.join(self._traces)
        done.metrics, done.census = metric_columns(self._tables), self._batch.census()
        return done

    def _course(self, instance: Instance, i: int, act: Single | None) -> Course:
        """Run episode ``i``. Without ``act`` it yields each observation, for an action."""
        batch, rules, reader, shape = self._batch, self._rules, self._reader, self._shape
        space, margin_of, blew_up = batch.observation_space, batch.margin_of, instance.blew_up
        every_step = batch.rule.every_step or bool(instance.hidden)
        discount, few, hypot, ndarray = rules.discount, self._few, math.hypot, np.ndarray
        kept = bool(rules.watch) or rules.centre is not None
        sensor = instance.sensor if reader and rules.watch else None
        seed, noise = self._seeds[i], list[float]()
        cue = instance.cursor.cue if reader and reader.sources else None
        if reader:
            generator, reserved, page = batch.generator, batch.reserved, self._noise.rows(i)
            reader.step, noise = 0, next(page)[:reserved]
        seen: Any = batch.begin(instance, i, self._tapes.scenarios[i], seed, noise)
        row, (step, limit) = codec.observation_row(space, seen), instance.stepping()
        referee, beacon = instance.referee, batch.beacon
        broken = not (few and hypot(*row.tolist()) < HUGE) and _diverged(row)
        rows, clean, margins = [row], [sensor and sensor.last], [math.nan]
        total, discounted, failed_at, t, fatal, info = 0.0, 0.0, 0, 0, broken, Info()
        for t in range(1, 1 if broken else (rules.horizon or ENDLESS) + 1):
            if act:
                beacon[BEAT] = t
                action = act(row)
            else:
                action = yield row
                beacon[SEED] = seed
            if cue:
                cue(seed, t, next(page))
            elif reader:
                reader.step = t
                generator.cue(reader, i, next(page), reserved, 0)
            result = step(action)
            seen, reward, terminated, truncated, info = (
                result if len(result) == 5 else five_values(result)
            )
            if limit:
                limit._elapsed_steps = t
                if t >= limit._max_episode_steps:
                    truncated = True
            if reader and not cue and generator.position > batch.reserved:
                batch.note_draws(generator.position, t)
            if type(reward) is not float:
                reward = float(reward) if type(reward) in SCALARS else number(reward)
            if type(seen) is not ndarray or seen.shape != shape:
                row = codec.observation_row(space, seen)
            else:
                row = seen if act and not kept else seen.copy()
            failed = (every_step or terminated or truncated or info) and referee(
                seen, reward, terminated, truncated, info
            )
            if margin_of:
                margins.append(distance(margin_of(seen, info)))
            if kept:
                rows.append(row)
                clean.append(sensor and sensor.last)
            if not (few and hypot(reward, *row.tolist()) < HUGE) or blew_up:
                broken = not abs(reward) < HUGE or _diverged(row) or bool(blew_up and blew_up())
                failed, reward = failed or broken, 0.0 if broken else reward
            total += reward
            if discount != 1:
                discounted += discount ** (t - 1) * reward
            if failed and not failed_at:
                failed_at = t
            if terminated or truncated or broken:
                fatal = bool(broken or (failed and terminated))
                break
        else:
            if t and not rules.horizon:
                raise InputError(
                    f"an episode has not ended after {ENDLESS:,} steps; "
                    "wrap the environment in gymnasium.wrappers.TimeLimit"
                )
        least = min([math.inf, *margins]) if margin_of else math.nan  # min passes over NaN here
        discounted = total if discount == 1 else discounted
        self._outcomes[i] = total, discounted, failed_at, fatal, broken, t, referee.ending, least
        if isinstance(table := info.get("metrics"), dict):
            self._tables[i] = dict(table)
        if rules.centre is not None and t:
            deviations = np.array(rows[:-1]) - rules.centre
            self._totals[i] = deviations.cumsum(axis=0)[-1]  # `sum` would round in another order
            self._squares[i] = (deviations * deviations).cumsum(axis=0)[-1]
        if rules.watch:
            states = _states(clean if sensor else rows, margins if margin_of else None, rules.watch)
            steps = np.arange(0, t + 1, rules.watch)
            self._traces.append(Trace(np.full(len(steps), i), steps, states))


class _Noise:
    """Each episode's rows of its tape, as wide as the back end is known to read them."""

    def __init__(self, tapes: Tapes, batch: GymnasiumBatch) -> None:
        self._tapes, self._batch = tapes, batch
        self._beginnings: list[list] = []  # of the next episodes, the last one first

    def rows(self, i: int) -> Iterator[list[float]]:
        """From the reset's on. Episodes begin in the order of their tapes."""
        if not self._beginnings and (draws := self._batch.draws):
            count = PAGE_VALUES // (FIRST_ROWS * draws) + 1
            self._beginnings = self._pages(slice(i, i + count), 0, FIRST_ROWS)[::-1]
        page = self._beginnings.pop() if self._beginnings else []
        yield from page
        first = len(page)
        while not self._batch.draws:
            yield []
            first += 1
        while True:
            count = min(PAGE_VALUES // self._batch.draws + 1, MOST_ROWS)
            yield from self._pages(slice(i, i + 1), first, count)[0]
            first += count

    def _pages(self, episodes: slice, first: int, count: int) -> list[list]:
        tapes = self._tapes[episodes]
        return (tapes.scale * tapes.noise(first, count, range(self._batch.draws))).tolist()


def _diverged(row: Array) -> bool:
    return not float(np.abs(row).max()) < HUGE


def _states(rows: list, margins: list[float] | None, stride: int) -> Array:
    """One episode's states for a score, as ``rollout`` gives them, at every so many steps."""
    seen = np.array(rows)
    with np.errstate(invalid="ignore"):
        gains = (1 - FADING) * seen
        gains[0] += FADING * seen[0]
    means = [list(accumulate(column, _faded))[::stride] for column in gains.T.tolist()]
    columns = np.array(means + ([margins[::stride]] if margins else []))
    return np.concatenate([seen[::stride], columns.T], axis=1)


def _faded(mean: float, gain: float) -> float:
    return FADING * mean + gain
