"""An exported graph gives the actions of `predict`, on observations that its check never saw."""

import gymnasium as gym
import numpy as np
import onnxruntime as runtime
import pytest
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

import rsrl
from rsrl.policies.loading import load_policy

models = pytest.importorskip("models")
import torch  # noqa: E402
from models import Probe, levers, swing, trained  # noqa: E402
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize  # noqa: E402

ROWS, STEPS = 7, 5
REAL = Box(-2, 3, (2,))
IMAGE = Box(0, 255, (36, 36, 1), np.uint8)


def shaken(env, **options):
    """Trained for a step, and then moved far, so that every parameter matters."""
    agent = rsrl.CVaRSPSA(env, rho=1, seed=0, directions=2, scenarios=1, **options).learn(1)
    spsa = agent._state.descent.spsa
    spsa.restart(spsa.x + 0.1 * np.random.default_rng(0).standard_normal(len(spsa.x)))
    return agent


def by_name(name, value):
    if isinstance(value, dict | tuple):
        parts = value.items() if isinstance(value, dict) else enumerate(value)
        return {k: x for key, part in parts for k, x in by_name(f"{name}_{key}", part).items()}
    return {name: value}


def assert_agrees(agent, env, file, base=None, masked=False):
    """Return the names of the graph's inputs."""
    session = runtime.InferenceSession(agent.export(file))
    inputs = {x.name: x.shape for x in session.get_inputs()}
    space = gym.vector.utils.batch_space(env.observation_space, ROWS)
    space.seed(1)
    memory = {"memory": np.zeros((ROWS, inputs["memory"][1]), "f")} if "memory" in inputs else {}
    state, actions = None, []
    for step in range(STEPS):
        seen, masks = space.sample(), {}
        given = {k: x.astype("f") for k, x in by_name("observation", seen).items()} | memory
        if base:
            given["base_action"] = np.array([base(row) for row in seen])
        if masked:
            masks = {"action_masks": (np.arange(4) + np.arange(ROWS)[:, None] + step) % 3 == 0}
        names = [x.name for x in session.get_outputs()]
        found = dict(zip(names, session.run(None, given | masks), strict=True))
        memory = {"memory": found.pop("next_memory")} if memory else {}
        action, state = agent.predict(seen, state, **masks)
        expected = by_name("action", action)
        assert found.keys() == expected.keys()
        for name, values in expected.items():
            assert found[name].shape == values.shape
            assert found[name] == pytest.approx(values, abs=1e-4)
            actions.append(values.ravel())
    assert len(np.unique(np.concatenate(actions))) > 1
    return set(inputs)


@pytest.fixture
def file(tmp_path):
    return tmp_path / "policy.onnx"


@pytest.mark.parametrize(
    ("policy", "observations", "actions"),
    [
        ("linear", Box(-1, 1, (3,)), REAL),
        ("gaussian", Box(-1, 1, (2, 2)), Box(-np.inf, np.inf, (2, 1))),
        ("mlp", Box(1e4, 1e4 + 1, (3,)), REAL),
        ("mlp", Discrete(5, start=2), Discrete(3, start=-1)),
        ("linear", MultiDiscrete([3, 4]), MultiDiscrete([2, 3])),
        ("linear", MultiBinary(4), MultiBinary(3)),
        ("mlp", Dict(a=REAL, b=Discrete(3)), REAL),
    ],
    ids=str,
)
def test_rsrl_s_own_networks(policy, observations, actions, file):
    env = Probe(observations, actions)
    assert_agrees(shaken(env, policy=policy), env, file)


class Mixed(Probe):
    def step(self, action):
        return super().step([action[0], *action[1]])


def test_tuples_have_an_input_and_an_output_for_each_part(file):
    env = Mixed(Tuple([Discrete(3), REAL]), Tuple([Discrete(3), REAL]))
    assert assert_agrees(shaken(env), env, file) == {"observation_0", "observation_1"}


@pytest.mark.parametrize("policy", ["pid", "capped-pid", "basal-bolus"])
def test_an_insulin_controller_through_a_day(policy, file):
    env = gym.make("rsrl/Glucose-v0")
    agent = shaken(env, policy=policy)
    session, (seen, _) = runtime.InferenceSession(agent.export(file)), env.reset(seed=5)
    for _ in range(288):
        (action,) = session.run(None, {"observation": seen[None].astype("f")})[0]
        assert action == pytest.approx(agent.predict(seen)[0], rel=1e-4, abs=1e-6)
        seen = env.step(action)[0]


def images():
    return Probe(IMAGE, Discrete(4))


def keyed():
    return Probe(Dict(a=REAL, b=Discrete(3)), REAL)


def choices():
    return Probe(Discrete(6), MultiDiscrete([2, 3]))


@pytest.mark.parametrize(
    ("kind", "make", "options"),
    [
        ("PPO", swing, {}),
        ("PPO", swing, {"network": {"activation_fn": torch.nn.ELU}, "use_sde": True}),
        ("SAC", swing, {}),
        ("TD3", swing, {}),
        ("TQC", swing, {"network": {"activation_fn": torch.nn.GELU}}),
        ("DQN", levers, {}),
        ("QRDQN", levers, {}),
        ("A2C", choices, {}),
        ("PPO", images, {"policy": "CnnPolicy"}),
        ("SAC", keyed, {"policy": "MultiInputPolicy"}),
        (
            "RecurrentPPO",
            swing,
            {"policy": "MlpLstmPolicy", "network": {"lstm_hidden_size": 5, "n_lstm_layers": 2}},
        ),
        ("MaskablePPO", levers, {}),
    ],
)
def test_a_residual_holds_its_stable_baselines3_base(kind, make, options, file):
    model = trained(kind, make(), **options)
    agent, masked = shaken(make, base_policy=model), kind == "MaskablePPO"
    inputs = assert_agrees(agent, make(), file, masked=masked)
    assert "base_action" not in inputs
    assert ("memory" in inputs) == (kind == "RecurrentPPO")


