"""Audits with one mechanism turned off, for `calibration.py --without NAME`."""

from contextlib import closing
from unittest.mock import patch

import numpy as np

from rsrl.audit.course import Audit, Options
from rsrl.audit.results import summarise
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.sampling import adaptation, plan, search, weighted
from rsrl.sampling.config import SearchConfig, ShiftConfig
from rsrl.sampling.runner import Runner

SWITCHES = (
    adaptation.SINGLE_DRAWS,
    adaptation.BIASES,
    search.LOUD_NOISE,
    adaptation.SHIFTS,
    adaptation.WINDOWS,
    adaptation.SCREENING,
    plan.SPLITTING,
    plan.NOISE_CHECK,
)
HEAVY_TAILS, SERIES = "heavy tails", "series"
NAMES = (*SWITCHES, HEAVY_TAILS, SERIES)


def evaluate_without(name, policy, env, rho, episodes, seed):
    if name not in NAMES:
        raise ValueError(f"unknown mechanism {name!r}; choose from {NAMES}")
    shifts = ShiftConfig(series=10**9) if name == SERIES else ShiftConfig()
    options = Options(
        rho, True, None, config=SearchConfig(shifts=shifts, without=frozenset({name}))
    )
    heaviness = (lambda terms: 1.0) if name == HEAVY_TAILS else weighted.heaviness
    with (
        closing(Simulator(env, 1, None, measuring=True)) as simulator,
        patch.object(weighted, "heaviness", heaviness),
    ):
        rng = np.random.default_rng(seed)
        audit = Audit(Runner(simulator, bind(policy, simulator, True), rng, episodes), options)
        audit.run()
        return summarise(audit)
