"""All that release 0.1.0 offered is still offered. Additions pass."""

from contextlib import chdir
from importlib import import_module

import gymnasium as gym
import numpy as np
import pytest
from release import surface

import rsrl
from rsrl.studies.task import load_task

RELEASE = surface.read(surface.RECORDED)
SETTINGS = RELEASE["settings"]


def each(section):
    return pytest.mark.parametrize(("name", "then"), RELEASE[section].items(), ids=RELEASE[section])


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
        return surface.instances()


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("outputs")):
        return surface.outputs()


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
    assert methods == [x for x in then if f"{name}.{x}" in RELEASE["arguments"]]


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


@pytest.mark.parametrize("given", [{}, SETTINGS["agent"]], ids=["by default", "by keyword"])
def test_the_agent_keeps_its_settings(given, tmp_path):
    rsrl.CVaRSPSA(gym.make("Pendulum-v1"), **given).save(tmp_path / "agent.npz")
    saved = surface.read(tmp_path / "agent.npz")["header"]["settings"]
    assert saved.items() >= SETTINGS["agent"].items()


def test_the_optimisers_keep_their_settings():
    def loss(x, z):
        return x[:, 0] * z[:, 0] + (1 - x[:, 0]) * z[:, 1]

    def ends(**settings):
        optimizer = rsrl.CVaROptimizer([0.0], dim=2, seed=0, iterations=10, **settings)
        for _ in range(10):
            optimizer.tell(loss(*optimizer.ask()[:2]))
        least = rsrl.minimize_cvar(loss, [0.0], dim=2, seed=0, budget=10_000, **settings)
        return np.append(optimizer.x, least.x)

    by_default = ends()
    np.testing.assert_array_equal(ends(**SETTINGS["optimizer"]), by_default)
    assert (ends(lr=0.01) != by_default).all()


def test_the_readers_keep_their_settings(tmp_path):
    surface.write_prices(path := tmp_path / "prices.csv")
    assert [series.name for series in rsrl.read_series(path, **SETTINGS["reader"])] == ["A", "B"]
    assert rsrl.read_market([path], **SETTINGS["reader"]).names == ["A", "B"]


def test_a_task_keeps_its_keys_and_their_defaults():
    defaults = {key: value for key, value in SETTINGS["task"].items() if value is not None}
    assert load_task("Pendulum-v1").values().items() >= defaults.items()
    optional = dict.fromkeys(SETTINGS["task"].keys() - defaults.keys(), 1)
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
    assert set(then) <= set(surface.keys(outputs[name]))


def test_the_version_is_printed():
    assert surface.command("--version").split() == ["rsrl", rsrl.__version__]
