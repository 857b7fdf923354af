import pytest

from rsrl import InputError
from rsrl.backends.choice import fast_batch
from rsrl.studies.task import built_in_names, load_task, parse_value


@pytest.mark.parametrize("name", built_in_names())
def test_a_built_in_task_is_on_the_fast_path_and_survives_saving(name, tmp_path):
    task = load_task(name)
    assert fast_batch(task.make_env(), 1)
    (tmp_path / "saved.toml").write_text(task.to_toml())
    assert load_task(tmp_path / "saved.toml") == task


def test_changes_reach_the_agent_the_noise_and_the_environment():
    changes = {"lr": 0.5, "action_sigma": [0.7], "env_args.g": 1.0, "steps": 1e3}
    task = load_task("Pendulum-v1", changes)
    env = task.make_env()
    assert (task.settings.lr, env.sigma[0], env.unwrapped.g, task.steps) == (0.5, 0.7, 1, 1000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_opens_as_editors_save_it(encoding, tmp_path):
    (tmp_path / "é.toml").write_bytes('env = "Pendulum-v1"\r\nrho = 0.2\r\n'.encode(encoding))
    task = load_task(tmp_path / "é.toml")
    assert (task.name, task.settings.rho) == ("é", 0.2)


def test_typed_values_get_their_type():
    texts = ["3", ".5", "1e6", "False", "adult#001", "[1, 2]", "[oops", "", '"7"']
    assert list(map(parse_value, texts)) == [
        3,
        0.5,
        1e6,
        False,
        "adult#001",
        [1, 2],
        "[oops",
        "",
        "7",
    ]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "names no environment"),
        ("env = ", "not valid TOML"),
        ("env = 3", "env must be text, got 3"),
        ('env = "X"\nstpes = 1', "did you mean 'steps'"),
        ('env = "X"\nsteps = 1.5', "steps .* got 1.5"),
        ('env = "X"\nenv_args = 1', "table"),
        ('env = "X"\neval_rho = 2', "got 2"),
        ('env = "X"\nimportance_sampling = "no"', "true or false"),
    ],
)
def test_a_bad_file_is_named(text, message, tmp_path):
    (tmp_path / "task.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        load_task(tmp_path / "task.toml")


def test_each_disturbance_has_keys_that_survive_saving(tmp_path):
    changes = {"parameter_sigma.body_mass": 0.1, "push_sigma": 5, "push_body": "pole"}
    task = load_task("pendulum", changes | {"action_delay": [0, 2], "dropout_rate": 0.1})
    (tmp_path / "saved.toml").write_text(task.to_toml())
    assert load_task(tmp_path / "saved.toml") == task
    for name in ("ParameterNoise", "Push", "ActionDelay", "SensorDropout"):
        assert name in str(task.make_env())
    heavier = load_task(tmp_path / "saved.toml", {"parameter_sigma.body_mass": 0.2})
    assert task.difference(heavier) == "parameter_sigma.body_mass=0.1, not 0.2"
    with pytest.raises(InputError, match="push_rate cannot apply without push_sigma"):
        load_task("pendulum", {"push_rate": 0.1})


def test_an_environment_s_own_seconds_are_not_taken_for_the_budget(tmp_path):
    (path := tmp_path / "t.toml").write_text('env = "CartPole-v1"\n[env_args]\nseconds = 1')
    task = load_task(path, {"seconds": 5})
    assert (task.seconds, task.env_args) == (None, {"seconds": 5})
