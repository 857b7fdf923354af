import numpy as np
import pytest
from scipy import stats

from rsrl.core.checks import InputError
from rsrl.envs.glucose.schedule import Schedule
from rsrl.envs.glucose.sensor import sensor_error

N = 4000


def draw(schedule):
    size = sum(schedule.scenario.values())
    return schedule.conditions(np.random.default_rng(0).standard_normal((N, size)))


def test_the_standard_day():
    schedule = Schedule(1, None, 1.0, True)
    parts = {"meal_time": 5, "meal_size": 5, "carb_error": 5, "sensitivity": 1, "sensor": 97}
    assert schedule.scenario == parts
    day = schedule.conditions(np.ones((1, 113)))
    grams = np.array([[45, 70, 15, 80, 10]])
    np.testing.assert_array_equal(
        day.meal_minutes[0], 60 * (np.array([7, 12, 16, 18, 23]) - 6) + 20
    )
    np.testing.assert_allclose(day.meal_grams, grams * np.exp(0.2))
    np.testing.assert_allclose(day.announced_grams, grams * np.exp(0.2 + 0.25))
    np.testing.assert_allclose(day.sensitivity, np.exp(0.2))


def test_variability_scales_every_part():
    full, half, none = (draw(Schedule(1, None, v, True)) for v in (1, 0.5, 0))
    np.testing.assert_allclose(half.sensor_error, full.sensor_error / 2)
    np.testing.assert_allclose(half.sensitivity**2, full.sensitivity)
    np.testing.assert_allclose(half.announced_grams**2, full.announced_grams * none.meal_grams)
    assert half.meal_minutes[:, 2].std() == pytest.approx(10, rel=4 / np.sqrt(2 * N))
    assert not none.sensor_error.any()
    assert all((part == part[0]).all() for part in none)


def test_only_the_default_meals_repeat():
    meals = Schedule(2, None, 1, True).meals
    assert meals[5:] == tuple((minute + 1440, grams) for minute, grams in meals[:5])
    assert Schedule(2, [(2000, 45)], 1, True).meals == ((2000, 45),)


def test_no_meal_is_pushed_out_of_the_episode():
    minutes = draw(Schedule(1, [(0, 10), (1439, 10)], 1, True)).meal_minutes
    assert (minutes.min(), minutes.max()) == (0, 1439)


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e4])
def test_a_scenario_that_is_no_standard_normal_is_refused(value):
    with pytest.raises(InputError, match=f"holds {value}"):
        Schedule(1, None, 1, True).conditions(np.full((1, 113), value))


def test_sensor_error_is_a_johnson_su_transform_of_an_autoregression():
    error = sensor_error(np.random.default_rng(0).standard_normal((97, N)))
    std = 0.7 / np.sqrt(1 - 0.7**2)
    law = stats.johnsonsu(-0.5444 / std, 1.6898 / std, loc=-5.47, scale=15.9574)
    assert stats.kstest(error[150], law.cdf).pvalue > 1e-3
    normal = stats.norm.ppf(law.cdf(error[150:163:3]))  # every 15 minutes
    expected = 0.7 ** np.arange(1, 5)
    measured = np.corrcoef(normal)[0, 1:]
    assert (np.abs(measured - expected) < 4 * (1 - expected**2) / np.sqrt(N)).all()
