"""Clones of a plain environment replay exactly, share only what is constant, and fit a budget."""

import tracemalloc

import gymnasium as gym
import mujoco
import numpy as np
import pytest
from toys import Drift, still

import rsrl
from rsrl.backends import cloning, codec
from rsrl.backends.copies import Unfaithful
from rsrl.draws.tape import TAPED, Tapes
from rsrl.envs import ActionNoise, ParameterNoise
from rsrl.envs.failure import FailureRule
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import SPLIT_BLOCKS, Simulator
from rsrl.episodes.splitting import LEVELS, Splitter


def robot(name="Hopper-v4"):
    """The bare wrapper keeps it off rsrl's own simulators."""
    return gym.Wrapper(ActionNoise(gym.make(name, max_episode_steps=12), 0.3))


def later(states, scenarios, step):
    """It rises with time, so there are clones at most steps; and some rows are thinned out."""
    return np.where(np.arange(len(states)) % 5 == 4, 0, step / 12)


def split_and_replay(env, policy=None, roots=6):
    """Split on clones, and check that each episode is the one that its tape gives from a reset."""
    simulator = Simulator(env, 1, None)
    zeros = np.zeros(simulator.env.action_space.shape)
    bound = bind(policy or rsrl.PolicyAdapter(lambda _: zeros), simulator, True)
    rng, simulator.copies = np.random.default_rng(0), True
    tapes = Tapes.of(rng.standard_normal((roots, simulator.dim)), TAPED + np.arange(roots))
    rules = bound.rules._replace(centre=np.zeros(codec.width(simulator.env.observation_space)))
    splitter = Splitter(later, np.geomspace(1, 0.02, LEVELS))
    done = simulator.split(*bound[:2], tapes, rules, splitter).episodes
    again = simulator.run(*bound[:2], done.tapes(tapes), rules)
    assert simulator.copies
    assert not simulator.fast
    assert sum(map(bool, done.branches)) >= roots
    np.testing.assert_array_equal(done.totals, again.totals)
    np.testing.assert_array_equal(done.returns, again.returns)


def models_of_two_clones(env):
    def work(batch):
        batch.reset(np.zeros((1, sum(batch.scenario.values()))), np.zeros(1, int))
        batch.branch(np.array([0, 0]))
        return [each.env.unwrapped.model for each in batch.instances]

    return cloning.on_clones(work, env, FailureRule(), None)


@pytest.mark.parametrize("name", ["Hopper-v4", "Ant-v4", "Humanoid-v4", "Reacher-v4"])
def test_clones_of_gymnasium_s_robots_replay_exactly(name):
    split_and_replay(robot(name))  # the last three read positions that the step before derived


def test_clones_share_a_model_only_if_nothing_writes_to_it():
    env = robot()
    one, other = models_of_two_clones(env)
    assert one is other is not env.unwrapped.model
    one, other = models_of_two_clones(ParameterNoise(env, {"body_mass": 0.2}))
    assert one is not other


def test_varied_parameters_come_along():
    split_and_replay(ParameterNoise(robot(), {"body_mass": 0.2, "gravity": 0.1, "timestep": 0.1}))


class Icy(gym.Wrapper):
    """Some episodes have no friction, and the next reset brings it back."""

    def reset(self, **arguments):
        result = super().reset(**arguments)
        own = self.unwrapped
        self.friction = vars(self).get("friction", own.model.dof_damping.copy())
        own.model.dof_damping[:] = self.friction * (own.np_random.random() < 0.7)
        return result


class Gusty(gym.Wrapper):
    """Now and then, a step makes the air thick for the next one."""

    def reset(self, **arguments):
        self.unwrapped.model.opt.viscosity = 0
        return super().reset(**arguments)

    def step(self, action):
        result = super().step(action)
        self.unwrapped.model.opt.viscosity = float(self.unwrapped.np_random.random() < 0.05)
        return result


class Painted(gym.Wrapper):
    """Keeps a part of its state in one of the model's large arrays."""

    def reset(self, **arguments):
        self.steps = 0
        return super().reset(**arguments)

    def step(self, action):
        own, self.steps = self.unwrapped, self.steps + 1
        if self.steps == 1:
            own.model.tex_data[0] = 100 * own.np_random.random()
        seen, _, *rest = super().step(action)
        return seen, float(own.model.tex_data[0]), *rest


class Rebuilt(gym.Wrapper):
    """Builds a new simulation for each episode."""

    def reset(self, **arguments):
        own = self.unwrapped
        own.model = mujoco.MjModel.from_xml_path(own.fullpath)
        own.data = mujoco.MjData(own.model)
        result = super().reset(**arguments)
        own.model.opt.gravity[2] *= own.np_random.uniform(0.5, 2)
        return result


@pytest.mark.parametrize("wrapper", [Icy, Gusty, Painted, Rebuilt])
def test_an_environment_s_own_changes_to_its_model_stay_in_their_episode(wrapper):
    split_and_replay(wrapper(robot()))


def test_an_environment_that_keeps_a_view_of_its_simulation_is_not_cloned():
    env = robot()
    env.friction = env.unwrapped.model.geom_friction[:, 0]
    with pytest.raises(Unfaithful, match="a view"):
        models_of_two_clones(env)


def test_a_robot_s_clones_reuse_a_bounded_number_of_simulations(monkeypatch):
    made, make = [], mujoco.MjData
    env = robot()
    monkeypatch.setattr(cloning, "MEMORY_BUDGET", 2**26)
    monkeypatch.setattr(mujoco, "MjData", lambda model: made.append(model) or make(model))
    room = cloning.on_clones(lambda batch: batch.room, env, FailureRule(), None)
    made.clear()
    split_and_replay(env, roots=30)
    assert room == 16
    assert room <= len(made) / SPLIT_BLOCKS < 1.5 * room


@pytest.mark.parametrize("megabytes", [1.5, 12])
def test_clones_of_an_environment_with_a_data_set_fit_the_budget(megabytes, monkeypatch):
    monkeypatch.setattr(cloning, "MEMORY_BUDGET", budget := 48 * 2**20)
    env = gym.wrappers.TimeLimit(Drift(), 4)
    env.itself, env.records = env, {"prices": np.zeros(int(megabytes * 2**17))}
    tracemalloc.start()
    try:
        split_and_replay(env, still, roots=8)
        assert tracemalloc.get_traced_memory()[1] < budget
    finally:
        tracemalloc.stop()


def test_a_read_only_data_set_is_shared():
    env = Drift()
    env.prices = np.zeros(2**21)
    env.prices.flags.writeable = False
    assert cloning.CloningBatch(env, FailureRule(), None).room == cloning.MOST_CLONES
