import gymnasium as gym
import numpy as np
import pytest
from scipy import stats
from scipy.special import erfinv
from toys import noisy

from rsrl import InputError
from rsrl.backends.choice import fast_batch, make_env, twin
from rsrl.envs import ParameterNoise
from rsrl.envs.scenario import split_scenario

VERSIONS = (4, 5) if "Hopper-v5" in gym.registry else (4,)
ROBOTS = ["InvertedPendulum", "InvertedDoublePendulum", "Hopper", "HalfCheetah", "Walker2d"]
ROBOTS += ["Swimmer"] * (5 in VERSIONS)  # Gymnasium 0.29's model does not load in this MuJoCo
CASES = [(f"{name}-v{version}", {}) for name in ROBOTS for version in VERSIONS]
CASES += [
    (f"Hopper-v{version}", arguments)
    for version in VERSIONS
    for arguments in (
        {"terminate_when_unhealthy": False, "healthy_reward": 2.0, "ctrl_cost_weight": 0.5},
        {"healthy_z_range": (1.15, 2), "exclude_current_positions_from_observation": False},
        {"healthy_state_range": (-3, 3), "reset_noise_scale": 0.02, "forward_reward_weight": 3},
    )
]
if 5 in VERSIONS:
    CASES += [
        ("InvertedDoublePendulum-v5", {"healthy_reward": 3.0, "frame_skip": 2}),
        ("InvertedPendulum-v5", {"reset_noise_scale": 0.1}),
        ("Swimmer-v5", {"exclude_current_positions_from_observation": False}),
    ]


def initial_scenario(env):
    """The standard normals behind the state that Gymnasium has just drawn."""
    core = env.unwrapped
    double = "Double" in env.spec.id
    scale = getattr(core, "_reset_noise_scale", 0.1 if double else 0.01)
    position = (core.data.qpos - core.init_qpos) / scale
    velocity = (core.data.qvel - core.init_qvel) / scale
    velocity = velocity if double or "Cheetah" in env.spec.id else np.sqrt(2) * erfinv(velocity)
    return np.append(np.sqrt(2) * erfinv(position), velocity)


@pytest.mark.parametrize("kernel", [False, True])
@pytest.mark.parametrize(("name", "arguments"), CASES)
def test_the_batch_matches_gymnasium_step_for_step(name, arguments, kernel):
    rng, seeds = np.random.default_rng(0), np.arange(6)
    envs = [noisy(name, 1000, **arguments) for _ in seeds]
    batch = twin(noisy(name, **arguments), 2, None if kernel else "a test")
    assert batch.kind == ("batched" if kernel else "mujoco")
    z = rng.standard_normal((len(seeds), sum(batch.scenario.values())))
    first = []
    for env, row, seed in zip(envs, z, seeds.tolist(), strict=True):
        options = {"scenario": split_scenario(batch.scenario, row)}
        first.append(env.reset(seed=seed, options=options)[0])
        start = initial_scenario(env)
        row[: len(start)] = start
    batch.reset(-z, seeds + 9)  # an earlier episode must leave no trace
    batch.step(seeds, np.ones((len(seeds), *envs[0].action_space.shape)))
    np.testing.assert_allclose(batch.reset(z, seeds), first, atol=1e-12)
    fields = batch.inner.fields

    ids, tolerance = seeds, 1e-4 if kernel else 1e-12  # MuJoCo's solver stops at a tolerance
    for t in range(80):
        for i in ids if kernel or not t else ():  # equal to the last bit, or chaos would part them
            envs[i].unwrapped.set_state(fields["qpos"][i], fields["qvel"][i])
        actions = rng.uniform(-1, 1, (len(ids), *envs[0].action_space.shape)).astype(np.float32)
        step = batch.step(ids, actions)
        truth = [envs[i].step(action) for i, action in zip(ids, actions, strict=True)]
        np.testing.assert_allclose(step.observations, [t[0] for t in truth], atol=tolerance)
        np.testing.assert_allclose(step.rewards, [t[1] for t in truth], atol=1e-6, rtol=1e-6)
        assert step.terminated.tolist() == [t[2] for t in truth]
        assert batch.infos(ids) == [pytest.approx(t[4], rel=1e-4, abs=1e-5) for t in truth]
        if not len(ids := ids[~step.terminated]):
            break
    ends = not name.startswith(("Swimmer", "Half")) and arguments.get(
        "terminate_when_unhealthy", True
    )
    assert (len(ids) < len(seeds)) == ends
    if ends:
        assert np.array_equal(batch.margin() < 0, ~np.isin(seeds, ids))


@pytest.mark.parametrize("name", ROBOTS)
def test_normal_scenarios_give_gymnasium_s_initial_states(name):
    env = gym.make(f"{name}-v4")
    batch = fast_batch(env, 1)
    z = np.random.default_rng(0).standard_normal((500, sum(batch.scenario.values())))
    theirs = [env.reset(seed=seed)[0] for seed in range(500)]
    assert stats.ks_2samp(batch.reset(z, np.arange(500)), theirs).pvalue.min() > 1e-4


def test_a_changed_model_is_respected():
    env = gym.make("InvertedPendulum-v4")
    env.unwrapped.model.opt.gravity[:] = 0
    batch = fast_batch(env, 1)
    start = batch.reset(np.array([[0, 2.0, 0, 0]]), np.zeros(1, int))
    assert np.array_equal(batch.step(np.arange(1), np.zeros((1, 1))).observations, start)


def test_what_is_not_understood_falls_back():
    def make():
        return gym.make("Hopper-v4")

    class Heavier(type(make().unwrapped)):
        pass

    patched, novel = make(), make()
    patched.unwrapped.step = lambda action: None
    novel.unwrapped._ezpickle_kwargs["wind"] = 1
    assert fast_batch(make(), 1)
    for env, reason in (
        (gym.Wrapper(make()), "the wrapper Wrapper"),
        (Heavier(), "for Heavier"),
        (patched, "a method of HopperEnv"),
        (novel, "the argument wind"),
        (gym.make("Pendulum-v1"), "for PendulumEnv"),
        (ParameterNoise(make(), {"jnt_range": 0.1}), "cannot vary jnt_range"),
    ):
        assert reason in twin(env, 1)


@pytest.mark.parametrize(
    ("env", "arguments", "message"),
    [
        ("Hoper-v4", {}, "Hoper-v4"),
        ("no_such_module:Thing-v0", {}, "not on the Python path"),
        ("Pendulum-v1", {"gravity": 1}, "no argument 'gravity'"),
        (lambda: 3, {}, "got int"),
    ],
)
def test_an_environment_that_cannot_be_made_is_named(env, arguments, message):
    with pytest.raises(InputError, match=message):
        make_env(env, **arguments)
