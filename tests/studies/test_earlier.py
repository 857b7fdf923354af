"""What release 0.1 began under a built-in task resumes by that task's name."""

import re

import pytest

import rsrl
from rsrl.studies.earlier import EARLIER
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

QUICK = {"steps": 0, "eval_episodes": 4, "eval_importance_sampling": False}


def as_released(file):
    file.write_text(re.sub(r"(?m)^(max_noise|starts) = .*\n", "", file.read_text()))


@pytest.mark.parametrize("name", EARLIER)
def test_a_run_keeps_the_defaults_that_it_began_with(name, tmp_path):
    then = load_task(name, EARLIER[name])
    Run.start(then, tmp_path)
    with pytest.raises(rsrl.InputError, match="holds a run with"):  # these were asked for
        Run.resume(load_task(name), tmp_path)
    as_released(tmp_path / "task.toml")
    assert Run.resume(load_task(name), tmp_path).task == then
    with pytest.raises(rsrl.InputError, match="lr="):
        Run.resume(load_task(name, {"lr": 7}), tmp_path)


def test_a_sweep_keeps_them_too(tmp_path):
    options = {"seeds": 1, "out": tmp_path, "workers": 1, "progress": False}
    first = rsrl.sweep("hopper", {"rho": [0.5]}, changes=EARLIER["hopper"] | QUICK, **options)
    as_released(tmp_path / "origin.toml")
    assert rsrl.sweep("hopper", {"rho": [0.5]}, changes=QUICK, **options).rows == first.rows


@pytest.mark.parametrize("name", ["walker", "half-cheetah"])
def test_a_task_that_aims_deeper_is_tested_at_the_tail_that_it_was(name):
    assert load_task(name).eval_rho == 0.01
    assert load_task(name, {"rho": 0.1}).eval_rho is None  # which is rho
