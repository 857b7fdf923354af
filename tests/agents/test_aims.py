"""Training reaches the tail or the failure rate that it was asked for, or says that it did not."""

import pytest
from scipy import stats
from toys import Ledge

from rsrl import CVaRSPSA, InputError
from rsrl.agents.schedule import at_noise, scale_for

SMALL = {"directions": 16, "scenarios": 1, "lr": 0.03}


def true_rate(agent):
    return stats.norm.cdf((agent.predict(Ledge.SEEN)[0][0] - 0.6) / Ledge.SPREAD)


@pytest.mark.parametrize("limit", [0.05, 1e-3])
def test_a_limit_is_kept_and_little_is_given_up_for_it(limit):
    """Failing is free here, so the best mean is on the limit."""
    agent = CVaRSPSA(Ledge, seed=0, max_failure_rate=limit).learn(40_000)
    assert limit / 8 < true_rate(agent) < limit
    assert agent.warnings == ()


@pytest.mark.parametrize("seed", range(3))
def test_a_very_small_limit_is_kept_or_else_said_to_be_missed(seed):
    agent = CVaRSPSA(Ledge, seed=seed, max_failure_rate=1e-5).learn(40_000)
    assert 1e-6 < true_rate(agent) < (1e-4 if agent.warnings else 1e-5)


def test_a_limit_is_kept_in_long_episodes():
    agent = CVaRSPSA(lambda: Ledge(52), seed=0, max_failure_rate=1e-3, **SMALL).learn(600_000)
    assert 1e-5 < true_rate(agent) < 1e-3


def test_a_limit_that_does_not_bind_costs_nothing():
    """The mean is best where the density of the ledge is 1 / fine: at a rate of 0.65%."""
    agent = CVaRSPSA(lambda: Ledge(fine=11), seed=0, max_failure_rate=0.2).learn(60_000)
    assert agent.predict(Ledge.SEEN)[0][0] == pytest.approx(0.6 - 2.48 * Ledge.SPREAD, abs=0.1)


def test_a_limit_that_cannot_be_kept_is_reported():
    agent = CVaRSPSA(lambda: Ledge(doom=0.02), seed=0, max_failure_rate=1e-3).learn(20_000)
    assert agent.trained_rho == pytest.approx(0.02, rel=0.4)
    assert "over max_failure_rate=0.001" in agent.warnings[0]


def trained(rho, doom=0.0, steps=200_000, **options):
    agent = CVaRSPSA(lambda: Ledge(52, 3, doom), rho=rho, seed=0, **SMALL, **options)
    return agent.learn(steps)


def test_raised_noise_takes_failures_under_the_tail():
    agent = trained(1e-4)
    assert agent.noise_scale == scale_for(1e-4)
    assert 0.05 < agent.trained_rho < 0.15  # at that noise, and no echo of the request
    assert true_rate(agent) < 1e-4
    assert agent.warnings == ()


def test_a_tail_that_failures_keep_out_of_reach_is_reported():
    agent = trained(1e-4, doom=0.05)
    assert agent.trained_rho > 2 * at_noise(0.05, agent.noise_scale) - 0.1
    assert "not rho=0.0001, since failures" in agent.warnings[0]


def test_the_noise_stays_within_max_noise_and_the_advice_names_it():
    agent = trained(1e-6, steps=150_000, max_noise=1.5)
    assert agent.noise_scale == 1.5
    assert agent.trained_rho > 0.005
    assert "raise max_noise from 1.5" in agent.warnings[0]


class Unmarked(Ledge):
    """Going over the ledge costs the fine, and neither ends the episode nor says so."""

    def step(self, action):
        seen, reward, *_ = super().step(action)
        return seen, reward, False, self.t == self.length, {}


@pytest.mark.parametrize("fence", [None, 7])
def test_a_fence_takes_a_collapse_of_the_return_as_a_failure(fence):
    options = {"rho": 1e-4, "seed": 0, "fence": fence, "failure": "never"}
    agent = CVaRSPSA(lambda: Unmarked(52, 3), **SMALL, **options).learn(200_000)
    assert agent.noise_scale == (scale_for(1e-4) if fence else 1)
    assert not fence or true_rate(agent) < 1e-4


def test_collapses_that_cannot_be_avoided_keep_the_tail_out_of_reach():
    options = {"rho": 1e-4, "seed": 0, "fence": 7, "failure": "never"}
    agent = CVaRSPSA(lambda: Unmarked(52, 3, doom=0.05), **SMALL, **options).learn(200_000)
    assert "not rho=0.0001, since failures" in agent.warnings[0]


@pytest.mark.parametrize("aim", [{"rho": 1e-3}, {"max_failure_rate": 1e-3}, {"fence": 2}])
def test_each_kind_of_objective_resumes_bit_for_bit(aim, tmp_path):
    def make():
        return Ledge(52, 3)

    def save_once(row):
        if row.steps > 30_000 and not (tmp_path / "half").exists():
            whole.save(tmp_path / "half")

    whole = CVaRSPSA(make, seed=1, warmup=0.1, **SMALL, **aim)
    whole.learn(80_000, save_once)
    again = CVaRSPSA.load(tmp_path / "half", make)
    assert again.noise_scale > 1 or "max_failure_rate" in aim
    again.learn(80_000 - again.num_timesteps)
    assert (again.parameters.tolist(), again.trained_rho) == (
        whole.parameters.tolist(),
        whole.trained_rho,
    )


def test_an_untrained_agent_and_one_of_the_mean_have_no_tail():
    agent = CVaRSPSA(Ledge, rho=1, seed=0)
    assert agent.trained_rho == agent.learn(500).trained_rho == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"max_failure_rate": 0}, "max_failure_rate"),
        ({"max_failure_rate": 0.1, "failure": "never"}, "failure is 'never'"),
        ({"max_failure_rate": 0.1, "splitting": True}, "splitting cannot apply"),
        ({"fence": 0}, "fence"),
        ({"max_noise": 0.5}, "max_noise"),
        ({"max_noise": 2, "importance_sampling": False}, "max_noise=2 cannot apply"),
    ],
)
def test_an_aim_that_cannot_apply_is_refused(options, words):
    with pytest.raises(InputError, match=words):
        CVaRSPSA(Ledge, **options)
