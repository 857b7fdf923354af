import gymnasium as gym
import numpy as np
import pytest

from rsrl import CVaRSPSA, InputError, evaluate
from rsrl.envs.glucose import observation as column

ENV = "rsrl/Glucose-v0"


def seen(glucose, earlier=None, **others):
    observation = np.zeros(column.SIZE)
    observation[: column.CGM_AVERAGE + 1] = earlier or glucose
    observation[column.CGM] = glucose
    for name, value in others.items():
        observation[getattr(column, name)] = value
    return observation


@pytest.mark.parametrize(
    ("glucose", "carbs", "units"), [(200, 0, 0), (150, 50, 5), (200, 50, 5 + 60 / 8.77310657)]
)
def test_basal_bolus_follows_the_pump_settings_of_adult_001(glucose, carbs, units):
    action, _ = CVaRSPSA(ENV, policy="basal-bolus").predict(seen(glucose, CARBS=carbs))
    assert action[0] == pytest.approx(gym.make(ENV).unwrapped.patient.basal + units / 5)


def test_the_printed_settings_are_the_ones_that_the_pid_uses(tmp_path):
    CVaRSPSA(ENV, policy="pid", seed=0, lr=0.1).learn(40_000).save(tmp_path / "a")
    agent = CVaRSPSA.load(tmp_path / "a")
    basal, target, p, i, d, feedback, ratio, factor, extended = agent.named_parameters.values()
    hourly = (
        basal + p * (190 - target) + i * (160 - target) + d * 2 - feedback * 1.5 + extended * 20
    )
    observation = seen(190, 160, INSULIN_ON_BOARD=1.5, CARBS_ON_BOARD=20)
    assert agent.predict(observation)[0][0] == pytest.approx(hourly / 60)
    observation[column.CARBS] = 40
    bolus = 40 / ratio + (190 - target) / factor
    assert agent.predict(observation)[0][0] == pytest.approx(hourly / 60 + bolus / 5)
    assert agent.predict(seen(50))[0][0] == 0


def test_the_capped_pid_gives_no_more_than_its_largest_bolus():
    agent = CVaRSPSA(ENV, policy="capped-pid")
    none, huge = (agent.predict(seen(140, CARBS=grams))[0][0] for grams in (0, 200))
    assert 5 * (huge - none) == pytest.approx(agent.named_parameters["largest bolus (U)"])


@pytest.mark.parametrize("policy", ["pid", "capped-pid", "basal-bolus"])
def test_predict_in_the_plain_environment_gives_the_batch_s_days(policy):
    agent = CVaRSPSA(ENV, policy=policy)
    fast = evaluate(agent, ENV, 0.5, 4, seed=0)
    plain = evaluate(lambda x: agent.predict(x)[0], lambda: gym.Wrapper(gym.make(ENV)), 0.5, 4, 0)
    assert plain.sample.returns == pytest.approx(fast.sample.returns)
    assert plain.metrics == pytest.approx(fast.metrics)


def test_tail_training_makes_the_worst_days_better_than_mean_training():
    def train(rho):
        agent = CVaRSPSA(ENV, rho, seed=0, workers=1, policy="pid", lr=0.2, perturbation=0.1)
        return evaluate(agent.learn(12_000 * 288), ENV, 0.001, 4000, seed=1, workers=1)

    mean, tail = train(1), train(0.001)
    assert tail.cvar_interval[0] > mean.cvar_interval[1]
    assert tail.mean_interval[1] < mean.mean_interval[0]


def test_a_controller_needs_a_patient():
    with pytest.raises(InputError, match="needs rsrl/Glucose-v0"):
        CVaRSPSA("Pendulum-v1", policy="pid")
