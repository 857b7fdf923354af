"""Describes what the installed rsrl offers, as plain data, through promised import paths only."""

import csv
import dataclasses
import inspect
import io
import json
import re
import sys
import tomllib
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import rsrl
from rsrl.cli import main

HERE = Path(__file__).parent
FIXTURES = HERE.parent / "fixtures"
RECORDED = {"5347a87": HERE / "surface.json", "714b23e": HERE / "surface-714b23e.json"}


def resolve(path):
    """The object at ``module:name.member``."""
    module, _, names = path.partition(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    return found


def arguments(function):
    """A ``[name, kind]`` for each argument, and then its default's repr if it has one."""
    return [
        [p.name, p.kind.name.lower(), *([] if p.default is p.empty else [repr(p.default)])]
        for p in inspect.signature(function).parameters.values()
    ]


def fields(thing):
    if dataclasses.is_dataclass(thing):
        return [field.name for field in dataclasses.fields(thing)]
    return list(getattr(thing, "_fields", ()))


def env_class(env_id):
    """The class whose constructor names the keywords of a registered environment."""
    entry = gym.spec(env_id).entry_point
    made = resolve(entry) if isinstance(entry, str) else entry
    return next(base for base in made.__mro__ if arguments(base)[0][1] != "var_positional")


def write_prices(path):
    steps = 0.01 * np.random.default_rng(0).standard_t(4, (400, 2))
    days = np.datetime64("2020-01-01") + np.arange(len(steps))
    rows = zip(days, 100 * np.exp(steps.cumsum(axis=0)), strict=True)
    Path(path).write_text("Date,A,B\n" + "".join(f"{d},{a:.4f},{b:.4f}\n" for d, (a, b) in rows))


def instances():
    """Objects whose attributes no exported class declares. Writes in the current folder."""
    write_prices("prices.csv")
    env = gym.make("Pendulum-v1", max_episode_steps=2)
    noisy = rsrl.envs.ActionNoise(env, sigma=0.1, gain=0.5)

    def push(observation):
        return np.ones(1)

    patient = gym.make("rsrl/Glucose-v0")
    result = rsrl.evaluate(rsrl.CVaRSPSA(patient, policy="pid", seed=0), patient, 0.1, 1000, 0)
    return {
        "ActionNoise()": noisy,
        "ObservationNoise()": rsrl.envs.ObservationNoise(env, 0.1, 0.1),
        "OnlineFit()": rsrl.OnlineFit("normal"),
        "PolicyAdapter()": rsrl.PolicyAdapter(push),
        "TailTracker()": rsrl.TailTracker(),
        "CVaROptimizer().ask()": rsrl.CVaROptimizer([0.0], dim=1).ask(),
        "compare().mean": rsrl.compare(push, push, env, 0.5, 20, 0).mean,
        "evaluate().drivers[0]": result.drivers[0],
        "evaluate().sample": result.sample,
        "read_market()": rsrl.read_market(["prices.csv"]),
        "read_series()[0]": rsrl.read_series("prices.csv")[0],
    }


def later_instances():
    """Those that release 714b23e added."""
    env = gym.make("InvertedPendulum-v5", max_episode_steps=2)
    batch = gym.make("rsrl/Glucose-v0").unwrapped.make_batch(1)
    batch.reset(np.zeros((1, sum(batch.scenario.values()))), np.zeros(1, int))
    result = rsrl.evaluate(lambda observation: np.ones(1), env, 0.5, 20, 0, workers=1)
    return {
        "ActionDelay()": rsrl.envs.ActionDelay(env, 1),
        "ParameterNoise()": rsrl.envs.ParameterNoise(env, {"body_mass": 0.1}),
        "Push()": rsrl.envs.Push(env, 1.0),
        "SensorDropout()": rsrl.envs.SensorDropout(env),
        "evaluate().explanation": result.explanation,
        "load_task()": rsrl.load_task("pendulum"),
        "make_batch()": batch,
        "make_batch().conditions": batch.conditions,
    }


def command(*words):
    """Runs a command in this process, and gives what it printed."""
    with mock.patch.object(sys, "argv", ["rsrl", *words]), redirect_stdout(io.StringIO()) as out:
        try:
            main()
        except SystemExit as stop:
            if stop.code:
                raise AssertionError(f"rsrl {' '.join(words)} exited with {stop.code}") from None
    return out.getvalue()


def flags(*words):
    """From a command's help: each flag, with " VALUE" if it takes one, and any default."""
    options = command(*words, "--help").partition("\nOptions:")[2].partition("\nCommands:")[0]
    found = []
    for entry in re.split(r"\n  (?=-)", options)[1:]:
        flag, value = re.match(r"(?:-\w, )?(--[\w-]+)( [^\s/])?", entry).groups()
        default = re.search(r"\[default: ([^];]+)", " ".join(entry.split()))
        found.append(flag + " VALUE" * bool(value) + (f" = {default[1]}" if default else ""))
    return found


def leaves(data, path=""):
    """The values in nested data, by dotted key. The items of a list share the key ``[]``."""
    if isinstance(data, dict) and data:
        return [x for key, value in data.items() for x in leaves(value, f"{path}.{key}")]
    if isinstance(data, list) and data and all(isinstance(item, dict) for item in data):
        return [x for item in data for x in leaves(item, f"{path}[]")]
    return [(path.removeprefix("."), data)]


def keys(data):
    """Every dotted key in nested data, those of its tables included."""
    paths = [path.split(".") for path, _ in leaves(data)]
    return sorted({".".join(parts[: n + 1]) for parts in paths for n in range(len(parts))})


def read(path):
    """A file of rsrl's as nested data. A table gives its columns."""
    path = Path(path)
    if path.suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            arrays = {name: array.tolist() for name, array in archive.items()}
        return arrays | {"header": json.loads(arrays["header"])}
    text = path.read_text("utf-8")
    if path.suffix == ".csv":
        return {name: cells for name, *cells in zip(*csv.reader(text.splitlines()), strict=True)}
    return tomllib.loads(text) if path.suffix == ".toml" else json.loads(text)


def outputs():
    """What each command prints and each file holds. Writes in the current folder."""
    write_prices("prices.csv")
    small = "--set steps=1 --set eval_episodes=20 --set max_episode_steps=5 --workers 1"
    lines = {
        "tasks": "tasks",
        "train": f"train glucose --out run --set directions=2 {small}",
        "evaluate": "evaluate run --workers 1",
        "sweep": f"sweep Pendulum-v1 --out sweep --grid lr=0.1 --seeds 1 {small}",
        "risk": "risk prices.csv --column A --rho 0.05",
        "portfolio": "portfolio prices.csv --refit 200",
    }
    found = {f"rsrl {k}": json.loads(command(*v.split(), "--json")) for k, v in lines.items()}
    names = "run/run.json run/agent.npz run/task.toml run/progress.csv"
    names += " sweep/sweep.json sweep/origin.toml sweep/results.csv"
    found |= {name: read(name) for name in names.split()}
    found["sweep/runs/*/row.json"] = read(*Path("sweep").glob("runs/*/row.json"))
    agent = rsrl.CVaRSPSA("Pendulum-v1", base_policy=lambda observation: np.zeros(1), seed=0)
    agent.save("residual.npz")
    found["residual.npz"] = read("residual.npz")
    found["TailTracker.to_json"] = json.loads(rsrl.TailTracker().to_json())
    return found


def later_outputs():
    """Those that release 714b23e added. Call it after `outputs`, whose run it audits."""
    small = "--set steps=1 --set directions=2 --set eval_episodes=20 --set max_episode_steps=5"
    base = "release.cases_714b23e:steer"
    lines = {
        "audit": "audit run --against run --max-failure-rate 0.99 --episodes 20 --out audit",
        "train --base": f"train Pendulum-v1 --base {base} --out hardened {small}",
    }
    found = {
        f"rsrl {name}": json.loads(command(*line.split(), "--workers", "1", "--json"))
        for name, line in lines.items()
    }
    names = "audit/audit.json hardened/run.json hardened/agent.npz hardened/task.toml"
    return found | {name: read(name) for name in names.split()}


def replayed_steps(folder, number):
    """The columns that ``rsrl replay`` gives for a kept episode. Writes in the current folder."""
    command("replay", str(folder), "--episode", str(number), "--allow-import", "--out", "steps.csv")
    return {name: [float(x) for x in cells if x] for name, cells in read("steps.csv").items()}
