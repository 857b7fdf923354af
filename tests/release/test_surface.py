"""All that a release offered is still offered. Additions pass."""

from contextlib import chdir
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
from release import surface
from release.checks import current

import rsrl
from rsrl.studies.task import load_task

RELEASES = {commit: surface.read(path) for commit, path in surface.RECORDED.items()}
SIGNED = {name for release in RELEASES.values() for name in release["arguments"]}
# Values for the keys of a task that have no default, where 1 will not do.
OPTIONAL = {
    "base": "policies:steer",
    "dropout_mode": "zero",
    "push_body": "torso",
}


def each(section):
    """Every release's entries. One that a later release repeats is tested once."""
    entries = {}
    for commit, release in RELEASES.items():
        for entry in release[section].items():
            if entry not in entries.values():
                entries[f"{commit} {entry[0]}"] = entry
    return pytest.mark.parametrize(("name", "then"), entries.values(), ids=entries)


def each_release_s(group):
    defaults = [release["settings"][group] for release in RELEASES.values()]
    return pytest.mark.parametrize("then", defaults, ids=RELEASES)


def check_arguments(then, now):
    """Every call that bound then binds now, to the same names and with the same defaults."""
    by_name = {argument[0]: argument for argument in now}
    for place, (name, kind, *default) in enumerate(then):
        if kind.startswith("var_"):
            assert kind in [argument[1] for argument in now]
            continue
        assert name in by_name
        assert by_name[name][1] == kind
        assert not default or by_name[name][2:] == default, name
        assert kind == "keyword_only" or now[place][0] == name
    required = {name for name, kind, *default in now if not (default or kind.startswith("var_"))}
    assert required <= {argument[0] for argument in then}


@pytest.fixture(scope="module")
def instances(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("instances")):
        return surface.instances() | surface.later_instances()


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("outputs")):
        return surface.outputs() | surface.later_outputs()


@each("exported")
def test_a_package_exports_its_names(name, then):
    package = import_module(name)
    assert set(then) <= set(package.__all__)
    for export in then:
        found = getattr(package, export)
        assert export not in rsrl.__all__ or found is getattr(rsrl, export)


@each("imported")
def test_a_module_keeps_what_the_examples_import(name, then):
    assert [x for x in then if not hasattr(import_module(name), x)] == []


def test_bad_input_is_a_value_error():
    assert issubclass(rsrl.InputError, ValueError)


@each("members")
def test_a_class_keeps_its_members(name, then):
    cls = surface.resolve(name)
    assert set(then) <= {*dir(cls), *surface.fields(cls)}
    methods = [x for x in then if callable(getattr(cls, x, None))]
    assert methods == [x for x in then if f"{name}.{x}" in SIGNED]


@each("attributes")
def test_an_object_keeps_its_attributes(name, then, instances):
    thing = instances[name]
    assert [x for x in then if not hasattr(thing, x)] == []
    if isinstance(thing, tuple):  # users unpack it
        assert surface.fields(thing) == then


@each("arguments")
def test_a_callable_keeps_its_arguments(name, then):
    check_arguments(then, surface.arguments(surface.resolve(name)))


@each("environments")
def test_an_environment_keeps_its_id_and_keywords(name, then):
    check_arguments(then, surface.arguments(surface.env_class(name)))


@each_release_s("agent")
@pytest.mark.parametrize("by", ["default", "keyword"])
def test_the_agent_keeps_its_settings(by, then, tmp_path):
    given = then if by == "keyword" else {}
    rsrl.CVaRSPSA(gym.make("Pendulum-v1"), **given).save(tmp_path / "agent.npz")
    saved = surface.read(tmp_path / "agent.npz")["header"]["settings"]
    assert saved.items() >= then.items()


@each_release_s("optimizer")
def test_the_optimisers_keep_their_settings(then):
    def loss(x, z):
        return x[:, 0] * z[:, 0] + (1 - x[:, 0]) * z[:, 1]

    def ends(**settings):
        optimizer = rsrl.CVaROptimizer([0.0], dim=2, seed=0, iterations=10, **settings)
        for _ in range(10):
            optimizer.tell(loss(*optimizer.ask()[:2]))
        least = rsrl.minimize_cvar(loss, [0.0], dim=2, seed=0, budget=10_000, **settings)
        return np.append(optimizer.x, least.x)

    by_default = ends()
    np.testing.assert_array_equal(ends(**then), by_default)
    assert (ends(lr=0.01) != by_default).all()


@each_release_s("reader")
def test_the_readers_keep_their_settings(then, tmp_path):
    surface.write_prices(path := tmp_path / "prices.csv")
    assert [series.name for series in rsrl.read_series(path, **then)] == ["A", "B"]
    assert rsrl.read_market([path], **then).names == ["A", "B"]


@each_release_s("task")
def test_a_task_keeps_its_keys_and_their_defaults(then):
    defaults = {key: value for key, value in then.items() if value is not None}
    assert load_task("Pendulum-v1").values().items() >= defaults.items()
    optional = {key: OPTIONAL.get(key, 1) for key in then.keys() - defaults.keys()}
    for changes in (defaults, optional):
        assert load_task("Pendulum-v1", changes).values().items() >= changes.items()


@each("tasks")
def test_a_built_in_task_keeps_its_name_and_keys(name, then, outputs):
    """Its values may be tuned again."""
    listed = {task["name"]: task for task in outputs["rsrl tasks"]["tasks"]}
    assert listed[name]["env"] == load_task(name).env == then["env"]
    assert set(surface.keys(then)) <= set(surface.keys(listed[name]))


@each("flags")
def test_a_command_keeps_its_flags(name, then):
    assert set(then) <= set(surface.flags(*name.split()[1:]))


@each("keys")
def test_an_output_keeps_its_keys(name, then, outputs):
    assert set(current(then)) <= set(surface.keys(outputs[name]))


def test_the_version_is_printed():
    assert surface.command("--version").split() == ["rsrl", rsrl.__version__]
