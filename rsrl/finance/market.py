"""The returns of several assets on one calendar."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from rsrl.core.checks import Array, InputError
from rsrl.finance.series import attributed, growth, select, span, week_ends
from rsrl.tables import Series, read_series
from rsrl.tables.format import counted, listed

MAX_RETURN = 1e6  # in one period; more is a typing error, and would swamp the solver


@dataclass(frozen=True)
class Market:
    """Simple returns: a row for each period, dated at its end, and a column for each asset."""

    names: list[str]
    returns: Array = field(repr=False)
    dates: Array | None = field(repr=False)
    sources: list[Series] = field(repr=False)
    notes: list[str]
    warnings: list[str]


def read_market(
    paths: Sequence[str | os.PathLike[str]],
    start: str | None = None,
    end: str | None = None,
    *,
    weekly: bool = False,
    **given: object,
) -> Market:
    """Read a file for each asset, named after it, or one table of them all.

    Prices are aligned on the dates that all assets have before returns are taken, so a move on a
    day when another market was shut is carried to the next common day. Other keywords are those
    of `read_series`.

    Returns:
        The market: ``names``, ``returns``, ``dates``, ``sources``, ``notes`` and ``warnings``.

    Raises:
        InputError: a file cannot be read, or there are not two assets with three common dates.
    """
    assets = [select(series, start, end) for series in _assets(paths, given)]
    notes = attributed((asset.name, asset.notes) for asset in assets)
    warnings = attributed((asset.name, asset.warnings) for asset in assets)
    levels = [pd.Series(growth(asset), _keys(asset, assets)) for asset in assets]
    common = levels[0].index
    for i, level in enumerate(levels):
        if len(common := common.intersection(level.index)) < 3:
            raise _disjoint(assets[: max(i + 1, 2)], len(common))
    if dropped := len(pd.unique(np.concatenate([x.index for x in levels]))) - len(common):
        shortest, longest = (pick(assets, key=lambda a: len(a.values)) for pick in (min, max))
        (warnings if len(common) < 0.9 * len(longest.values) else notes).append(
            f"left out {counted(dropped, 'date' if assets[0].dates is not None else 'row')} that "
            f"some assets lack, and kept {len(common):,}; {shortest.name} has the fewest"
        )
    table = np.column_stack([level[common] for level in levels])
    dates = None if assets[0].dates is None else common.to_numpy()
    # Returns that all begin on one date keep their first period.
    based = all(a.kind != "prices" for a in assets) and all(x.index[0] == common[0] for x in levels)
    rows = week_ends(dates, len(table), not based) if weekly else np.arange(len(table))
    first = 0 if based else 1
    returns = np.expm1(np.diff(table[rows], axis=0, prepend=0))[first:]
    if not returns.max() < MAX_RETURN:
        name = assets[int(np.argmax(returns.max(axis=0)))].name
        raise InputError(f"{name} grows over a million times in one period; mend its prices")
    names = [asset.name for asset in assets]
    if flat := [name for name, x in zip(names, returns.T, strict=True) if not x.any()]:
        warnings.append(f"{listed(flat)} never moves, so it counts as cash; see --column")
    return Market(
        names, returns, None if dates is None else dates[rows][first:], assets, notes, warnings
    )


def _assets(paths: Sequence[str | os.PathLike[str]], given: dict[str, object]) -> list[Series]:
    if isinstance(paths, str | os.PathLike):
        paths = [paths]
    assets: dict[str, Series] = {}
    for path in paths:
        found = read_series(path, **given)
        if len(found) == 1 and len(paths) > 1 and path != "-":
            found = [replace(found[0], name="".join(filter(str.isprintable, Path(path).stem)))]
        for series in found:
            if other := assets.get(series.name):
                raise InputError(
                    f"{other.file} and {series.file} both give the asset {series.name!r}; "
                    "rename one, or leave it out"
                )
            assets[series.name] = series
    if len(assets) < 2:
        raise InputError(
            f"a portfolio needs two assets, and there is only {listed(list(assets)) or 'none'}; "
            "pass a file for each, or one with a column for each (see --column)"
        )
    return list(assets.values())


def _keys(asset: Series, assets: list[Series]) -> Array:
    """What lines an asset up with the others: its dates, or else its rows in their one file."""
    if asset.dates is not None:
        return asset.dates
    if any(
        other.file != asset.file or other.column == asset.column
        for other in assets
        if other is not asset
    ):
        raise InputError(
            f"{asset.file} has no dates, so its rows cannot be matched with the other assets'; "
            "add dates, or put all assets side by side in one file"
        )
    return asset.lines


def _disjoint(assets: list[Series], count: int) -> InputError:
    ranges = [f"{a.name} has {span(a.dates)}" for a in assets[::-1] if a.dates is not None]
    found = f"only {counted(count, 'common date')}" if count else "no common dates"
    return InputError(
        f"the assets have {found}, and three are needed ({listed(ranges, 4) or 'by rows'}); "
        f"leave out {assets[-1].name}, or check --date-order"
    )
