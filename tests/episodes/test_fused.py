"""The fused rollout against the step-by-step one, and both against Gymnasium."""

from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from scipy.special import erfinv

import rsrl
from rsrl.agents.settings import POLICIES
from rsrl.backends.choice import twin
from rsrl.draws.tape import TAPED, Tapes
from rsrl.envs import ActionDelay, ActionNoise, ObservationNoise, ParameterNoise, Push
from rsrl.envs.scenario import split_scenario
from rsrl.episodes.blocks import Block, run_block, split_block
from rsrl.episodes.rollout import unfused
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.splitting import LEVELS, Splitter
from rsrl.episodes.stepping import Rules

VERSION = 5 if "Hopper-v5" in gym.registry else 4
HOPPER, CART = f"Hopper-v{VERSION}", f"InvertedPendulum-v{VERSION}"
PARAMETERS = {"body_mass": 0.2, "geom_friction": 0.3, "dof_damping": 0.3, "gravity": 0.05}


def disturbed(name, steps=150):
    env = gym.make(name, max_episode_steps=steps)
    if "Glucose" not in name:
        env = Push(ParameterNoise(env, PARAMETERS), sigma=30, rate=0.05)
    env = rsrl.envs.SensorDropout(ObservationNoise(env, 0.02, 0.01), rate=0.02, steps=3)
    return ActionNoise(ActionDelay(env, steps=(0, 3)), 0.01, 0.15)


def block_for(env, dim, family, taped, count=70):
    rng, kind = np.random.default_rng(0), POLICIES[family]
    policy = kind(env.observation_space, env.action_space, kind.constants_of(env))
    start = rsrl.CVaRSPSA(env, policy=family).parameters
    parameters = start + 0.05 * rng.standard_normal((count, len(start)))
    tapes = Tapes.of(rng.standard_normal((count, dim)), np.arange(count) + taped * TAPED)
    centre = rng.standard_normal(env.observation_space.shape)
    return Block(policy, parameters, tapes, Rules(150, 0.99, False, centre, watch=7))


def stepwise(env):
    batch = twin(env, 1)
    batch.obstacle = "a test"
    return batch


def assert_equal(one, other):
    np.testing.assert_equal(vars(one), vars(other))


@pytest.mark.parametrize("taped", [False, True])
@pytest.mark.parametrize(
    ("name", "family"),
    [(HOPPER, "linear"), (HOPPER, "gaussian"), (f"HalfCheetah-v{VERSION}", "linear")]
    + [(f"InvertedDoublePendulum-v{VERSION}", "linear")]
    + [("rsrl/Glucose-v0", family) for family in ("pid", "basal-bolus", "linear")],
)
def test_a_fused_episode_is_the_stepwise_one_on_any_threads(name, family, taped):
    env = disturbed(name)
    batch = twin(env, 3)
    block = block_for(env, sum(batch.scenario.values()), family, taped)
    assert unfused(batch, block.policy) is None
    fused = run_block(batch, block)
    assert_equal(fused, run_block(stepwise(env), block))
    assert len(set(fused.returns)) == len(fused)
    alone = run_block(twin(env, 1), block.take(slice(41, 42))._replace(rules=Rules(150, 1, False)))
    assert alone.returns[0] == fused.returns[41]


def test_a_fused_network_is_the_stepwise_one_to_rounding():
    env = disturbed(CART)
    batch = twin(env, 2)
    block = block_for(env, sum(batch.scenario.values()), "mlp", True)
    fused, stepped = run_block(batch, block), run_block(stepwise(env), block)
    assert unfused(batch, block.policy) is None
    np.testing.assert_array_equal(fused.steps, stepped.steps)
    np.testing.assert_allclose(fused.totals, stepped.totals, atol=1e-5)


def test_a_fused_tree_is_the_stepwise_one():
    env = disturbed(HOPPER)
    batch = twin(env, 2)
    block = block_for(env, sum(batch.scenario.values()), "linear", True, 20)
    splitter = Splitter(lambda x, z, t: 30 * np.abs(x[:, 12]), np.geomspace(1, 0.01, LEVELS))
    one, other = (split_block(x, block, splitter, np.inf) for x in (batch, stepwise(env)))
    assert one.episodes.branches.astype(bool).any()
    assert one.steps == other.steps
    assert_equal(one.episodes, other.episodes)


