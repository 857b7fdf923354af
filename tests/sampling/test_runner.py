"""The work that is handed over at a time grows with the workers, on a clock that the test moves."""

from types import SimpleNamespace

import numpy as np
import pytest

from rsrl.draws.tape import Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.sampling import runner
from rsrl.sampling.config import LIMITS

EPISODE, BLOCK = 0.05, 0.01  # seconds: a worker's for the one, and the scheduler's for the other


@pytest.mark.parametrize("workers", [2, 16, 128])
def test_a_round_takes_little_longer_than_if_it_were_sent_whole(workers, monkeypatch):
    clock, simulator = [0.0], Simulator("Blackjack-v1", 1, None)
    tapes = Tapes.of(np.zeros((LIMITS.round_episodes, 0)), np.arange(LIMITS.round_episodes))
    one = bind(lambda _: 0, simulator, True).run(simulator, tapes[:1])
    one.steps[:] = 1000

    def seconds(episodes):
        return EPISODE * np.ceil(episodes / workers) + 2 * workers * BLOCK

    def run(_, some, watch):
        clock[0] += seconds(len(some))
        done = one[np.zeros(len(some), int)]
        done.returns, done.count = some.seeds.astype(float), len(some)
        return done

    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(simulator, "shares", lambda: 2 * workers)
    own = runner.Runner(simulator, SimpleNamespace(run=run), np.random.default_rng(0), 10**5)
    own.run(tapes)  # which finds the speed
    began, done = clock[0], own.run(tapes)
    assert clock[0] - began < 1.2 * seconds(LIMITS.round_episodes)
    np.testing.assert_array_equal(done.returns, tapes.seeds)
