"""Memory and randomness inside a policy belong to one episode, and follow its seed."""

import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Box, Discrete

from rsrl.agents import evaluate, replay
from rsrl.policies.base import SAME_SEED
from rsrl.policies.external import WATCHED, ExternalPolicy
from rsrl.risk import InputError

SPACE = Box(-np.inf, np.inf, (1,), np.float64)


class Pays(gym.Env):
    """Pays its action, three times."""

    observation_space = action_space = SPACE

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return np.zeros(1), {}

    def step(self, action):
        self.t += 1
        return np.zeros(1), float(action[0]), False, self.t == 3, {}


class Resets:
    def __init__(self):
        self.past = [0] * 50

    def reset(self):
        self.past = []

    def __call__(self, seen):
        self.past.append(seen)
        return [len(self.past)]


class IsTold:
    count = 50

    def predict(self, seen, episode_start):
        self.count = 1 if episode_start[0] else self.count + 1
        return [self.count]


class HandsBack:
    def predict(self, seen, state=None):
        state = [] if state is None else state
        state.append(seen)
        return [len(state)], state


COUNTERS = {
    "reset": Resets,
    "method": lambda: Resets().__call__,
    "told": IsTold,
    "state": HandsBack,
}


def step(actor, *ids):
    return actor(np.array(ids), np.zeros((len(ids), 1)))[:, 0].tolist()


def start(policy, *seeds):
    ready = policy if isinstance(policy, ExternalPolicy) else ExternalPolicy(policy, SPACE, SPACE)
    return ready.start(np.zeros((len(seeds), 0)), np.array(seeds), True)


@pytest.mark.parametrize("kind", COUNTERS)
def test_each_episode_and_each_clone_has_its_own_memory(kind):
    assert evaluate(COUNTERS[kind](), Pays, 1, WATCHED, seed=0).mean == 1 + 2 + 3
    actor = start(COUNTERS[kind](), 5, 6)
    assert [step(actor, 0), step(actor, 0), step(actor, 0, 1)] == [[1], [2], [3, 1]]
    actor.branch(np.array([1, 0, 0]), np.array([SAME_SEED, 8, 9]))
    assert [step(actor, 1), step(actor, 0, 1, 2)] == [[4], [2, 5, 4]]


def test_a_memory_that_cannot_be_copied_is_refused():
    def policy(seen):
        return [0]

    policy.reset = lambda: None
    with pytest.raises(InputError, match="own copy"):
        evaluate(policy, Pays)


def drawing(kind):
    if kind.startswith("torch"):
        torch = pytest.importorskip("torch")
        held = torch.Generator() if kind == "torch's own" else None
        return lambda _: torch.rand(1, generator=held)
    rng, legacy, space = np.random.default_rng(), np.random.RandomState(), Box(0, 1, (1,))
    return {
        "numpy": lambda _: np.random.rand(1),  # noqa: NPY002
        "random": lambda _: [random.random()],
        "generator": lambda _: rng.random(1),
        "legacy": lambda _: legacy.rand(1),
        "space": lambda _: space.sample(),
    }[kind]


@pytest.mark.parametrize(
    "kind", ["numpy", "random", "generator", "legacy", "space", "torch", "torch's own"]
)
def test_draws_follow_the_seed_keep_their_law_and_move_no_global_generator(kind):
    policy = drawing(kind)
    before = pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002
    first, second = (evaluate(x, Pays, 1, 80, seed=0) for x in (policy, drawing(kind)))
    assert pickle.dumps((np.random.get_state(), random.getstate())) == before  # noqa: NPY002
    assert np.array_equal(first.sample.returns, second.sample.returns)
    assert replay(policy, Pays, first.worst[0]).episode_return == first.worst[0].episode_return
    returns = first.sample.returns  # of three independent uniforms, so their deviation is 0.5
    assert returns.mean() == pytest.approx(1.5, abs=4 * 0.5 / len(returns) ** 0.5)
    assert returns.std() == pytest.approx(0.5, abs=4 * 0.5 / (2 * len(returns)) ** 0.5)


def test_a_draw_in_reset_is_made_anew_for_each_episode_from_its_seed():
    class Moody:
        def reset(self):
            self.mood = random.random()

        def predict(self, seen):
            return [self.mood]

    first, second = (evaluate(Moody(), Pays, 1, 90, seed=0).sample.returns for _ in range(2))
    assert np.array_equal(first, second)
    assert len(set(first)) == len(first)


def test_a_branch_draws_from_its_new_seed_or_goes_on_as_it_was():
    policy = ExternalPolicy(drawing("generator"), SPACE, SPACE)
    actor, alone = start(policy, 5), start(policy, 5, 6)
    assert step(actor, 0) == step(alone, 0, 1)[:1]
    actor.branch(np.array([0, 0]), np.array([SAME_SEED, 6]))
    assert step(actor, 0, 1) == step(alone, 0, 1)


@pytest.mark.parametrize(
    ("space", "good", "bad"),
    [
        (Box(-1, 1, (2,)), [[0, 1], np.ones((2, 1))], [[np.nan, 0], [1], None, [[1], 2], ["a", 1]]),
        (Box(-1, 1, (1,)), [0.5, 1, np.float32(1)], [np.inf, np.ones(2)]),
        (Discrete(2, start=3), [3, np.int64(4), np.array([4]), 4.0], [5, True, 3.5, None]),
    ],
)
def test_the_quick_way_takes_and_refuses_what_the_careful_way_does(space, good, bad):
    answer = [good[0]]
    quick = ExternalPolicy(lambda _: answer[0], SPACE, space)
    actor, rows = start(quick, 0), np.zeros((1, 1))
    for _ in range(WATCHED + 1):
        actor(np.zeros(1, int), rows)
    assert actor._shortcut
    for answer[0] in good:
        careful = quick.one(rows, None, None)[0]
        np.testing.assert_array_equal(actor(np.zeros(1, int), rows), careful, strict=True)
    for answer[0] in bad:
        with pytest.raises(InputError, match="the policy returned"):
            actor(np.zeros(1, int), rows)
