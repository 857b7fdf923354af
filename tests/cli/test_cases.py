"""`rsrl audit NEW --cases AUDIT` tells a policy that has fixed a cause from one that dodges it."""

import json
from pathlib import Path

import pytest

WORLDS = """
import gymnasium as gym, numpy as np

class Bridge(gym.Env):
    '''The first action bears the load, and the second the gusts.'''
    observation_space = gym.spaces.Box(-9, 9, (1,))
    action_space = gym.spaces.Box(-9, 9, (2,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.load = self.np_random.normal()
        return np.zeros(1, np.float32), {}

    def step(self, action):
        gust = self.np_random.normal()
        sway = self.np_random.normal(0, 0.2)
        failed = bool(self.load + sway > action[0] or gust > action[1])
        return np.zeros(1, np.float32), sway - action.sum(), failed, False, {}

class Chaos(gym.Env):
    '''The logistic map. Only its start is drawn, and the least push changes where it ends.'''
    observation_space = gym.spaces.Box(0, 1, (1,), np.float64)
    action_space = gym.spaces.Box(0, 1, (1,), np.float64)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x, self.t = self.np_random.random(), 0
        return np.array([self.x]), {}

    def step(self, action):
        self.x, self.t = 4 * action[0] * (1 - action[0]), self.t + 1
        return np.array([self.x]), self.x, bool(self.t == 30 and self.x > 0.995), self.t == 30, {}

gym.register("Bridge-v0", Bridge, max_episode_steps=5)
gym.register("Chaos-v0", Chaos)

def old(seen): return np.array([2.0, 2.5])
def nudged(seen): return np.array([2.001, 2.499])
def braced(seen): return np.array([5.0, 2.5])
def strong(seen): return np.array([5.0, 5.0])
def weak(seen): return np.array([1.0, 5.0])

def follow(seen): return seen
def follow_nudged(seen): return 0.9999 * seen
def damp(seen): return 0.7 * seen / 2
"""


@pytest.fixture
def retest(rsrl):
    Path("worlds.py").write_text(WORLDS)

    def run(new, *more, env="Bridge-v0", old="old"):
        if not Path("a").exists():
            flags = "--episodes 900 --out a --workers 1"
            assert rsrl("audit", f"worlds:{old}", "--env", f"worlds:{env}", *flags.split())[0] == 0
        return rsrl("audit", f"worlds:{new}", "--cases", "a", "--workers", 1, *more)

    return run


def verdicts(result):
    status, out, _ = result
    found = json.loads(out)
    return (
        status,
        found["fixed"],
        {x["sources"][0].split()[0]: x["verdict"] for x in found["cases"]},
    )


def test_each_cause_has_its_verdict(retest):
    flags, same = ("--allow-import", "--json", "--episodes", 200), "not shown to differ"
    assert verdicts(retest("nudged", *flags)) == (0, False, {"load": same, "gust": same})
    assert verdicts(retest("braced", *flags)) == (0, False, {"load": "fixed", "gust": same})
    assert verdicts(retest("strong", *flags)) == (0, True, {"load": "fixed", "gust": "fixed"})
    status, _, causes = verdicts(retest("weak", *flags, "--against", "worlds:braced"))
    assert (status, causes["load"]) == (3, "worse")


def test_dodging_one_chaotic_episode_is_no_fix(retest):
    options = {"env": "Chaos-v0", "old": "follow"}
    flags = "--allow-import", "--json", "--episodes", 400
    assert verdicts(retest("follow_nudged", *flags, **options))[1:] == (
        False,
        {"x": "not shown to differ"},
    )
    assert verdicts(retest("damp", *flags, **options))[1]


def test_it_says_what_it_found_and_takes_a_small_part_of_the_audit_s_steps(retest):
    status, out, _ = retest("braced", "--allow-import", "--out", "b")
    assert status == 0
    assert "has fixed cause" in out
    assert "has fixed cause" in Path("b/report.html").read_text()
    steps = [json.loads(Path(x).read_text())["steps"] for x in ("a/audit.json", "b/retest.json")]
    assert steps[1] < 0.1 * steps[0]
    assert "overwritten" in " ".join(retest("old", "--allow-import")[1].split())


def test_what_cannot_apply_or_is_not_trusted_is_refused(retest):
    for flags, words in [
        ((), "--allow-import"),
        (("--allow-import", "--max-failure-rate", 0.1), "cannot apply with --cases"),
        (("--allow-import", "--out", "a"), "another report"),
    ]:
        status, _, error = retest("strong", *flags)
        assert status == 2
        assert words in error
    assert json.loads(Path("a/audit.json").read_text())["causes"]
