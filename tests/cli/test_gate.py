"""`rsrl audit --max-failure-rate`: what passes, what is proved, and how the episodes are spent."""

import errno
import json
import sys
from pathlib import Path

import pytest
from scipy import stats

EXITED = "the simulation called sys.exit(0)"
SOURCE = """
import os, sys, gymnasium as gym, numpy as np

class Crane(gym.Env):
    '''It fails if its load is over the action.'''
    observation_space = gym.spaces.Box(-1, 1, (1,))
    action_space = gym.spaces.Box(-9, 9, (1,))
    length = 1

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.load, self.steps = self.draw_load(), 0
        return np.zeros(1, np.float32), {}

    def draw_load(self):
        return self.np_random.normal()

    def fails(self, strength):
        return self.load > strength

    def step(self, action):
        failed = bool(self.fails(action[0]))
        self.steps += 1
        return np.zeros(1, np.float32), -float(failed), failed, self.steps == self.length, {}

class Redrawn(Crane):
    def draw_load(self):
        load = -1
        while load < 0:
            load = self.np_random.normal()
        return load

class Geared(Crane):
    def draw_load(self):
        load = self.np_random.normal()
        self.gear = self.np_random.choice(3, p=[0.6, 0.0005, 0.3995])
        return load

    def fails(self, strength):
        return self.load > strength or self.gear == 1

class Shuffled(Crane):
    length = 10

    def fails(self, strength):
        order = self.np_random.permutation(48)
        return self.load > strength or list(order[:3]) == [0, 1, 2]

class Snapping(Crane):
    def fails(self, strength):
        return self.load > 2.5 and os._exit(0)

class Broken(Crane):
    def fails(self, strength):
        sys.exit(0)

class Dicey:
    def predict(self, seen, deterministic=True):
        return np.array([9.0 if deterministic else -9.0])

def of_strength(strength):
    return lambda seen: np.array([strength])

weak, fair, good, best = map(of_strength, (2.0, 3.7, 4.2, 5.5))
KINDS = Crane, Redrawn, Geared, Shuffled, Snapping, Broken
for kind in KINDS:
    gym.register(f"{kind.__name__}-v0", kind)
"""


@pytest.fixture
def audit(rsrl, tmp_path, monkeypatch):
    """Audits a policy of the module above, and gives the exit status, the JSON and stderr."""
    (tmp_path / "cranes.py").write_text(SOURCE)
    monkeypatch.setattr("rsrl.reports.audit.audit_page", lambda *_: "")  # slow

    def run(policy, flags, env="Crane", as_json=True):
        command = f"audit cranes:{policy} --env cranes:{env}-v0 --workers 1 --out out {flags}"
        status, out, err = rsrl(*command.split(), *["--json"] * as_json)
        return status, json.loads(out) if as_json else " ".join(out.split()), err

    yield run
    for kind in sys.modules.pop("cranes").KINDS:
        del sys.modules["gymnasium"].registry[f"{kind.__name__}-v0"]


def spent_on_proof(figures):
    return any("Monte Carlo proof" in note for note in figures["notes"])


def test_without_a_limit_there_is_a_bound_and_nothing_to_prove(audit):
    status, figures, _ = audit("best", "--episodes 100")
    assert (status, figures["passed"], figures["proved"]) == (0, None, None)
    assert figures["failure_bound"] == pytest.approx(stats.beta.ppf(0.975, 1, 100))
    assert figures["failure_bound"] == figures["failure_interval"][1]


@pytest.mark.parametrize("more", ["", "--require-proof", "--seconds 600"])
def test_just_enough_episodes_are_spent_on_the_proof(audit, more):
    status, figures, err = audit("best", f"--max-failure-rate 0.003 --episodes 1228 {more}")
    assert (status, figures["passed"], figures["proved"]) == (0, True, True)
    assert (figures["sampling"], spent_on_proof(figures)) == ("plain", True)
    assert figures["failure_bound"] <= 0.003
    assert "cannot pass" not in err
    assert json.loads(Path("out/audit.json").read_text()).items() >= figures.items()


def test_the_task_s_own_episodes_are_spent_on_the_proof_too(audit):
    status, out, _ = audit("best", "--max-failure-rate 0.003", as_json=False)
    assert (status, "This is proved" in out, "Monte Carlo proof" in out) == (0, True, True)
    assert "plain" not in out


def test_a_policy_over_the_limit_is_not_proved(audit):
    status, figures, _ = audit("weak", "--max-failure-rate 0.003 --episodes 1500")
    assert (status, figures["passed"], figures["proved"]) == (3, False, False)


