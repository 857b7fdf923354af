"""Each limit, just past its edge, by the way that a user would meet it."""

import io
import json
import os
import shutil
import tomllib
import zipfile
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import rsrl
from rsrl.core import limits
from rsrl.policies.loading import load_policy, statistics, zoo
from rsrl.studies.task import load_task, parse_value

FIXTURES = Path(__file__).parents[1] / "fixtures"
DEPTHS = [limits.MAX_DEPTH + 1, 100_000]  # just too deep, and too deep for Python's own stack


def refused(most):
    return pytest.raises(rsrl.InputError, match=rf"\A[^\n]*over the limit of {most:,}\b[^\n]*\Z")


def nested(depth):
    return "[" * depth + "]" * depth


def grow(path, size):
    path.touch()
    os.truncate(path, size)  # a hole, which takes no room
    return path


@pytest.mark.parametrize(
    ("key", "most"),
    [
        *[(key, limits.MAX_STEPS) for key in ("steps", "iterations", "max_episode_steps")],
        ("episode_steps", limits.MAX_STEPS),
        ("eval_episodes", limits.MAX_EPISODES),
        ("components", limits.MAX_SIZE),
    ],
)
def test_a_task_s_counts(key, most):
    assert load_task("CartPole-v1", {key: most}).values()[key] == most
    with refused(most):
        load_task("CartPole-v1", {key: most + 1})


def loss(*arguments):
    pytest.fail("it started")


CALLS = {
    "episodes": (limits.MAX_EPISODES, limits.check_episodes),
    "batch": (limits.MAX_BATCH, lambda n: rsrl.CVaRSPSA("CartPole-v1", directions=n // 8 + 1)),
    "learn": (limits.MAX_STEPS, lambda n: rsrl.CVaRSPSA("CartPole-v1").learn(n, loss)),
    "workers": (limits.MAX_WORKERS, lambda n: rsrl.CVaRSPSA("CartPole-v1", workers=n)),
    "budget": (limits.MAX_STEPS, lambda n: rsrl.estimate_tail(loss, rho=0.1, dim=1, budget=n)),
    "dim": (limits.MAX_SIZE, lambda n: rsrl.estimate_tail(loss, rho=0.1, dim=n)),
    "minimize": (limits.MAX_STEPS, lambda n: rsrl.minimize_cvar(loss, [0.0], dim=1, budget=n)),
    "days": (limits.MAX_DAYS, lambda n: gym.make("rsrl/Glucose-v0", days=n)),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_s_counts(name):
    most, call = CALLS[name]
    with refused(most):
        call(most + 1)


@pytest.mark.parametrize("depth", DEPTHS)
def test_nesting_in_a_task(depth, tmp_path):
    keys, tables = ".".join("a" * depth), "{a=" * depth + "1" + "}" * depth
    for line in (f"g = {nested(depth)}", f"{keys}.a = 1", f"[{keys}]", f"g = {tables}"):
        (file := tmp_path / "deep.toml").write_text(f'env = "Pendulum-v1"\n{line}\n')
        with refused(limits.MAX_DEPTH):
            load_task(file)
        with refused(limits.MAX_DEPTH):
            rsrl.sweep(file, out=tmp_path / "out")
    with refused(limits.MAX_DEPTH):
        parse_value(nested(depth))


def test_nesting_up_to_the_limit_and_dots_in_numbers_pass():
    text = f"a = {nested(limits.MAX_DEPTH - 1)}\nb = {[0.5] * 200}"
    assert limits.parse_limited("it", tomllib.loads, text) == tomllib.loads(text)


def test_a_list_that_holds_itself(tmp_path):
    (values := []).extend([values, values])
    with refused(limits.MAX_DEPTH):
        rsrl.sweep("CartPole-v1", {"env_args.g": values}, out=tmp_path)
    with refused(limits.MAX_DEPTH):
        load_task("CartPole-v1", {"env_args.g": values})


@pytest.mark.parametrize("depth", DEPTHS)
def test_nesting_in_json(depth, tmp_path):
    run = shutil.copytree(FIXTURES / "run-1", tmp_path / "run")
    sweep = shutil.copytree(FIXTURES / "sweep-1", tmp_path / "sweep")
    np.savez(run / "agent.npz", header=nested(depth))
    for file in (run / "run.json", sweep / "sweep.json"):
        file.write_text(nested(depth))
    for call in (
        lambda: rsrl.CVaRSPSA.load(run),
        lambda: rsrl.Run.open(run),
        lambda: rsrl.sweep("CartPole-v1", out=sweep),
        lambda: rsrl.TailTracker.from_json(nested(depth)),
    ):
        with refused(limits.MAX_DEPTH):
            call()


def test_sizes(tmp_path):
    with refused(limits.MAX_DOCUMENT):
        load_task(grow(tmp_path / "task.toml", limits.MAX_DOCUMENT + 1))
    with refused(limits.MAX_DOCUMENT):
        rsrl.Run.open(grow(tmp_path / "run.json", limits.MAX_DOCUMENT + 1).parent)
    with refused(limits.MAX_FILE):
        rsrl.CVaRSPSA.load(grow(tmp_path / "agent.npz", limits.MAX_FILE + 1))


def test_an_agent_that_unpacks_to_too_much_or_claims_to(tmp_path, monkeypatch):
    np.savez_compressed(file := tmp_path / "agent.npz", header=json.dumps({}), x=np.zeros(10**4))
    monkeypatch.setattr(limits, "MAX_FILE", 10**4)
    with refused(10**4):
        rsrl.CVaRSPSA.load(file)
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**14,)}
    np.lib.format.write_array_header_1_0(header := io.BytesIO(), claim)
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    with pytest.raises(rsrl.InputError, match="is damaged"):
        rsrl.CVaRSPSA.load(file)


def zipped(path, data, weights=b""):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data", data)
        archive.writestr("policy.pth", weights)
    return path


def test_the_size_of_a_policy_s_files(tmp_path, monkeypatch):
    env = gym.make("CartPole-v1")
    for name in ("model.zip", "model.onnx"):
        with refused(limits.MAX_MODEL):
            load_policy(grow(tmp_path / name, limits.MAX_MODEL + 1), env)
    with refused(limits.MAX_MODEL):
        statistics.read(grow(tmp_path / "vecnormalize.pkl", limits.MAX_MODEL + 1))
    monkeypatch.setattr("rsrl.policies.loading.archive.MAX_MODEL", 10**4)
    with refused(10**4):
        load_policy(zipped(tmp_path / "model.zip", "{}", bytes(10**4 + 1)), env)


@pytest.mark.parametrize("depth", DEPTHS)
def test_nesting_in_a_policy_s_settings(depth, tmp_path):
    with refused(limits.MAX_DEPTH):
        load_policy(zipped(tmp_path / "model.zip", nested(depth)), gym.make("CartPole-v1"))
    pytest.importorskip("yaml")
    (tmp_path / "config.yml").write_text(f"a: {nested(depth)}")
    with refused(limits.MAX_DEPTH):
        zoo.read(tmp_path / "model.zip")
