"""What needs no other library: modules, paths, and pickles read as data."""

import pickle
import sys
from collections import OrderedDict

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import spaces
from toys import Bet

from rsrl.agents import evaluate
from rsrl.policies.loading import inert, load_policy
from rsrl.risk import InputError

MODULE = """
def act(seen):
    return [0.5]

def make():
    return act

class Agent:
    def predict(self, seen):
        return [0.5]

agent, number = Agent(), 3
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "stakes.py").write_text(MODULE)
    (tmp_path / "faulty.py").write_text("import absent_library")
    (tmp_path / "weights.pt").write_text("0")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("stakes", None)


@pytest.mark.parametrize(
    "source", ["stakes:act", "stakes:make", "stakes:Agent", "stakes:agent.predict", "stakes.py:act"]
)
def test_a_module_gives_its_policy(source):
    loaded, env = load_policy(source, Bet()), Bet()
    assert loaded.wrap(env) is env
    right = evaluate(lambda _: [0.5], env, 1, 5, seed=0).mean
    assert evaluate(loaded.policy, env, 1, 5, seed=0).mean == right


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("steaks:act", "no module 'steaks'"),
        ("steaks.py:act", "no file steaks.py"),
        ("stakes:akt", "no 'akt'; it has act, make"),
        ("stakes:number", "got int"),
        ("faulty:act", "importing faulty raised .*absent_library"),
        ("weights.pt", "cannot tell how weights.pt acts"),
        ("model.onnx", "no file or folder model.onnx"),
        (".", "holds no model"),
    ],
)
def test_a_wrong_source_is_named(source, cause):
    with pytest.raises(InputError, match=cause):
        load_policy(source, Bet())


def test_a_missing_library_is_named_with_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "yaml", None)
    (tmp_path / "model.onnx").write_text("0")
    (tmp_path / "config.yml").write_text("frame_stack: 2")
    with pytest.raises(InputError, match=r"pip install 'rsrl\[onnx\]'"):
        load_policy("model.onnx", gym.make("CartPole-v1"))


@pytest.mark.parametrize("protocol", [2, 3, 4, 5])
def test_arrays_and_spaces_are_rebuilt_from_any_protocol(protocol):
    table = np.arange(6.0).reshape(2, 3)
    data = OrderedDict(c=table, f=table.T, big=table.astype(">f4"), one=np.int16(3), no=table > 2)
    np.testing.assert_equal(inert.loads(pickle.dumps(data, protocol)), dict(data))
    parts = spaces.Box(-table, table, dtype=float), spaces.Discrete(3), spaces.MultiBinary(2)
    space = spaces.Dict(list(zip("zyxw", (*parts, spaces.MultiDiscrete([2, 3])), strict=True)))
    space.seed(0)
    rebuilt = inert.space(inert.loads(pickle.dumps(space, protocol)))
    assert list(rebuilt.items()) == list(space.items())
