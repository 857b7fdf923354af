import copy
import pickle

import gymnasium as gym
import numpy as np
import pytest
from toys import Bet, Goal, noisy

from rsrl.agents import PolicyAdapter, evaluate, replay
from rsrl.policies.external import ExternalPolicy
from rsrl.risk import InputError

GAINS = np.array([[0.0], [0.7], [0.0], [0.1]])


@pytest.fixture
def torch():
    module = pytest.importorskip("torch")
    module.manual_seed(0)
    return module


def by_hand(act, env, episode):
    observation, _ = env.reset(seed=episode.seed, options={"scenario": episode.scenario})
    total, ended = 0.0, False
    while not ended:
        observation, reward, terminated, truncated, _ = env.step(act(observation))
        total, ended = total + reward, terminated or truncated
    return total


def test_a_function_gets_batches_only_when_it_says_that_it_takes_them():
    def lean(observation):
        ranks.add(observation.ndim)
        return observation @ GAINS

    env, ranks = noisy("InvertedPendulum-v4", 20), set()
    alone = evaluate(lean, env, 0.5, 300, seed=0, workers=1)
    assert ranks == {1}
    together = evaluate(PolicyAdapter(lean, batched=True), env, 0.5, 300, seed=0, workers=1)
    assert ranks == {1, 2}
    assert np.array_equal(alone.sample.returns, together.sample.returns)


@pytest.mark.parametrize(
    "policy", [lambda x: x[1:2], lambda x: x @ GAINS / np.linalg.norm(x)], ids=["shape", "mixing"]
)
def test_a_false_promise_of_batches_is_refused(policy):
    with pytest.raises(InputError, match="batched=True does not hold"):
        evaluate(PolicyAdapter(policy, batched=True), "InvertedPendulum-v4")


def test_a_torch_module_runs_in_batches_in_eval_mode_and_replays_to_the_last_bit(torch):
    nn, env = torch.nn, noisy("Hopper-v4", 30)
    net = nn.Sequential(nn.Linear(11, 64), nn.Dropout(), nn.Tanh(), nn.Linear(64, 3))
    assert ExternalPolicy(net, env.observation_space, env.action_space).batched
    result = evaluate(net, env, 0.5, 70, seed=0, workers=1)
    assert all(part.training for part in net.modules())
    assert (result.warnings, len(result.worst)) == ((), 10)
    for episode in result.worst:
        assert replay(net, env, episode).episode_return == episode.episode_return
    path = replay(net, env, result.worst[0])
    expected = net.eval()(torch.tensor(path.observations[:-1]).float()).detach()
    assert path.actions == pytest.approx(expected.numpy(), abs=1e-5)


@pytest.mark.parametrize("kind", ["needs a batch", "mixes rows", "scores", "distribution", "dict"])
def test_every_kind_of_module_acts_as_it_does_by_hand(kind, torch):
    nn = torch.nn
    line, two, norm = nn.Linear(3, 1), nn.Linear(4, 2).double(), nn.BatchNorm1d(3)
    forward, alone, make = {
        "needs a batch": (lambda x: line(norm(x)), lambda x: line(norm.eval()(x[None]))[0], None),
        "mixes rows": (lambda x: line(x / x.norm()), lambda x: line(x / x.norm()), None),
        "distribution": (lambda x: torch.distributions.Normal(line(x), 1), line, None),
        "scores": (
            two.forward,
            lambda x: two(x.double()).argmax(),
            lambda: gym.make("CartPole-v1"),
        ),
        "dict": (lambda x: x["goal"] / 2, None, Goal),
    }[kind]
    module = nn.ModuleList([two] if kind == "scores" else [line, norm])
    module.forward, make = forward, make or (lambda: noisy("Pendulum-v1", 5))

    def act(seen):
        return seen["goal"] / 2 if kind == "dict" else alone(torch.tensor(seen)).detach().numpy()

    env = make()
    batched = ExternalPolicy(module, env.observation_space, env.action_space).batched
    assert batched == (kind != "mixes rows")
    worst = evaluate(module, make, 1, 5, seed=0).worst
    assert len(worst) == 5
    for episode in worst:
        assert by_hand(act, env, episode) == pytest.approx(episode.episode_return, rel=1e-5)


def test_a_module_that_returns_several_things_is_refused(torch):
    with pytest.raises(InputError, match="returned a tuple"):
        evaluate(torch.nn.LSTM(1, 1, proj_size=0), gym.wrappers.FrameStackObservation(Bet(), 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: evaluate(lambda _: 0.7, "CartPole-v1"), r"0\.7; .* an action of Discrete\(2\)"),
        (lambda: evaluate(lambda _: 2, "CartPole-v1"), "returned 2"),
        (lambda: evaluate(lambda _: None, Bet), "returned None"),
        (lambda: evaluate(Bet, Bet), "got type"),
        (lambda: PolicyAdapter(abs, normalize="stats.pkl"), "VecNormalize.load"),
        (lambda: PolicyAdapter(abs, batched="yes"), "got 'yes'"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "form", ["plain", "double", "half", "bfloat16", "script", "trace", "frozen", "pair", "named"]
)
def test_a_network_acts_alike_in_every_form_and_dtype(form, torch):
    nn, env = torch.nn, gym.make("Pendulum-v1", max_episode_steps=4)
    net = nn.Sequential(nn.Linear(3, 8), *[nn.Tanh()] * 2, nn.Linear(8, 1)).eval()

    def act(seen):
        return net(torch.tensor(seen)).detach().numpy()

    module = copy.deepcopy(net)
    if form in ("double", "half", "bfloat16"):
        module = getattr(module, form)()
    elif form == "trace":
        module = torch.jit.trace(module, torch.zeros(1, 3))
    elif form in ("script", "frozen"):
        module = torch.jit.script(module.double())
        module = torch.jit.freeze(module) if form == "frozen" else module
    elif form == "pair":
        module.forward = lambda x: (torch.distributions.Normal(net(x), 1), x.sum(-1))
    elif form == "named":
        module.forward = lambda x: {"value": x.sum(-1), "action": net(x)}
    worst = evaluate(module, env, 1, 4, seed=0).worst[0]
    path = replay(module, env, worst)
    assert path.episode_return == worst.episode_return
    rounding = 0.02 if form in ("half", "bfloat16") else 1e-6
    assert path.actions == pytest.approx(act(path.observations[:-1]), abs=rounding)
    if form == "script":  # a worker can have it
        sent = pickle.loads(
            pickle.dumps(ExternalPolicy(module, env.observation_space, env.action_space))
        )
        assert sent.one(path.observations[:1], None, None)[0] == pytest.approx(path.actions[:1])


def test_a_module_without_forward_or_for_other_inputs_is_named(torch):
    with pytest.raises(InputError, match=r"no forward .*actor.*pass a function"):
        evaluate(torch.nn.ModuleDict({"actor": torch.nn.Linear(3, 1)}), "Pendulum-v1")
    with pytest.raises(InputError, match="Linear cannot take this environment's observations"):
        evaluate(torch.nn.Linear(5, 1), "Pendulum-v1")


def test_a_model_that_takes_only_batches_gets_them():
    class Offline:
        def predict(self, rows):
            assert rows.ndim == 2
            return rows[:, 1:2]

    env = gym.make("Pendulum-v1", max_episode_steps=4)
    means = [evaluate(x, env, 1, 40, seed=0).mean for x in (Offline(), lambda seen: seen[1:2])]
    assert means[0] == means[1]
