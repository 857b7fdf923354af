"""A setting's seeds as one figure: their interquartile mean, with a bootstrap interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from rsrl.core.checks import Array, Info
from rsrl.studies.history import History
from rsrl.studies.sweeps.results import FIGURES, Row, Sweep, label

POINTS = 100  # of a curve
CURVE_SEEDS = 50  # the most that one curve is made from
Level = Any  # a float, or an array of them


class Band(NamedTuple):
    """An estimate and its interval: numbers, or curves."""

    middle: Level
    low: Level
    high: Level


class Curves(NamedTuple):
    x: Array
    mean: Band
    movement: Band


def interquartile_mean(values: Array) -> Array:
    """The mean along the last axis, without its lowest and highest quarter (rounded down)."""
    count = values.shape[-1]
    return np.sort(values)[..., count // 4 : count - count // 4].mean(axis=-1)


def bootstrap(values: Array) -> Band:
    """The interquartile mean along the last axis, and its 95% interval.

    The percentiles are widened as Student's t is, since plain ones are too narrow for few seeds.
    """
    count, rng = values.shape[-1], np.random.default_rng(0)
    rounds = 2000 if values.ndim == 1 and count < 1000 else 500
    batch = max(1, min(rounds, 200_000 // values.size))  # so that memory stays flat
    draws = [
        interquartile_mean(values[..., rng.integers(count, size=(batch, count))])
        for _ in range(-(-rounds // batch))
    ]
    side = ndtr(stdtrit(count - 1, 0.025) * np.sqrt(count / (count - 1))) if count > 1 else 0
    low, high = np.quantile(np.concatenate(draws, axis=-1), [side, 1 - side], axis=-1)
    middle = interquartile_mean(values)
    return Band(middle, np.minimum(low, middle), np.maximum(high, middle))


@dataclass
class Setting:
    """One point of the grid, and the rows of its runs that did not fail."""

    values: Info
    rows: list[Row]

    def column(self, name: str) -> Array:
        return np.array([row[name] for row in self.rows], float)

    @cached_property
    def bands(self) -> dict[str, Band]:
        """Each interval joins the bootstrap's with a typical run's own, in quadrature.

        Seeds that share their test episodes share its error, which the bootstrap cannot see.
        """
        bands = {}
        for name, short in FIGURES.items():
            middle, *ends = bootstrap(values := self.column(name))
            below, above = (
                np.hypot(end - middle, interquartile_mean(self.column(f"{short}_{side}") - values))
                for end, side in zip(ends, ("low", "high"), strict=True)
            )
            ends = [middle - below, middle + above]
            ends = np.clip(ends, 0, 1).tolist() if name == "failure_rate" else ends
            bands[name] = Band(*map(float, (middle, *ends)))
        return bands

    def curves(self, axis: str) -> Curves | None:
        """Training against ``"steps"`` or ``"iteration"``, as far as every seed got."""
        rows = [row for row in self.rows[:CURVE_SEEDS] if row["trained_steps"]]
        if not rows:
            return None
        histories = [_history(row, axis) for row in rows]
        x = np.linspace(max(h[0, 0] for h in histories), min(h[0, -1] for h in histories), POINTS)
        mean, movement = (
            bootstrap(np.transpose([np.interp(x, h[0], h[k]) for h in histories])) for k in (1, 2)
        )
        return Curves(x, mean, movement)


def settings_of(sweep: Sweep) -> list[Setting]:
    """In the grid's order. One whose runs all failed has no rows."""
    settings = []
    for _, group in groupby(sweep.rows, lambda row: label(_values(row, sweep.keys))):
        rows = list(group)
        settings.append(Setting(_values(rows[0], sweep.keys), [r for r in rows if not r["error"]]))
    return settings


def bases_of(sweep: Sweep) -> list[Setting]:
    """The untrained bases. Their values lack the keys of training."""
    return [
        Setting({key: row[key] for key in sweep.keys if key in row}, [row]) for row in sweep.bases
    ]


def _values(row: Row, keys: Sequence[str]) -> Info:
    return {key: row[key] for key in keys}


def _history(row: Row, axis: str) -> Array:
    """The axis, the mean return and the movement, averaged in blocks of iterations."""
    history = History(Path(row["run"], "progress.csv")).rows(row["trained_steps"])
    table = np.array([(getattr(step, axis), step.mean, step.movement) for step in history])
    return np.transpose([x.mean(axis=0) for x in np.array_split(table, min(POINTS, len(table)))])