def test_normalisation_and_stacked_frames_go_along(file):
    model = trained("PPO", VecFrameStack(VecNormalize(DummyVecEnv([swing]), clip_obs=2), 3))
    inputs = assert_agrees(shaken(swing, base_policy=model), swing(), file)
    assert inputs == {"observation", "memory"}


def test_the_zoo_s_clock_and_history_go_along(tmp_path, file):
    trained("PPO", Probe(Box(-9, 9, (9,)), swing().action_space)).save(tmp_path / "model")
    wrappers = "[rl_zoo3.wrappers.HistoryWrapper, sb3_contrib.common.wrappers.TimeFeatureWrapper]"
    (tmp_path / "config.yml").write_text(f"env_wrapper: {wrappers}")
    agent = shaken(swing, base_policy=tmp_path / "model.zip")
    assert "memory" in assert_agrees(agent, swing(), file)
    agent.save(tmp_path / "agent.npz")
    with pytest.raises(rsrl.InputError, match="reads the time limit"):
        rsrl.CVaRSPSA.load(tmp_path / "agent.npz", base_policy=tmp_path / "model.zip")


class Odd(torch.nn.Module):
    """It takes only one observation, without a batch."""

    def __init__(self):
        super().__init__()
        self.weights = torch.nn.Parameter(torch.tensor([0.3, -0.5, 0.2], dtype=torch.float64))

    def forward(self, seen):
        return torch.sin(torch.dot(self.weights, seen)).reshape(1)


class Actor(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.body = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Dropout())

    def forward(self, seen):
        return torch.distributions.Categorical(logits=5 * self.body(seen))


@pytest.mark.parametrize(("kind", "make"), [(Odd, swing), (Actor, levers)])
def test_a_torch_module_is_held_and_left_as_it_was(kind, make, file):
    torch.manual_seed(0)
    module = kind()
    assert assert_agrees(shaken(make, base_policy=module), make(), file) == {"observation"}
    assert all(part.training for part in module.modules())


@pytest.mark.parametrize(("batch", "opset"), [(1, 11), (4, 17), (None, 20)])
def test_an_onnx_base_takes_any_batch_whatever_its_own(batch, opset, tmp_path, file):
    torch.manual_seed(0)
    layers = torch.nn.Linear(3, 5), torch.nn.ReLU(), torch.nn.Linear(5, 1), torch.nn.Tanh()
    options = {"input_names": ["x"], "dynamic_axes": None if batch else {"x": {0: "n"}}}
    path, example = tmp_path / "base" / "base.onnx", (torch.zeros(batch or 1, 3),)
    path.parent.mkdir()
    torch.onnx.export(
        torch.nn.Sequential(*layers), example, path, dynamo=False, opset_version=opset, **options
    )
    assert assert_agrees(shaken(swing, base_policy=path), swing(), file) == {"observation"}


def pull(seen):
    return np.float32([-seen[1] - 0.3 * seen[2]])


def pick(seen):
    return int(np.argmax(seen))


@pytest.mark.parametrize(("base", "make"), [(pull, swing), (pick, levers)])
def test_a_function_s_action_is_an_input_even_under_two_residuals(base, make, file):
    first = shaken(make, base_policy=base)
    for agent in (first, shaken(make, base_policy=first, policy="mlp")):
        assert assert_agrees(agent, make(), file, base) == {"observation", "base_action"}


def test_an_agent_without_its_environment_exports_and_the_file_is_a_policy(tmp_path, file):
    shaken(swing).save(tmp_path / "agent.npz")
    agent = rsrl.CVaRSPSA.load(tmp_path / "agent.npz")
    assert_agrees(agent, swing(), file)
    (tmp_path / "config.yml").write_text("frame_stack: 4")  # another model's
    assert "normalised inside" in load_policy(file, swing()).description
    means = [rsrl.evaluate(x, swing, 1, 20, 0).mean for x in (agent, file)]
    assert means[0] == pytest.approx(means[1], rel=1e-5)


def test_exporting_does_not_change_how_training_goes_on(file):
    agents = [shaken(swing) for _ in range(2)]
    agents[0].export(file)
    assert np.array_equal(*(agent.learn(50).parameters for agent in agents))


class Branching(torch.nn.Module):
    """A trace sees only one side of its branch."""

    def forward(self, seen):
        return seen[:1] if seen[1] > 0.1 else -seen[:1]


class Remembering(Odd):
    def reset(self):
        self.steps = 0


@pytest.mark.parametrize(
    ("kind", "words"), [(Branching, "base Branching: .* differ"), (Remembering, "its memory")]
)
def test_what_cannot_be_held_is_refused_by_name_and_nothing_is_written(kind, words, file):
    with pytest.raises(rsrl.InputError, match=words):
        shaken(swing, base_policy=kind()).export(file)
    assert not file.exists()


def test_the_file_must_be_named_as_onnx(tmp_path):
    with pytest.raises(rsrl.InputError, match=r"as in policy\.onnx"):
        shaken(swing).export(tmp_path / "agent.npz")
