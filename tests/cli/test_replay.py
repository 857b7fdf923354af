import os
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image, ImageSequence

from rsrl.studies.clips import camera
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

ENV = """
import gymnasium as gym, numpy as np

class Dot(gym.Env):
    metadata = {"render_modes": ["rgb_array"], "render_fps": 10}
    observation_space = action_space = gym.spaces.Box(-9, 9, (1,))

    def __init__(self, render_mode=None):
        self.render_mode = render_mode

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.total = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        reward = self.np_random.integers(2)
        self.total += reward
        return np.zeros(1, np.float32), float(reward), False, False, {}

    def render(self):  # a black column for each reward so far
        picture = np.full((20, 20, 3), 255, np.uint8)
        picture[:, : self.total] = 0
        return picture

gym.register("Dot-v0", Dot, max_episode_steps=16)
"""


def rsrl(*arguments, cwd, **variables):
    command = [sys.executable, "-m", "rsrl", *map(str, arguments)]
    return subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, timeout=600
    )


def untrained(task, folder, **changes):
    return Run.start(load_task(task, {"steps": 0, **changes}), folder, workers=1)


def test_a_robot_s_worst_episodes_are_drawn_side_by_side(tmp_path):
    run = untrained("pendulum", tmp_path / "run", eval_importance_sampling=False)
    done = rsrl("replay", "run", "run", "--worst", 2, "--episodes", 50, cwd=tmp_path)
    if "none was found" in done.stderr:
        pytest.skip("no OpenGL library")
    assert done.returncode == 0, done.stderr
    worst = run.evaluate(1, 50).worst[0]
    assert f"return {worst.episode_return:g}; failed" in done.stdout
    with Image.open(tmp_path / "replay.gif") as picture:
        frames = [np.array(frame.convert("L")) for frame in ImageSequence.Iterator(picture)]
    first, last = frames[0][40:280, :240], frames[-1][40:280, :240]
    assert first.std() > 5
    assert (first != last).any()
    np.testing.assert_array_equal(last, frames[-1][320:, :240])


def test_a_plain_environment_s_picture_is_of_the_episode_it_names(tmp_path):
    (tmp_path / "dot.py").write_text(ENV)
    assert not rsrl("train", "dot:Dot-v0", "--set", "steps=0", "--set", "eval_episodes=2",
                    "--out", "run", "--workers", 1, cwd=tmp_path).returncode  # fmt: skip
    options = "--worst", 1, "--episodes", 40, "--workers", 1, "--allow-import"
    done = rsrl("replay", "run", *options, cwd=tmp_path, MUJOCO_GL="none")
    with Image.open(tmp_path / "replay.gif") as picture:
        picture.seek(picture.n_frames - 1)
        columns = (np.array(picture.convert("L"))[50, :20] < 100).sum()
    assert 0 < columns < 6
    assert f"return {columns}; 16 steps" in done.stdout


@pytest.mark.parametrize(
    ("task", "options", "message"),
    [
        ("pendulum", (), "apt install libosmesa6"),
        ("glucose", (), "cannot draw itself"),
        ("pendulum", ("--worst", 0), "from 1 to 10"),
        ("pendulum", ("--out", "clip.mp4"), "clip.mp4"),
    ],
)
def test_what_cannot_be_drawn_gets_one_message(tmp_path, task, options, message):
    untrained(task, tmp_path / "run")
    done = rsrl("replay", "run", *options, cwd=tmp_path, MUJOCO_GL="none")
    assert done.returncode == 2
    assert message in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(tmp_path.glob("*.gif"))


def test_the_camera_follows_a_robot_that_travels():
    assert camera(load_task("hopper"), None).spec.kwargs["camera_name"] == "track"
