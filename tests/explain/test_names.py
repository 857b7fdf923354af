import math
from functools import partial

import gymnasium as gym
import numpy as np
import pytest

from rsrl.draws.cursor import Cursor, Tally
from rsrl.draws.generator import AddressedGenerator
from rsrl.draws.scripts import Script, Stream
from rsrl.draws.sources import Sources
from rsrl.explain.factors import Contrast, factor_of
from rsrl.explain.labels import Label, action_labels, observation_labels, parameter_labels
from rsrl.explain.variables import Witness
from rsrl.sampling.intervals import binomial_interval


def scripted(script, step=0):
    cursor = Cursor()
    cursor.begin(Tally(Sources()), 0, [], script)
    cursor.cue(0, step, [])
    return AddressedGenerator(cursor)


def draws(rng, calls):
    leak = 0.04 * np.exp(0.15 * rng.normal())
    zero, start = 0, 24 * int(rng.choice(1092))
    state = 100.0
    state += 0.1 * rng.normal()
    seen = state + rng.normal(0, 2)
    if rng.random() < 2:
        kick = rng.normal(0, 1, 2)
    before = state
    state = state * np.exp(0.5 * rng.standard_normal())
    window = leak + 0.04 * (rng.random() < 0)
    noted = calls.append(0) or rng.uniform()
    table = {"wind": rng.gamma(2.0)}
    return leak, zero, start, state, seen, kick, noted, table, window, before


def test_a_source_has_its_variable_s_name_and_value_and_no_call_is_repeated():
    witness, calls = Witness(), []
    leak, _, start, state, seen, kick, noted, table, _, before = draws(
        scripted(Script(witness=witness), 1), calls
    )
    values = {witness.variables[x].name: v[0][1].tolist() for x, v in witness.values.items()}
    assert values == {
        "leak": [leak],
        "start": [start],
        "the change in state": [pytest.approx(before - 100)],
        "seen": [pytest.approx(seen - before)],  # the noise, and not the state that it is added to
        "the trigger of kick": [True],
        "kick": kick.tolist(),
        "state": [pytest.approx(state / before)],
        "the trigger of window": [False],
        "noted": [noted],
        "wind": [table["wind"]],
    }
    assert calls == [0]
    line = draws.__code__.co_firstlineno + 1
    assert next(iter(witness.variables.values())).place == f"test_names.py:{line}"


def test_code_without_a_file_is_named_by_its_function():
    witness, names = Witness(), {}
    exec("def typed(rng):\n    return rng.normal()", names)
    value = names["typed"](scripted(Script(witness=witness)))
    ((site, variable),) = witness.variables.items()
    assert (variable.name, witness.values[site][0][1][0]) == ("a draw in typed", value)


def uneven(rng):
    count = rng.integers(1, 9)
    return count, rng.gamma(0.5, size=count).tolist(), rng.zipf(2.0), rng.normal()


@pytest.mark.parametrize("seed", range(5))
def test_a_script_repeats_a_seeded_stream_and_holds_what_follows_a_redrawn_source(seed):
    stream, original = Stream(seed, {}), uneven(np.random.default_rng(seed))
    assert uneven(scripted(Script(stream, recording=True))) == original
    assert uneven(scripted(Script(stream))) == original
    count, _, *later = uneven(scripted(Script(stream, redrawn="uneven integers 1")))
    assert count != original[0]
    assert tuple(later) == original[2:]
    assert uneven(scripted(Script(stream, until=-1, fresh_seed=99)))[3] != original[3]


@pytest.mark.parametrize(
    ("name", "entry", "label"),
    [
        ("CartPole-v1", 2, Label("pole angle", "degrees", 180 / math.pi)),
        ("MountainCar-v0", 1, Label("velocity of the car")),
        ("Hopper-v5", 0, Label("z-coordinate of the torso (height of hopper)", "m")),
        ("Hopper-v5", 10, Label("angular velocity of the foot hinge", "degrees/s", 180 / math.pi)),
        ("Ant-v5", 100, Label("observation 100")),
        ("FrozenLake-v1", 3, Label("observation = 3", words=("false", "true"))),
    ],
)
def test_gymnasium_s_observations_have_their_documented_names(name, entry, label):
    if name not in gym.registry:
        pytest.skip("this Gymnasium is older")
    assert observation_labels(gym.make(name))[entry][:3] == label[:3]


def test_a_name_is_left_out_where_it_may_be_wrong():
    if "Hopper-v5" not in gym.registry:
        pytest.skip("this Gymnasium is older")
    moved = gym.make("Hopper-v5", exclude_current_positions_from_observation=False)
    changed = gym.wrappers.TransformObservation(gym.make("CartPole-v1"), np.flip, None)
    assert [observation_labels(x)[0].name for x in (moved, changed)] == ["observation 0"] * 2
    assert action_labels(changed)[0].number(1) == "push cart to the right"
    named = partial(parameter_labels, moved.unwrapped)
    assert named("body_mass", (5,))[4] == Label("the mass of the body foot", "kg")
    assert named("dof_damping", (6,))[3].name == "the damping of the joint thigh_joint"


def test_rates_against_a_value_are_counts_where_every_episode_is_known():
    failures, ordinary = np.repeat([0.0, 1.0], [2, 50]), np.repeat([0.0, 1.0], [98, 50])
    factor = factor_of("x", Contrast(Label("x"), failures, np.ones(52), ordinary), 52 / 200)
    assert [x.rate for x in factor.levels] == pytest.approx([0.02, 0.5])
    assert factor.levels[1].interval == pytest.approx(binomial_interval(0.5, 100))
    rare = factor_of("x", Contrast(Label("x"), failures, np.ones(52), ordinary), 1e-6)
    assert rare.levels[1].rate == pytest.approx(1e-6 * (50 / 52) / (50 / 148), rel=1e-3)
