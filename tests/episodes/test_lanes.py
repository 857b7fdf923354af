"""Lanes give the episodes of the lockstep rollout, bit for bit."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from toys import noisy

import rsrl
from rsrl.backends import codec
from rsrl.draws.tape import TAPED, Tapes
from rsrl.episodes.binding import bind
from rsrl.episodes.blocks import Block, run_block
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import Rules, rollout
from rsrl.episodes.simulator import Simulator


class Wild(gym.Env):
    """Reuses its array and its info, draws unevenly, and breaks down in every way."""

    observation_space = action_space = gym.spaces.Box(-9, 9, (1,), np.float64)

    def __init__(self):
        self.x, self.info = np.zeros(1), {"metrics": {}}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x[0] = np.nan if self.np_random.random() < 0.1 else self.np_random.normal()
        return self.x, {}

    def step(self, action):
        luck = self.np_random.random()
        self.x += action + self.np_random.normal(size=3 if luck > 0.9 else 1).sum()
        self.x *= 1e200 if luck < 0.01 else 1
        self.info["metrics"]["luck"], self.info["failure"] = luck, 0.5 < luck < 0.52
        reward = np.inf if 0.3 < luck < 0.31 else np.float32(luck)
        return self.x, reward, 0.51 < luck < 0.54, False, self.info


def spoils(observation):
    observation *= -0.5
    return observation[:1]


def agent(make, policy):
    made = rsrl.CVaRSPSA(make, seed=0, policy=policy)
    average = made._state.descent.spsa.average
    average += 0.3 * np.random.default_rng(0).standard_normal(len(average))
    return made


def cart():
    return gym.make("CartPole-v1")


def pendulum():
    return noisy("Pendulum-v1", 70)


CASES = {
    "choices": (cart, lambda: lambda seen: seen[2] > 0, {}),
    "network": (cart, lambda: agent(cart, "mlp"), {"margin": lambda seen, _: 0.2 - abs(seen[2])}),
    "noise": (pendulum, lambda: spoils, {"failure": lambda seen, *_: seen[2] > 4}),
    "gaussian": (pendulum, lambda: agent(pendulum, "gaussian"), {}),
    "draws": (cart, lambda: lambda _: np.random.randint(2), {}),  # noqa: NPY002
    "wild": (Wild, lambda: spoils, {}),
    "wild network": (Wild, lambda: agent(Wild, "linear"), {}),
    "one-hot": (lambda: gym.make("FrozenLake-v1"), lambda: lambda state: state % 3, {}),
    "tuple": (lambda: gym.make("Blackjack-v1"), lambda: lambda hand: int(hand[0] < 17), {}),
}


@pytest.mark.filterwarnings("ignore:overflow|invalid value:RuntimeWarning")
@pytest.mark.parametrize("taped", [False, True], ids=["seeded", "taped"])
@pytest.mark.parametrize("case", CASES)
def test_the_episodes_are_the_rollout_s(case, taped):
    (make, policy, options), count, rng = CASES[case], 40, np.random.default_rng(1)
    simulator = Simulator(make, 1, options.get("failure"), options.get("margin"))
    bound, batch = bind(policy(), simulator, True), simulator.batch
    z = rng.standard_normal((count, simulator.dim + 2 * taped))
    tapes = Tapes.of(z, np.arange(count) + TAPED * taped)
    if taped:
        tapes = replace(tapes, windows=rng.standard_normal((count, 3, 2))).scaled(1.2)
    centre = np.full(codec.width(simulator.env.observation_space), 0.1)
    parameters = np.tile(bound.parameters, (count, 1))
    for rules in Rules(60), Rules(45, 0.9, not bound.policy.stochastic, centre, watch=4):
        block = Block(bound.policy, parameters, tapes, rules)
        ours = run_block(batch, block)
        parts = block.take(slice(20)), block.take(slice(20, None))
        theirs = Episodes.join([rollout(batch, x.actor(), x.tapes, rules) for x in parts])
        np.testing.assert_equal(vars(ours), vars(theirs))
        assert len(ours.trace.roots) == bool(rules.watch) * (ours.steps // 4 + 1).sum()
        assert ours.diverged.any() == (make is Wild)


def test_a_policy_that_reads_its_instance_acts_on_that_one():
    env = cart()

    class Reads:
        def predict(self, observation, state=None):
            return int(env.unwrapped.state[2] > 0), state

    expected = rsrl.evaluate(lambda seen: int(seen[2] > 0), "CartPole-v1", 0.5, 40, 0)
    for policy in Reads(), lambda _: int(env.unwrapped.state[2] > 0):
        assert rsrl.evaluate(policy, env, 0.5, 40, 0).worst == expected.worst


@pytest.mark.parametrize("limits", [(7, 9), (9, 7)])
def test_time_limits_count_and_truncate_as_in_their_own_step(limits):
    env, counts = gym.make("Pendulum-v1", max_episode_steps=limits[0]), []
    env = gym.wrappers.TimeLimit(env, limits[1])

    def failure(seen, terminated, info, truncated):
        counts.append((env._elapsed_steps, env.env._elapsed_steps, truncated))
        return truncated

    assert rsrl.evaluate(spoils, env, 0.5, 3, 0, failure=failure).failure_rate == 1
    assert counts == [(t, t, t == 7) for t in range(1, 8)] * 4  # the worst is run again


def test_gymnasium_s_checker_sees_the_first_step():
    env = cart()
    env.unwrapped.step = lambda action: (np.zeros(4, np.float32), 1.0, 1, False, {})
    with pytest.warns(UserWarning, match="Expects `terminated` signal to be a boolean"):
        rsrl.evaluate(lambda _: 0, env, 0.5, 3, 0)
