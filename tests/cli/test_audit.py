import csv
import html
import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from browser import views
from scipy import stats

import rsrl as library
from rsrl.audit.comparison import Difference
from rsrl.core.wording import percent
from rsrl.studies.verdict import difference_rows

ZOO = Path(__file__).parents[2].parent / "shared" / "data" / "zoo"
# One step, which fails if the load is over the strength: with probability sf(action).
BRIDGE = """
import gymnasium as gym, numpy as np, rsrl

class Bridge(gym.Env):
    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-5, 5, (1,))
    scenario = {"load": 1}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.load = rsrl.envs.draw_scenario(self.scenario, options, self.np_random)["load"][0]
        return np.zeros(1, np.float32), {}

    def step(self, action):
        spare = float(action[0] - self.load)
        return np.zeros(1, np.float32), min(spare, 1.0), True, False, {"failure": spare < 0}

def weak(seen): return np.array([1.0])
def strong(seen): return np.array([2.0])
def close(seen, ended, info, reward): return reward < 0.5

gym.register("Bridge-v0", Bridge)
"""
ON = "--env", "bridge:Bridge-v0", "--rho", 0.2, "--workers", 1


@pytest.fixture(autouse=True)
def _bridge(rsrl, tmp_path):
    (tmp_path / "bridge.py").write_text(BRIDGE)
    yield
    sys.modules.pop("bridge", None)
    sys.modules["gymnasium"].registry.pop("Bridge-v0", None)


@pytest.fixture
def no_page(monkeypatch):
    """Pages are slow, and tested apart."""
    monkeypatch.setattr("rsrl.reports.audit.audit_page", lambda *_: "")
    monkeypatch.setattr("rsrl.reports.run.write_report", lambda *_: Path("report.html"))


def close_to(rate, figures):
    low, high = figures["failure_interval"]
    return abs(figures["failure_rate"] - rate) < high - low  # four standard errors


@pytest.mark.usefixtures("no_page")
def test_the_figures_are_right_and_the_gate_goes_by_the_interval(rsrl):
    def audit(*more):
        status, out, _ = rsrl("audit", "bridge:weak", *ON, "--episodes", 600, "--json", *more)
        return status, json.loads(out)

    status, figures = audit("--out", "a")
    assert (status, figures["passed"]) == (0, None)
    assert close_to(stats.norm.sf(1), figures)
    assert figures["failure_rule"] == 'info["failure"] is true'
    assert json.loads(Path("a/audit.json").read_text()).items() >= figures.items()
    rate, high = figures["failure_rate"], figures["failure_interval"][1]
    limits = rate / 2, (rate + high) / 2, 1.01 * high
    assert [audit("--out", "a", "--max-failure-rate", x)[0] for x in limits] == [3, 3, 0]
    _, own = audit("--set", "failure=bridge:close")
    assert close_to(stats.norm.sf(0.5), own)
    assert Path(own["run"]).parent.name == "runs"


@pytest.mark.usefixtures("no_page")
def test_against_gives_this_policy_less_the_other(rsrl):
    options = "audit", "bridge:strong", *ON, "--episodes", 600, "--against", "bridge:weak"
    change = json.loads(rsrl(*options, "--json")[1])["against"]["failure_rate"]
    low, high = change["interval"]
    assert abs(change["difference"] - (stats.norm.sf(2) - stats.norm.sf(1))) < high - low
    assert rsrl(*options)[1].count("better") == 3


def test_a_difference_is_worded_by_its_sign_and_its_interval():
    up, unsure = (Difference(0, 0, np.float64(0.02), (low, 0.03)) for low in (0.01, -0.01))
    rows = difference_rows(library.Comparison(up, unsure, up, 0.1, 100, "importance"))[1:]
    assert [row[1] for row in rows] == ["+0.02", "+0.02", "+2"]
    assert [row[3] for row in rows] == ["better", "not shown to differ", "worse"]


@pytest.mark.usefixtures("no_page")
def test_a_hardened_policy_is_audited_and_fails_less(rsrl):
    train = "train", "bridge:Bridge-v0", "--base", "bridge:weak", "--out", "r", "--workers", 1
    train += "--set", "iterations=10", "--set", "eval_episodes=50", "--rho", 0.3
    assert rsrl(*train)[0] == rsrl(*train, "--resume")[0] == 0
    assert library.load_task("r/task.toml").settings.warmup == 0
    for env in ((), ON):  # the run names a module as its environment, and one as its base
        status, _, err = rsrl("audit", "r", *env)
        assert (status, "add --allow-import" in err) == (2, True)
    options = "--allow-import", "--episodes", 400, "--against", "bridge:weak", "--workers", 1
    figures = json.loads(rsrl("audit", "r", *options, "--json")[1])
    assert figures["against"]["failure_rate"]["interval"][1] < 0
    evaluated = json.loads(rsrl("evaluate", "r", "--allow-import", "--workers", 1, "--json")[1])
    assert evaluated.keys() - {"trained_rho"} <= figures.keys()


