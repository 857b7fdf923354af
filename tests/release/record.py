"""Writes ``surface.json`` and ``fixtures/release-0.1``, with the code of release 0.1.0.

    git worktree add --detach ../release 5347a87
    PYTHONPATH=../release:tests python tests/release/record.py

What it wrote is a promise to that release's users: never write it again with later code.
"""

import ast
import dataclasses
import inspect
import json
import re
import shutil
import tempfile
from contextlib import chdir, suppress
from importlib import import_module
from unittest import mock

import gymnasium as gym
import numpy as np
from release import cases, surface

import rsrl
from rsrl.studies.run import Run
from rsrl.studies.task import load_task

PACKAGES = ("rsrl", "rsrl.envs", "rsrl.risk", "rsrl.optimize", "rsrl.agents")
RUN_MEMBERS = ("evaluate", "folder", "open", "resume", "start", "summary")  # as the examples use
FOLDER = surface.FIXTURES / "release-0.1"


def write(path, sections):
    """JSON with a line for each entry of each section."""
    blocks = []
    for title, entries in sections.items():
        lines = ",\n".join(f"  {json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        blocks.append(f" {json.dumps(title)}: {{\n{lines}\n }}")
    path.write_text("{\n" + ",\n".join(blocks) + "\n}\n")


def public(names):
    return sorted({name for name in names if not name.startswith("_")})


def members(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("rsrl")]
    return public([*surface.fields(cls), *(name for base in own for name in vars(base))])


def python_surface(packages, examples, run_members):
    exported = {package: import_module(package).__all__ for package in packages}
    imported = {}
    for script in sorted(examples.glob("*.py")):
        for node in ast.walk(ast.parse(script.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("rsrl."):
                names = {*imported.get(node.module, ()), *(alias.name for alias in node.names)}
                imported[node.module] = sorted(names)
    calls, classes = {}, {}
    for path in (f"{m}:{name}" for m, names in (exported | imported).items() for name in names):
        thing = surface.resolve(path)
        if not path.startswith("rsrl:") and any(thing is getattr(rsrl, x) for x in rsrl.__all__):
            continue  # described once, under its name in rsrl
        if callable(thing) and thing is not rsrl.InputError:
            calls[path] = surface.arguments(thing)
        if inspect.isclass(thing) and thing is not rsrl.InputError:
            classes[path] = run_members if thing is Run else members(thing)
            for name in classes[path]:
                if inspect.isroutine(member := getattr(thing, name, None)):
                    calls[f"{path}.{name}"] = surface.arguments(member)
    return {"exported": exported, "imported": imported, "members": classes, "arguments": calls}


def whole_surface(python, instances, outputs, reader_settings):
    from rsrl.agents.settings import Settings
    from rsrl.optimize.settings import DescentSettings
    from rsrl.studies.task import Task, built_in_names

    def defaults(cls):
        known = (f for f in dataclasses.fields(cls) if f.default is not dataclasses.MISSING)
        return {field.name: field.default for field in known}

    commands = re.findall(r"^  (\w+)", surface.command("--help").partition("Commands:")[2], re.M)
    inherited = set(vars(gym.Wrapper(gym.make("Pendulum-v1"))))
    return python | {
        "attributes": {
            name: surface.fields(thing) or public(vars(thing).keys() - inherited)
            for name, thing in instances.items()
        }
        | {"read_series()[0]": [*surface.fields(instances["read_series()[0]"]), "warnings"]},
        "settings": {
            "agent": defaults(Settings),
            "optimizer": defaults(DescentSettings),
            "reader": defaults(reader_settings),
            "task": defaults(Task) | defaults(Settings),
        },
        "tasks": {name: load_task(name).values() for name in built_in_names()},
        "environments": {
            name: surface.arguments(surface.env_class(name))
            for name in gym.registry
            if name.startswith("rsrl/")
        },
        "flags": {"rsrl": surface.flags()} | {f"rsrl {x}": surface.flags(x) for x in commands},
        "keys": {name: surface.keys(data) for name, data in outputs.items()},
    }


def agents():
    """Each is stopped late enough to have a proposal, a tail and an average of iterates."""
    shared = {"rho": 0.1, "seed": 3, "directions": 4, "warmup": 0.1, "anneal": 0.1}
    own = {"pendulum": ({"policy": "gaussian"}, 3200), "glucose": ({"policy": "pid"}, 110_000)}
    expected = {}
    for name, (settings, steps) in own.items():
        env = cases.AGENTS[name]()
        agent = rsrl.CVaRSPSA(env, averaging=0.7, **shared, **settings)
        agent.learn(steps, lambda row, steps=steps: 2 * row.steps < steps)
        agent.save(FOLDER / f"{name}-half.npz")
        seen = np.array([env.reset(seed=seed)[0] for seed in range(3)], float)
        seen *= np.array([[1.0], [1.5], [2.0]])
        expected[name] = {
            "observations": seen.tolist(),
            "actions": agent.predict(seen)[0].tolist(),
            "drawn_actions": agent.predict(seen, deterministic=False)[0].tolist(),
            "named_parameters": agent.named_parameters,
            "later_parameters": cases.train_on(agent).parameters.tolist(),
            "later_steps": agent.num_timesteps,
        }
    return expected


def half_run():
    def stop(row):
        if row.iteration > 4:
            raise InterruptedError

    changes = {"iterations": 8, "episode_steps": 4, "max_episode_steps": 4, "eval_episodes": 20}
    run = Run.start(load_task("double-pendulum", changes), FOLDER / "run-half", workers=1)
    with mock.patch("rsrl.studies.run.SAVE_EVERY", 0), suppress(InterruptedError):
        run.train(stop)  # leaves the history a row ahead of the agent, as a crash does
    (run.folder / ".lock").unlink(missing_ok=True)
    whole = Run.start(run.task, "whole", workers=1)
    whole.train()
    return {
        "parameters": whole.agent.parameters.tolist(),
        "history": surface.read("whole/progress.csv"),
        "mean": whole.evaluate().mean,
    }


def trackers():
    expected, rng = {}, np.random.default_rng(0)
    for name, count in (("warming-up", 150), ("running", 2000)):
        tracker = rsrl.TailTracker(rho=0.25, tail="lower", method="averaged")
        tracker.update(rng.normal(3, 2, count).round(2))
        (FOLDER / f"tracker-{name}.json").write_text(tracker.to_json() + "\n")
        now = dataclasses.asdict(tracker.estimate())
        tracker.update(more := rng.normal(3, 2, 300).round(2))
        later = dataclasses.asdict(tracker.estimate())
        expected[name] = {"now": now, "more": more.tolist(), "later": later}
    return expected


def episodes():
    found = {}
    for name, (env, policy) in cases.AUDITS.items():
        found[name] = []
        for episode in rsrl.evaluate(policy, env, 0.1, 50, seed=0).worst[:3]:
            again = rsrl.replay(policy, env, episode)
            last = {"steps": again.steps, "last_observation": again.observations[-1].tolist()}
            found[name].append({"record": dataclasses.asdict(episode)} | last)
    return found


if __name__ == "__main__":
    from rsrl.studies.tables.format import Format

    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        python = python_surface(PACKAGES, surface.HERE / "examples", RUN_MEMBERS)
        whole = whole_surface(python, surface.instances(), surface.outputs(), Format)
        write(surface.RECORDED["5347a87"], whole)
        expected = {"agents": agents(), "run": half_run(), "trackers": trackers()}
        write(FOLDER / "expected.json", expected | {"episodes": episodes()})