def test_a_pass_that_relies_on_the_search_says_so_and_its_advice_proves_it(audit):
    flags = "--max-failure-rate 0.001 --episodes 3000"
    status, figures, _ = audit("best", flags)
    assert (status, figures["passed"], figures["proved"]) == (0, True, False)
    assert figures["failure_interval"][1] < 0.001 < figures["failure_bound"]
    assert not spent_on_proof(figures)
    _, out, _ = audit("best", flags, as_json=False)
    assert "This is not proved" in out
    assert "--require-proof --episodes 3688" in out
    status, figures, _ = audit("best", "--max-failure-rate 0.001 --require-proof --episodes 3688")
    assert (status, figures["proved"]) == (0, True)


def test_a_required_proof_with_too_few_episodes_says_so_first_and_does_not_pass(audit):
    status, figures, err = audit("best", "--max-failure-rate 0.001 --episodes 3000 --require-proof")
    assert (status, figures["passed"], figures["proved"]) == (3, False, False)
    assert figures["failure_interval"][1] < 0.001
    assert "cannot pass" in err.splitlines()[0]
    assert "3,688 episodes" in err.splitlines()[0]


@pytest.mark.parametrize(
    ("flags", "proving"),
    [
        ("--episodes 1500 --precision 0.5", False),
        ("--episodes 1500 --precision 0.5 --require-proof", True),
        ("--seconds 0.2", False),
        ("--seconds 0.2 --require-proof", True),
        ("--episodes 1500 --set eval_importance_sampling=true", False),
    ],
)
def test_a_precision_or_only_a_time_keeps_the_search_unless_a_proof_is_required(
    audit, flags, proving
):
    _, figures, _ = audit("fair", f"--max-failure-rate 0.003 {flags}")
    assert spent_on_proof(figures) == proving
    assert figures["sampling"] == "plain" or not proving


def test_a_comparison_beside_a_proof_still_searches(audit):
    flags = "--max-failure-rate 0.003 --episodes 3000 --against cranes:fair"
    _, figures, _ = audit("best", flags)
    assert (figures["proved"], figures["sampling"]) == (True, "plain")
    assert figures["against"]["failure_rate"]["first"] == pytest.approx(stats.norm.sf(3.7), rel=0.5)


@pytest.mark.parametrize(
    ("env", "policy", "episodes", "limit", "rate"),
    [
        ("Redrawn", "fair", 10_000, 1.9e-4, 2 * stats.norm.sf(3.7)),
        ("Geared", "good", 10_000, 3e-5, 5e-4 + stats.norm.sf(4.2)),
        ("Shuffled", "best", 3000, 1e-6, 10 / (48 * 47 * 46)),
    ],
    ids=["a redraw loop", "a cause behind an easier one", "a shuffle"],
)
@pytest.mark.parametrize("seed", [0, 1])
def test_a_policy_over_the_limit_does_not_pass(audit, env, policy, episodes, limit, rate, seed):
    flags = f"--max-failure-rate {limit} --episodes {episodes} --seed {seed}"
    status, figures, _ = audit(policy, flags, env)
    assert (status, figures["passed"], figures["proved"]) == (3, False, False)
    assert figures["failure_bound"] > rate


@pytest.mark.parametrize(("env", "figures"), [("Snapping", True), ("Broken", False)])
def test_a_simulator_that_exits_passes_nothing_and_can_be_replayed(audit, rsrl, env, figures):
    status, out, err = audit("best", "--max-failure-rate 0.5 --episodes 900", env, as_json=False)
    record = json.loads(Path("out/audit.json").read_text())
    assert (status, record["passed"], "Not passed" in out) == (1, False, figures)
    assert ("failure_rate" in record, record["fault"]["error"]) == (figures, EXITED)
    command = err.partition("To run that again:")[2].splitlines()[1].split()
    status, _, err = rsrl(*command[1:])
    assert (command[0], status, EXITED in err) == ("rsrl", 1, True)


def test_a_page_that_cannot_be_written_leaves_the_earlier_audit_whole(audit, monkeypatch):
    def full_disk(*_):
        yield "<html>"
        raise OSError(errno.ENOSPC, "No space left on device")

    audit("best", "--episodes 10")
    before = {path: path.read_bytes() for path in Path("out").iterdir()}
    monkeypatch.setattr("rsrl.reports.audit.audit_page", full_disk)
    assert audit("weak", "--episodes 20", as_json=False)[0] == 1
    assert {path: path.read_bytes() for path in Path("out").iterdir()} == before


def test_stochastic_lets_a_policy_draw_and_needs_one_that_can(audit):
    assert audit("Dicey", "--episodes 20")[1]["failure_rate"] == 0
    figures = audit("Dicey", "--episodes 20 --stochastic")[1]
    assert (figures["deterministic"], figures["failure_rate"]) == (False, 1)
    status, _, err = audit("best", "--episodes 20 --stochastic", as_json=False)
    assert (status, "--stochastic" in err) == (2, True)
