"""A block that is the first to meet a draw from the global generators still replays."""

import pickle
import random
from dataclasses import replace

import numpy as np
import pytest
from gymnasium.spaces import Box
from toys import Drift

import rsrl
from rsrl.draws.global_generators import GLOBAL_DRAWS, GlobalGenerators
from rsrl.draws.tape import TAPED, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.records import episode_of
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import LEVELS, Splitter

PATHS = ["lanes", "images", "branches", "split by copies", "split by tapes"]
ROOTS = Tapes.of(np.zeros((40, 0)), TAPED + np.arange(40))  # more than one batch holds
SPLITTER = Splitter(lambda states, *_: np.abs(states[:, 0]) / 7, np.geomspace(1, 0.1, LEVELS))
idle = rsrl.PolicyAdapter(lambda seen: 0 * seen[..., :1], batched=True)


def from_numpy():
    return np.random.normal()  # noqa: NPY002


def from_python():
    return random.gauss(0, 1)


def global_states():
    return pickle.dumps(np.random.get_state()), random.getstate()  # noqa: NPY002


def environment(path, draw):
    """A class whose return depends on ``draw``, and which counts the steps of all its instances."""
    width = 600 if path == "images" else 1

    class Gusty(Drift):
        STEPS, taken = 6, 0
        observation_space = Box(-np.inf, np.inf, (width,), float)

        def reset(self, **arguments):
            super().reset(**arguments)
            self.wind = draw()
            return np.zeros(width), {}

        def step(self, action):
            Gusty.taken += 1
            _, _, *rest = super().step(action)
            return np.full(width, self.x), self.x + self.wind + draw(), *rest

    return Gusty


def run(path, simulator):
    """The episodes, the tapes that they began as, and the steps that they are said to take."""
    bound, roots = bind(idle, simulator, True), ROOTS
    if path.startswith("split"):
        simulator.copies = path == "split by copies"
        split = simulator.split(*bound[:2], roots, bound.rules, SPLITTER)
        assert split.episodes.branches.astype(bool).any()
        assert simulator.copies == (path == "split by copies")
        return split.episodes, roots, split.steps
    if path == "branches":
        roots = replace(roots, branches=np.fromiter((((2, i),) for i in range(40)), object))
    done = bound.run(simulator, roots)
    return done, roots, done.steps.sum()


@pytest.mark.parametrize("draw", [from_numpy, from_python])
@pytest.mark.parametrize("path", PATHS)
def test_the_first_block_to_draw_from_the_global_generators_replays(path, draw):
    make, found = environment(path, draw), global_states()
    simulator = Simulator(make, 1, None)
    done, roots, _ = run(path, simulator)
    assert done.census.unsteered == {GLOBAL_DRAWS}
    assert global_states() == found

    fresh = Simulator(make, 1, None)
    bound, tapes = bind(idle, fresh, True), done.tapes(roots)
    alone = [bound.run(fresh, tapes[i : i + 1]).returns[0] for i in range(len(tapes))]
    assert alone == done.returns.tolist()

    make.taken = 0
    again, _, steps = run(path, simulator)
    assert np.array_equal(again.returns, done.returns)
    assert make.taken == steps  # once the draws are known, nothing runs twice


@pytest.mark.parametrize("path", PATHS)
def test_other_environments_run_once_and_are_not_isolated(path, monkeypatch):
    monkeypatch.setattr(GlobalGenerators, "begin", lambda *_: pytest.fail("it was isolated"))
    make = environment(path, lambda: 0.0)
    done, _, steps = run(path, Simulator(make, 1, None))
    assert make.taken == steps
    assert not done.census.unsteered


def test_a_replay_writes_each_step_down_once():
    make = environment("images", from_numpy)
    done, roots, _ = run("images", Simulator(make, 1, None))
    path = rsrl.replay(idle, make, episode_of({}, roots, done, 3, True))
    assert path.episode_return == done.returns[3]
    assert len(path.rewards) == done.steps[3]
