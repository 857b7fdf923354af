"""An audit's cases keep the cause of a failure, redraw the rest, and suit any trainer."""

import copy
import json
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from planted import Pair, RareFault, TwoCauses, idle, names

import rsrl
from rsrl.draws import cases
from rsrl.envs import ActionNoise, HardCases, ObservationNoise


@cache
def audited(kind, rate):
    """By Monte Carlo, whose episodes are seeded; or for a rare failure by a search, on tapes."""
    options = {"episodes": 3000} if rate < 1e-3 else {"episodes": 900, "importance_sampling": False}
    return rsrl.evaluate(idle, partial(kind, rate), 1, seed=0, **options)


def episode(env, policy=idle, seed=None):
    seen, info = env.reset(seed=seed)
    marks, total, over = {info["hard_case"]} if info else set(), 0, False
    while not over:
        seen, reward, terminated, truncated, info = env.step(policy(seen))
        total, over = total + reward, terminated or truncated
        marks.add(info.get("hard_case"))
    return marks, terminated, total


def folder_of(result, tmp_path):
    causes = [cases.CauseCases(x.sources, x.share, x.cases) for x in result.causes]
    (tmp_path / cases.CASES).write_text(cases.as_json(causes))
    return tmp_path


@pytest.mark.parametrize("rate", [0.08, 1e-5])
@pytest.mark.parametrize("kind", [TwoCauses, Pair])
def test_a_case_fails_for_its_cause_while_all_else_varies(kind, rate, tmp_path):
    env = HardCases(kind(rate), folder_of(audited(kind, rate), tmp_path), share=1)
    env.reset(seed=0)
    _, failed, totals = zip(*(episode(env) for _ in range(100)), strict=True)
    assert np.mean(failed) > 0.9
    assert len(set(totals)) == 100


def test_causes_come_by_their_shares_and_others_stay_ordinary():
    result = audited(TwoCauses, 1e-5)
    env, loaded, hard = HardCases(TwoCauses(1e-5), result, share=0.3), 0, 0
    for seed in range(600):
        marks, failed, total = episode(env, seed=seed)
        (mark,) = marks
        hard, loaded = hard + mark, loaded + (env.unwrapped.load > env.unwrapped.limits[0])
        assert mark or (failed, total) == episode(TwoCauses(1e-5), seed=seed)[1:]
    share = sum(cause.share for cause in result.causes if names(cause, "load"))
    assert hard / 600 == pytest.approx(0.3, abs=3 * (0.3 * 0.7 / 600) ** 0.5)
    assert loaded / hard == pytest.approx(share, abs=3 * (0.25 / hard) ** 0.5)


@pytest.mark.parametrize("share", [0.5, 1])
def test_gymnasium_s_contract_holds(share):
    env = HardCases(TwoCauses(0.08), audited(TwoCauses, 0.08), share)
    with pytest.warns(UserWarning, match="different from the unwrapped|infinity|spec"):
        check_env(env, skip_render_check=True)
    again = copy.deepcopy(env)
    assert [episode(env, seed=s) for s in (1, None, None)] == [
        episode(again, seed=s) for s in (1, None, None)
    ]


@pytest.mark.parametrize("vector", [gym.vector.SyncVectorEnv, gym.vector.AsyncVectorEnv])
def test_a_vector_environment_has_the_marks(vector, tmp_path):
    folder = folder_of(audited(TwoCauses, 0.08), tmp_path)
    envs = vector([lambda: HardCases(TwoCauses(0.08), folder, 0.5)] * 2)
    envs.reset(seed=0)
    marks = np.array([envs.step(np.zeros((2, 1)))[-1]["hard_case"] for _ in range(300)])
    envs.close()
    assert marks.any(axis=0).all()
    assert not marks.all(axis=0).any()


def pole(seen):
    return np.array([seen @ [0.1, 3, 0.2, 0.6]])


def weak_motor():
    env = gym.make("InvertedPendulum-v5", max_episode_steps=100)
    return ActionNoise(ObservationNoise(env, 0.01), gain=0.5)


def wide_start():
    return gym.make("InvertedPendulum-v5", max_episode_steps=30, reset_noise_scale=0.21)


@pytest.mark.skipif("InvertedPendulum-v5" not in gym.registry, reason="needs Gymnasium 1.0")
@pytest.mark.parametrize(
    ("make", "source"), [(weak_motor, "action_gain"), (wide_start, "initial_position")]
)
def test_cases_from_the_compiled_robots_hold_in_gymnasium_s_own(make, source):
    result = rsrl.evaluate(pole, make, 1, 900, 0)
    assert result.backend != "gymnasium"
    assert source in result.causes[0].sources
    env = HardCases(make(), result, share=1)
    assert np.mean([episode(env, pole, seed)[1] for seed in range(30)]) > 4 * result.failure_rate
    if source == "action_gain":
        with pytest.raises(rsrl.InputError, match="action_gain, which this environment does not"):
            HardCases(wide_start(), result)


def test_an_audit_leaves_the_wrapper_out_and_training_does_not():
    def make():
        return HardCases(TwoCauses(1e-5), audited(TwoCauses, 1e-5), share=0.5)

    result = rsrl.evaluate(idle, make, 1, 100, 0)
    assert result.failure_rate == 0
    assert "HardCases" in result.notes[0]
    rows = []
    agent = rsrl.CVaRSPSA(make, rho=0.1, seed=0, warmup=0, max_noise=1).learn(8000, rows.append)
    assert rows[0].failure_rate == pytest.approx(0.5, abs=3 * (0.25 / 32) ** 0.5)
    assert not [text for text in agent.warnings if "again from its seed" in text]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x | {"format": 2}, "upgrade rsrl"),
        (lambda x: x | {"causes": []}, "no cases"),
        (lambda x: x | {"causes": [x["causes"][0] | {"share": -1}]}, "damaged"),
        (lambda x: x | {"causes": [x["causes"][0] | {"cases": [{"parts": 3}]}]}, "damaged"),
        (lambda x: [x], "damaged"),
    ],
)
def test_a_file_that_cannot_be_used_is_refused(change, words, tmp_path):
    path = folder_of(audited(TwoCauses, 0.08), tmp_path) / cases.CASES
    path.write_text(json.dumps(change(json.loads(path.read_text()))))
    with pytest.raises(rsrl.InputError, match=words):
        HardCases(TwoCauses(), tmp_path)


def test_a_folder_without_cases_is_refused(tmp_path):
    with pytest.raises(rsrl.InputError, match="run that audit again"):
        HardCases(TwoCauses(), tmp_path)


def test_cases_whose_draws_are_no_longer_made_give_a_warning():
    env = HardCases(RareFault(0.08), audited(TwoCauses, 0.08), share=1)
    with pytest.warns(UserWarning, match="audit it again"):
        list(map(partial(episode, env, idle), range(21)))


def test_a_file_of_format_1_still_holds_its_causes():
    """Its first cause is from a seeded episode, and its second from a tape."""
    env = HardCases(TwoCauses(0.08), Path(__file__).with_name("cases-1"), share=1)
    outcomes = [(episode(env, seed=seed)[1], env.unwrapped.t == 20) for seed in range(20)]
    assert set(outcomes) == {(True, True), (True, False)}
