"""Episodes under the disturbances that have been corrected since commit 714b23e.

Run this file with that commit on the path to write their fixture.
"""

import json
from dataclasses import asdict
from pathlib import Path

import gymnasium as gym
import numpy as np

import rsrl

FIXTURE = Path(__file__).parents[1] / "fixtures" / "release-714b23e" / "disturbed.json"


def case(name):
    env = gym.make(name, max_episode_steps=15)
    env = rsrl.envs.ParameterNoise(env, {"geom_friction": 0.5, "body_inertia": 0.5})
    size = env.action_space.shape[0]
    return lambda seen: np.tanh(seen[:size] + seen[27:].sum()), rsrl.envs.Push(env, 20, rate=0.5)


if __name__ == "__main__":
    names = "Ant-v5", "Hopper-v5"
    records = {x: asdict(rsrl.evaluate(*case(x), 1, 2, seed=0).worst[0]) for x in names}
    FIXTURE.write_text(json.dumps(records) + "\n")
