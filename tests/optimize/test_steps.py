import numpy as np
import pytest

from rsrl.optimize.steps import Adam, power_law


def test_adam_divides_weighted_means_of_the_gradients():
    gradients, adam = np.random.default_rng(0).normal(size=(30, 4)), Adam.start(4)
    last = [adam.direction(gradient) for gradient in gradients][-1]
    ages = np.arange(30)[::-1]
    first = np.average(gradients, axis=0, weights=0.9**ages)
    second = np.average(gradients**2, axis=0, weights=0.999**ages)
    assert last == pytest.approx(first / np.sqrt(second))


def test_the_power_law_starts_at_one():
    assert [power_law(k, delay=10, power=0.5) for k in (0, 30)] == [1, 0.5]