@pytest.mark.parametrize("name", [HOPPER, f"Walker2d-v{VERSION}", CART])
def test_disturbed_episodes_are_gymnasium_s(name):
    env = disturbed(name, 40)
    core, batch = env.unwrapped, twin(env, 1)
    core.model.opt.tolerance = 0  # so that MuJoCo's solver is exact too
    block = block_for(env, sum(batch.scenario.values()), "linear", False, 8)
    z, truth = block.tapes.scenarios, []
    for seed, parameters in enumerate(block.parameters):
        options = {"scenario": split_scenario(batch.scenario, z[seed])}
        seen, total, over = env.reset(seed=seed, options=options)[0], 0.0, False
        start = np.r_[core.data.qpos - core.init_qpos, core.data.qvel]
        z[seed, : len(start)] = np.sqrt(2) * erfinv(start / (0.01 if name == CART else 0.005))
        sums = 0
        while not over:
            action, sums = block.policy.act(parameters[None], seen[None], None)[0], sums + seen
            seen, reward, terminated, truncated, _ = env.step(action)
            total, over = total + reward, terminated or truncated
        truth.append([total, *sums])
    done = run_block(batch, block._replace(rules=Rules(40, centre=0 * seen)))
    np.testing.assert_allclose(np.c_[done.returns, done.totals], truth, atol=1e-4)


def leaning(observation, terminated, info, truncated, reward):
    return abs(observation[1]) > 0.05 or (truncated and info["x_velocity"] < 0 < reward)


def upright(observation, info):
    return 0.05 - abs(observation[1])


def test_failure_and_margin_keep_the_fast_back_end_and_see_each_step():
    make = partial(disturbed, HOPPER, 20)
    simulator, seen = Simulator(make, 1, leaning, upright), []
    assert simulator.fast
    block = block_for(make(), simulator.dim, "linear", False, 40)
    done = simulator.run(*block)
    plain = Simulator(make, 1, lambda *step: seen.append(step))
    for i in range(len(done)):
        seen.clear()
        plain.run(*block.take(slice(i, i + 1)))
        leans = [abs(observation[1]) > 0.05 for observation, *_ in seen]
        late = len(seen) == 20 and seen[-1][2]["x_velocity"] < 0
        assert done.failed_at[i] == (leans.index(True) + 1 if any(leans) else 20 * late)
        assert done.margin[i] == min(upright(x, info) for x, _, info in seen)
    assert {0, 20} < set(done.failed_at)


def test_a_result_names_its_back_end_and_the_reason():
    agent, instance, gritty = rsrl.CVaRSPSA(CART), gym.make(CART), gym.make(CART)
    gritty.unwrapped.model.dof_frictionloss[:] = 0.1

    def reads(observation, terminated=False, info=None):
        return instance.unwrapped.data.qpos[1:] > 0.1

    for policy, env, failure, backend, reason in (
        (agent, CART, None, "fused", ""),
        (agent, disturbed(CART), None, "fused", ""),
        (agent, instance, lambda x, *_: x[1] > 0.1, "batched", "the failure function"),
        (agent.predict, CART, None, "batched", "own policies"),
        (agent, gritty, None, "mujoco", "dof_frictionloss"),
        (agent, instance, reads, "gymnasium", "failure or margin may read this instance"),
        (lambda x: 1.0 * reads(x), instance, lambda *_: False, "gymnasium", "the policy may read"),
        (agent, gym.Wrapper(instance), None, "gymnasium", "the wrapper Wrapper"),
    ):
        policy = (lambda x: agent.predict(x)[0]) if policy == agent.predict else policy
        result = rsrl.evaluate(policy, env, 1, 4, seed=0, failure=failure)
        assert result.backend == backend
        assert reason in result.backend_reason
        assert ("back end" in str(result)) == bool(reason)


def test_a_record_replays_on_the_back_end_that_made_it(monkeypatch):
    def heavy():
        env = ActionNoise(gym.make(HOPPER), 0.3)
        env.unwrapped.model.body_mass[2] *= 1.5
        return env

    agent, records = rsrl.CVaRSPSA(heavy), []
    for slower in (lambda *_: "a test", lambda env, threads, _: twin(env, threads, "a test")):
        with monkeypatch.context() as patch:
            patch.setattr("rsrl.episodes.simulator.twin", slower)
            records += rsrl.evaluate(agent, heavy, 1, 2, seed=0, failure=leaning_far).worst
    for record in records:
        again = rsrl.replay(agent, heavy, record, failure=leaning_far)
        assert again.episode_return == record.episode_return
    other = rsrl.replay(agent, heavy, replace(records[-1], episode_return=0.0))
    assert 0 < abs(other.episode_return - records[-1].episode_return) < 1e-3


def leaning_far(observation, terminated, info):
    return abs(observation[1]) > 0.1