@pytest.mark.usefixtures("no_page")
def test_a_zip_is_hardened_and_its_run_finds_it_after_a_move(rsrl, tmp_path):
    ppo = pytest.importorskip("stable_baselines3").PPO
    ppo("MlpPolicy", "Pendulum-v1", seed=0).save("model.zip")
    small = "--set", "max_episode_steps=5", "--set", "eval_episodes=8", "--workers", 1, "--json"
    alone = json.loads(rsrl("audit", "model.zip", "--env", "Pendulum-v1", *small)[1])
    train = "train", "Pendulum-v1", "--base", "model.zip", "--set", "steps=0", "--out", "r"
    assert rsrl(*train, *small)[0] == 0
    shutil.move("model.zip", "elsewhere.zip")
    status, _, err = rsrl("audit", "r")
    assert (status, "model.zip, which is gone" in err) == (2, True)
    shutil.move("elsewhere.zip", "r/model.zip")
    assert json.loads(rsrl("audit", "r", *small)[1])["mean"] == pytest.approx(alone["mean"])
    status, _, err = rsrl("audit", "r/model.zip", "--env", "CartPole-v1")
    assert (status, err.count("\n"), "model.zip" in err) == (2, 1, True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("missing.zip --env Pendulum-v1", "no file or folder missing.zip"),
        ("junk.zip --env Pendulum-v1", "junk.zip"),
        ("junk.onnx --env Pendulum-v1", "junk.onnx"),
        ("junk.npz --env Pendulum-v1", "junk.npz is damaged"),
        ("broken:policy --env Pendulum-v1", "ZeroDivisionError"),
        ("bridge:wek --env Pendulum-v1", "no 'wek'"),
        ("bridge:weak", "add --env"),
        ("bridge:weak --env Pendulum-v1 --set lr=1", "an audit trains nothing"),
        ("bridge:weak --env Pendulum-v1 --set failure=bridge:no", "cannot find the failure rule"),
        ("bridge:weak --env Pendulum-v1 --max-failure-rate 5", "at most 1"),
        ("bridge:weak --env Pendulum-v1 --require-proof", "add --max-failure-rate"),
        ("bridge:weak --env Pendulum-v1 --episodes 0", "got 0"),
        ("bridge:weak --env Pendulum-v1 --against missing.zip", "missing.zip"),
        ("bridge:weak --env Pendulum-v1 --out .", "another report"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_nothing(rsrl, arguments, message):
    for name in ("junk.zip", "junk.onnx", "junk.npz", "report.html"):
        Path(name).write_text("not a model")
    Path("broken.py").write_text("1 / 0")
    status, out, err = rsrl("audit", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(Path().glob("runs/*"))


def test_each_page_opens_with_its_verdict_and_its_commands_replay(rsrl, tmp_path):
    name = "<script>document.title='ran'</script>"
    options = "--episodes", 300, "--against", "bridge:strong", "--max-failure-rate", 0.5
    audit = rsrl(
        "audit", "bridge:weak", *ON, *options, "--set", f"name={name}", "--out", "a b", "--json"
    )
    small = "--set", "iterations=1", "--set", "eval_episodes=200", "--rho", 0.2, "--json"
    run = rsrl("train", "glucose", *small, "--set", "policy=basal-bolus", "--out", "r")
    result = library.evaluate(sys.modules["bridge"].weak, "Bridge-v0", 0.2, 200, seed=0)
    pages = [
        Path(path).read_text("utf-8")
        for path in ("a b/report.html", "r/report.html", result.report("python.html"))
    ]
    for page in pages[:2]:
        returned, command = re.findall(
            r"<tr><td>([^<]*)</td><td>failed</td><td><code>(.*?)<", page
        )[1]
        status, out, _ = rsrl(*shlex.split(html.unescape(command))[1:], "--out", "steps.csv")
        assert (status, f"return {returned}; failed" in out) == (0, True)
        *steps, _ = csv.DictReader(Path("steps.csv").read_text().splitlines())
        total = sum(float(step["reward"]) for step in steps)
        assert total == pytest.approx(float(returned.replace(",", "")), rel=1e-3)
    assert "rsrl.replay(policy, env, result.failures[0])" in pages[2]

    figures = [json.loads(audit[1]), json.loads(run[1]), vars(result)]
    seen = views(tmp_path, *pages)
    for i, view in enumerate(seen):
        own = figures[i // 2]
        assert (view["scripts"], view["spill"], view["cut"]) == (0, 0, 0)
        assert set(view["pictures"]) == {True}
        for words in (
            own["failure_rule"],
            *map(percent, [own["failure_rate"], *own["failure_interval"], own["failure_bound"]]),
        ):
            assert words in view["opening"]
        assert "failure bound" in view["opening"]
        assert ("doubt" in view["opening"]) == bool(own["warnings"])
        for words in ("Why it fails", "The worst episodes", "UTC", f"rsrl {library.__version__}"):
            assert words in view["text"]
    assert all(words in seen[0]["text"] for words in (name, "Passed", "worse", "rsrl audit bridge"))
    assert all(words in seen[2]["text"] for words in ("baseline", "orange line", "Kovatchev"))

    Path("bridge.py").write_text(BRIDGE.replace("[1.0]", "[1.25]"))
    del sys.modules["bridge"], sys.modules["gymnasium"].registry["Bridge-v0"]
    for options, message in (
        (("--episode", 1), "add --allow-import"),
        (("--episode", 1, "--worst", 3), "leave out"),
        (("--episode", 9, "--allow-import"), "from 1 to 5"),
        (("--episode", 1, "--allow-import"), "has changed"),
    ):
        status, _, err = rsrl("replay", "a b", *options, "--out", "steps.csv")
        assert (status, message in err) == (2, True)


@pytest.mark.usefixtures("no_page")
def test_a_published_lander_lands(rsrl):
    for module in ("Box2D", "stable_baselines3"):
        pytest.importorskip(module)
    if not (folder := ZOO / "ppo" / "LunarLanderContinuous-v2_1").exists():
        pytest.skip(f"needs {folder}")
    options = "--env", "LunarLanderContinuous-v3", "--episodes", 12, "--workers", 1, "--json"
    figures = json.loads(rsrl("audit", folder, *options)[1])
    assert "crashes" in figures["failure_rule"]
    assert figures["failure_rate"] < 0.2 < figures["mean"] / 1000
