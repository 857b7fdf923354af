import numpy as np
import pytest
from scipy import stats

from rsrl.optimize import CVaROptimizer
from rsrl.risk import InputError


def test_seeds_alone_pair_the_runs_and_find_the_tail_s_optimum():
    optimizer = CVaROptimizer([0.0], rho=0.2, bounds=(0, 1), seed=0, iterations=150)
    for _ in range(150):
        runs = optimizer.ask()
        assert runs.scenarios.shape == (256, 0)
        luck = stats.norm.ppf((runs.seeds + 0.5) / 2**30)
        assert np.array_equal(luck[:128], luck[128:])
        stake = runs.parameters[:, 0]
        optimizer.tell(stake**2 - stake + 0.2 * stake * luck)
    best = (1 - 0.2 * stats.norm.pdf(stats.norm.isf(0.2)) / 0.2) / 2
    assert optimizer.x == pytest.approx([best], abs=0.02)
    assert (optimizer.iteration, optimizer.warnings) == (150, ())


def test_a_loss_without_noise_is_minimised_too():
    optimizer = CVaROptimizer([0.0], seed=0, iterations=100)
    for _ in range(100):
        optimizer.tell((optimizer.ask().parameters[:, 0] - 1) ** 2)
    assert optimizer.x == pytest.approx([1], abs=0.05)


def test_nothing_that_the_caller_does_between_ask_and_tell_is_lost():
    def step(meddle):
        optimizer = CVaROptimizer([0.0, 1.0], dim=2, seed=0)
        runs = optimizer.ask()
        losses = np.sum(runs.parameters * runs.scenarios, axis=1)
        if meddle:
            for array in (*runs, optimizer.x):
                array[:] = 0
            for bad, message in ((losses[1:], "255 losses for 256"), (losses * np.nan, "nan")):
                with pytest.raises(InputError, match=message):
                    optimizer.tell(bad)
            x, z, _ = optimizer.ask()
            assert np.array_equal(np.sum(x * z, axis=1), losses)
        optimizer.tell(losses)
        return optimizer.ask()

    assert all(map(np.array_equal, step(False), step(True)))


def test_scenarios_come_in_the_inputs_own_units():
    optimizer = CVaROptimizer([0.0], inputs=[stats.uniform(5, 1)], seed=0)
    assert stats.kstest(optimizer.ask().scenarios[:128, 0], stats.uniform(5, 1).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: CVaROptimizer([0.0]).tell([1.0]), r"ask\(\) first"),
        (lambda: CVaROptimizer([0.0], averaging=0.5), "pass iterations"),
        (lambda: CVaROptimizer([0.0], iterations=0), "iterations .* got 0"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
