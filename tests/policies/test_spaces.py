"""Every Gymnasium space in an audit, and the discrete and composite ones in training."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.utils.env_checker import data_equivalence

from rsrl.agents import CVaRSPSA, evaluate, replay
from rsrl.risk import InputError

SPACES = [
    Box(0, 255, (2, 3, 1), np.uint8),
    Box(-1, 1, ()),
    Discrete(3, start=-1),
    MultiBinary((2, 2)),
    MultiDiscrete([[2, 3], [4, 2]], start=[[0, -1], [5, 0]]),
    Tuple([Discrete(2), Dict(a=Box(-1, 1, (2,)), b=MultiBinary(2))]),
    Tuple([Discrete(2), Discrete(3)]),
    Dict(order=spaces.Text(5), place=Box(-1, 1, (2,))),
    spaces.Text(4),
    spaces.Sequence(Discrete(3)),
    spaces.Graph(Box(-1, 1, (2,)), Discrete(2)),
    *([spaces.OneOf([Discrete(2), Box(-1, 1, (2,))])] if hasattr(spaces, "OneOf") else []),
]


def same(first, second):
    if isinstance(first, dict):
        return all(same(first[key], second[key]) for key in first)
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(same, first, second))
    return np.array_equal(first, second) or data_equivalence(first, second)


class Repeat(gym.Env):
    """Pays 1 for handing its observation back."""

    def __init__(self, space):
        self.observation_space = self.action_space = copy.deepcopy(space)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.t, self.seen = 0, self.observation_space.sample()
        return self.seen, {}

    def step(self, action):
        reward = float(same(self.seen, action) and self.action_space.contains(action))
        self.t, self.seen = self.t + 1, self.observation_space.sample()
        return self.seen, reward, False, self.t == 3, {}


@pytest.mark.filterwarnings("ignore:.*Casting input")
@pytest.mark.parametrize("space", SPACES, ids=lambda space: type(space).__name__)
def test_an_observation_and_an_action_of_any_space_arrive_unchanged(space):
    result = evaluate(lambda seen: seen, lambda: Repeat(space), 1, 60, seed=0)
    assert result.mean == 3
    assert replay(lambda seen: seen, Repeat(space), result.worst[0]).episode_return == 3


class Signs(gym.Env):
    """Pays for each part of the action that is above its middle just when its sign is positive."""

    observation_space = Tuple([Box(-1, 1, (1,)), MultiBinary(1)])

    def __init__(self, actions, middles):
        self.action_space, self.middles = actions, middles

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.signs = self.np_random.integers(2, size=2)
        self.seen = np.float32(2 * self.signs[:1] - 1), np.int8(self.signs[1:])
        return self.seen, {}

    def step(self, action):
        assert self.action_space.contains(action)
        right = (np.hstack(action) > self.middles) == self.signs
        return self.seen, right.mean(), False, True, {}


@pytest.mark.parametrize(
    ("actions", "middles"),
    [
        (MultiDiscrete([3, 2], start=[4, 0]), [5.5, 0.5]),
        (MultiBinary(2), 0.5),
        (Tuple([Box(-1, 1, (1,)), Discrete(2)]), [0, 0.5]),
    ],
    ids=["MultiDiscrete", "MultiBinary", "Tuple"],
)
def test_an_agent_learns_such_actions_and_keeps_them_in_its_file(actions, middles, tmp_path):
    def make():
        return Signs(actions, middles)

    CVaRSPSA(make, rho=1, seed=0).learn(2000).save(tmp_path / "agent.npz")
    agent = CVaRSPSA.load(tmp_path / "agent.npz")
    assert evaluate(agent, make, 1, 100, seed=1).mean > 0.85  # chance is a half
    seen = make().reset(seed=0)[0]
    assert actions.contains(agent.predict(seen)[0])
    assert same(CVaRSPSA(make, base_policy=agent).predict(seen)[0], agent.predict(seen)[0])


def test_text_is_refused_in_training_with_a_way_out():
    with pytest.raises(InputError, match="TransformObservation"):
        CVaRSPSA(Repeat(spaces.Text(4)))
