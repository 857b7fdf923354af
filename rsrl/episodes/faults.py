"""A simulator that raises, exits, hangs or kills its worker: which episode did it?

The error stays the user's own. It is marked with the seed of the episode, which comes back with it
from a worker.
"""

from collections.abc import Callable, Iterator
from concurrent import futures
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TypeVar

import numpy as np

from rsrl.backends.batch import BatchEnv
from rsrl.backends.gymnasium_batch import GymnasiumBatch
from rsrl.core.executor import Executor
from rsrl.core.watchdog import (
    NO_EPISODE,
    POLL,
    SEED,
    Beacon,
    Breakdown,
    Stalled,
    Watchdog,
    new_beacon,
    open_beacon,
    shared_beacons,
)
from rsrl.draws.tape import Tapes
from rsrl.episodes.blocks import Block

T = TypeVar("T")
Place = tuple[Path, int]  # of a beacon that two processes share
_SEED, _TAPE = "_rsrl_seed", "_rsrl_tape"
HUNG = "the simulation hung: a call of the environment or of the policy did not return"


def marking(
    work: Callable[[BatchEnv, Block], T],
    place: Place | None,
    watchdog: Watchdog | None,
    batch: BatchEnv,
    block: Block,
) -> T:
    """Do the work, and mark any error with the episode that was running."""
    beacon = open_beacon(*place) if place else new_beacon()
    if isinstance(batch, GymnasiumBatch):  # only this runs an environment of the user's
        batch.beacon, beacon[SEED] = beacon, NO_EPISODE
    try:
        with watchdog.over(beacon) if watchdog and beacon[SEED] == NO_EPISODE else nullcontext():
            return work(batch, block)
    except SystemExit as stop:
        code = "" if stop.code is None else repr(stop.code)
        raise _marked(Breakdown(f"the simulation called sys.exit({code})"), beacon) from stop
    except Stalled as stop:
        raise _marked(Breakdown(HUNG), beacon) from stop
    except Exception as error:
        _marked(error, beacon)
        raise


def watched_map(
    pool: Executor,
    call: Callable[[Place | None, Block], T],
    blocks: list[Block],
    watchdog: Watchdog | None,
) -> list[T]:
    """Each block's result. Under a watchdog, a worker that hangs or dies names its episode."""
    if not (watchdog and pool.shares_files):
        return list(pool.map(call, [None] * len(blocks), blocks))
    with shared_beacons(len(blocks)) as (path, beacons):
        calls = [pool.submit(call, (path, i), block) for i, block in enumerate(blocks)]
        for future, beacon in zip(calls, beacons, strict=True):
            while not futures.wait([future], POLL).done:
                busy = [x for x, other in zip(beacons, calls, strict=True) if not other.done()]
                if (stalled := watchdog.stalled(busy)) is not None:
                    raise _marked(Breakdown(HUNG), stalled)
            if error := future.exception():
                raise _marked(error, beacon)
        watchdog.finished()
        return [future.result() for future in calls]


@contextmanager
def naming(tapes: Tapes) -> Iterator[None]:
    """Give a marked error the tape of its episode, which is one of these."""
    try:
        yield
    except Exception as error:
        if (row := row_of(error, tapes)) is not None:
            vars(error)[_TAPE] = tapes[row : row + 1]
        raise


def is_marked(error: BaseException) -> bool:
    """Whether it was raised while episodes ran."""
    return _SEED in vars(error)


def row_of(error: BaseException, tapes: Tapes) -> int | None:
    """Which of these tapes an error is marked with."""
    if not is_marked(error):
        return None
    rows = np.flatnonzero(tapes.seeds == vars(error)[_SEED])
    return int(rows[0]) if len(rows) else None


def tape_of_fault(error: BaseException) -> Tapes | None:
    return vars(error).get(_TAPE)


def _marked(error: BaseException, beacon: Beacon) -> BaseException:
    vars(error)[_SEED] = beacon[SEED]
    return error
