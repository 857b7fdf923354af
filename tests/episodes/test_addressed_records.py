"""Records of episodes on addressed tapes."""

import json
import runpy
from dataclasses import asdict, replace

import numpy as np
import pytest
from toys import still

import rsrl
from rsrl.core.checks import InputError
from rsrl.draws.tape import ADDRESSED, RESET_DRAWS, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.probes import probe_sources
from rsrl.episodes.records import episode_of
from rsrl.episodes.simulator import Simulator

CODE = """
import numpy as np, rsrl, toys

class Gusty(toys.Drift):
    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.normal(size=2).sum() + self.np_random.uniform()
        return np.array([self.x]), {}

    def step(self, action):
        seen, _, *rest = super().step(action)
        return seen, self.x + self.np_random.laplace(size=3).sum(), *rest

def make():
    return rsrl.envs.ObservationNoise(Gusty(99), 0.1, 0.1)
"""
FOLLOW = rsrl.PolicyAdapter(np.tanh, batched=True)


def loaded(path, code=CODE):
    path.write_text(code)
    return runpy.run_path(str(path))["make"]


def recorded(make, steer):
    simulator = Simulator(make, 1, None)
    bound = bind(FOLLOW, simulator, True)
    sources = probe_sources(bound, simulator).sources
    assert (sources.dim, sources.fixed, sources.width) == (4, 1, 5)
    z = np.random.default_rng(0).standard_normal((2, sources.dim))
    tapes = steer(Tapes.of(z, ADDRESSED + np.arange(2), sources=sources))
    episode = episode_of(simulator.batch.scenario, tapes, bound.run(simulator, tapes), 1, True)
    return rsrl.Episode(**json.loads(json.dumps(asdict(episode), allow_nan=False)))


def windowed(tapes, start=0):
    windows = np.full((2, 9, 4), np.nan)
    windows[:, 0, 0], windows[:, 3, 2] = 3.0, -2.0
    return replace(tapes, windows=windows, starts=np.full(2, start))


def shifted(tapes):
    return replace(tapes, offsets=np.tile([0, 0, 0, 0.5], (2, 1)))


def branched(tapes):
    tapes.branches[1] = ((2, 11), (5, 12))
    return tapes


def everything(tapes):
    return branched(shifted(windowed(tapes, 2))).scaled(1.5)


@pytest.mark.parametrize("steer", [lambda x: x, windowed, shifted, branched, everything])
def test_a_record_replays_from_another_path_after_its_lines_have_moved(steer, tmp_path):
    episode = recorded(loaded(tmp_path / "first.py"), steer)
    moved = loaded(tmp_path / "second.py", CODE.replace("\n", "\n\n# a comment\n"))
    assert rsrl.replay(FOLLOW, moved, episode).episode_return == episode.episode_return


def test_a_record_holds_only_the_rows_and_columns_that_were_steered(tmp_path):
    assert recorded(loaded(tmp_path / "env.py"), windowed).steering == {
        "reset": [["Gusty.reset normal 1", 0, 2], ["Gusty.reset uniform 1", 0, 1]],
        "columns": [["fixed", 0, 1], ["Gusty.step laplace 1", 0, 1]],
        "start": 0,
        "window": [[3.0, None], [None, None], [None, None], [None, -2.0]],
    }


def test_reset_draws_without_addresses_are_taken_in_order(tmp_path):
    make = loaded(tmp_path / "env.py")
    episode = replace(recorded(make, lambda x: x), steering=None)
    assert rsrl.replay(FOLLOW, make, episode).episode_return == episode.episode_return
    fewer = replace(episode, scenario={**episode.scenario, RESET_DRAWS: (30.0,)})
    assert rsrl.replay(still, make, fewer).observations[0, 0] > 20


@pytest.mark.parametrize(
    "damage",
    [
        {"reset": [["a", 0, 10**12]]},
        {"reset": [["a", -1, 3]]},
        {"reset": 3},
        {"columns": [["fixed", 1, 2]]},
        {"columns": []},
        {"offsets": [1.0, 2.0, 3.0]},
        {"scale": "loud"},
    ],
)
def test_damaged_addresses_are_refused(damage, tmp_path):
    make = loaded(tmp_path / "env.py")
    episode = recorded(make, windowed)
    with pytest.raises(InputError, match="damaged"):
        rsrl.replay(FOLLOW, make, replace(episode, steering=episode.steering | damage))
