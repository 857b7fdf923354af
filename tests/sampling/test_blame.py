"""An environment may break on extreme draws. A fault of rsrl's own is never put down to that."""

import pytest
from toys import Bet, still

from rsrl import evaluate


def brittle(limit):
    class Brittle(Bet):  # local, so that it is sent to workers whole
        def step(self, action):
            self.np_random.normal(scale=limit - abs(self.z))  # NumPy refuses a negative scale
            return super().step(action)

    return Brittle


@pytest.mark.parametrize("workers", [1, 2])
def test_an_error_of_the_environment_on_extreme_draws_is_a_note(workers):
    result = evaluate(still, brittle(5), 0.01, 1000, seed=0, workers=workers)
    assert "extreme draws raised ValueError('scale < 0')" in result.notes[0]


def test_the_same_error_on_true_draws_is_raised():
    with pytest.raises(ValueError, match="scale < 0"):
        evaluate(still, brittle(1), 0.01, 1000, seed=0)


def test_an_error_in_a_fit_is_raised(monkeypatch):
    monkeypatch.setattr("rsrl.sampling.shifts.fit_modes", lambda *_: [][0])
    with pytest.raises(IndexError):
        evaluate(still, lambda: Bet(ruin=-4), 0.5, 1000, seed=0)


def test_an_error_of_rsrl_while_steered_episodes_run_is_raised(monkeypatch):
    monkeypatch.setattr(
        "rsrl.draws.tape.Tapes.scaled", lambda tapes, x: tapes if x == 1 else Broken(len(tapes))
    )

    class Broken:
        def __init__(self, size):
            self.size = size

        def __len__(self):
            return self.size

        def __getitem__(self, rows):
            return self

    with pytest.raises(AttributeError, match="Broken"):
        evaluate(still, lambda: Bet(ruin=-4), 0.5, 1000, seed=0)
