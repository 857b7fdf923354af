"""A record replays as it did, though `Push` and `ParameterNoise` now act otherwise."""

import json
from dataclasses import replace

import gymnasium as gym
import pytest
from release.disturbed_714b23e import FIXTURE, case

import rsrl


@pytest.mark.skipif("Ant-v5" not in gym.registry, reason="its robots came with Gymnasium 1.0")
@pytest.mark.parametrize("name", ["Ant-v5", "Hopper-v5"])
def test_a_released_record_replays_as_it_did_and_a_new_one_as_it_is(name):
    old = rsrl.Episode(**json.loads(FIXTURE.read_text())[name])
    assert rsrl.replay(*case(name), old).episode_return == pytest.approx(old.episode_return, 1e-6)
    corrected = rsrl.replay(*case(name), replace(old, revision=1)).episode_return
    assert corrected != pytest.approx(old.episode_return, 1e-4)
    new = rsrl.evaluate(*case(name), 1, 2, seed=0).worst[0]
    for record in (new, replace(new, revision=0)):
        assert rsrl.replay(*case(name), record).episode_return == new.episode_return
