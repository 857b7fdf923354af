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


@pytest.mark.parametrize("grid", [{"rho": [0.5]}, {"action_gain": [0.2]}])
def test_a_sweep_keeps_them_too(grid, tmp_path):
    then = {key: x for key, x in EARLIER["hopper"].items() if key not in grid and x is not None}
    options = {"seeds": 1, "out": tmp_path, "workers": 1, "progress": False}
    first = rsrl.sweep("hopper", grid, changes=then | QUICK, **options)
    as_released(tmp_path / "origin.toml")
    assert rsrl.sweep("hopper", grid, changes=QUICK, **options).rows == first.rows


@pytest.mark.parametrize(
    ("name", "rho"), {"hopper": 0.001, "walker": 0.01, "half-cheetah": 0.01}.items()
)
def test_a_task_that_aims_deeper_is_tested_at_the_tail_that_it_was(name, rho):
    assert load_task(name).eval_rho == rho
    assert load_task(name, {"rho": 0.1}).eval_rho is None  # which is rho
