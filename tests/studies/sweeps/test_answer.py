"""A sweep's page opens with its best setting, beside the base that it began from."""

import re
import sys
from pathlib import Path

import pytest

import rsrl

BASES = "def early(seen): return int(seen[2] > 0)\ndef later(seen): return int(seen[2:].sum() > 0)"
SMALL = {"max_episode_steps": 60, "eval_episodes": 50, "eval_rho": 0.5}


@pytest.fixture(autouse=True)
def _bases(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("bases.py").write_text(BASES)
    yield
    sys.modules.pop("bases", None)


def page():
    return " ".join(
        re.sub(
            r"<style.*</style>|<[^>]*>", " ", Path("s/report.html").read_text(), flags=re.S
        ).split()
    )


def test_fixed_policies_have_their_names_and_no_word_of_training():
    grid = {"base": ["bases.py:early", "bases.py:later"]}
    result = rsrl.sweep("CartPole-v1", grid, 1, out="s", changes=SMALL | {"steps": 0}, workers=1)
    assert (result.warnings, result.bases) == ((), [])
    assert "the best setting is base=bases.py:later. It fails in 0%" in page()
    assert "trained on" not in page()
    assert Path("s/figures/failures.png").exists()


def test_the_untrained_base_is_a_row_and_is_run_once():
    changes = SMALL | {"base": "bases.py:early", "iterations": 1}
    for rates in ([0.01, 0.1], [0.1, 0.01]):
        result = rsrl.sweep("CartPole-v1", {"lr": rates}, 1, out="s", changes=changes, workers=1)
        (base,) = result.bases
        assert len(result.rows) == len(list(Path("s/runs").iterdir())) - 1 == 2
    assert (base["trained_steps"], base["test_id"]) == (0, result.rows[0]["test_id"])
    assert base["failure_rate"] > 0.5
    assert "Its untrained base fails in" in page()
