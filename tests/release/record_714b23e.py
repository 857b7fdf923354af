"""Writes ``surface-714b23e.json`` and ``fixtures/release-714b23e``, with that release's code.

    git worktree add --detach ../release 714b23e
    PYTHONPATH=../release:tests python tests/release/record_714b23e.py ../release

What it wrote is a promise to that release's users: never write it again with later code.
"""

import dataclasses
import shutil
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from release import cases, record, surface
from release import cases_714b23e as later

import rsrl
from rsrl.tables.format import Format

PACKAGES = (*record.PACKAGES, *(f"rsrl.reports.{x}" for x in ("comparison", "estimators", "page")))
FOLDER = surface.FIXTURES / "release-714b23e"
BATCH_MEMBERS = ("bg", "conditions", "insulin", "margin", "metrics")  # the documented ones
MODULE = later.MODULE


def whole_surface(release):
    whole = record.whole_surface(
        record.python_surface(PACKAGES, release / "examples", record.members(rsrl.Run)),
        surface.instances() | surface.later_instances(),
        surface.outputs() | surface.later_outputs(),
        Format,
    )
    whole["attributes"]["make_batch()"] = BATCH_MEMBERS
    whole["arguments"]["rsrl:Run"] = [x for x in whole["arguments"]["rsrl:Run"] if x[0] != "_base"]
    return whole


def agents():
    """Each is stopped half way, after its warm-up."""
    shared = {"rho": 0.1, "seed": 3, "directions": 4, "warmup": 0.1, "anneal": 0.1, "workers": 1}
    own = {
        "courier": ({"policy": "gaussian"}, 6000),
        "cart": ({"policy": "mlp", "max_failure_rate": 0.05}, 10_000),
    }
    expected = {}
    for name, (settings, steps) in own.items():
        env = later.AGENTS[name]()
        agent = rsrl.CVaRSPSA(env, averaging=0.7, **shared, **settings)
        agent.learn(steps, lambda row, steps=steps: 2 * row.steps < steps)
        agent.save(FOLDER / f"{name}-half.npz")
        seen = np.array([env.reset(seed=seed)[0] for seed in range(3)], float)
        expected[name] = {
            "observations": seen.tolist(),
            "actions": agent.predict(seen)[0].tolist(),
            "drawn_actions": agent.predict(seen, deterministic=False)[0].tolist(),
            "named_parameters": agent.named_parameters,
            "later_parameters": cases.train_on(agent).parameters.tolist(),
            "later_steps": agent.num_timesteps,
        }
    return expected


def folders():
    """Each names its policy as a module, since a file's whole path would be written down."""
    cart = "--set max_episode_steps=20 --set action_sigma=0.2 --set action_gain=0.1"
    small = "--set iterations=4 --set directions=2 --set eval_episodes=1000"
    lane = "--set env_args.lane=0.6"
    lines = {
        "audit": f"audit {MODULE}:steer --env {later.COURIER} {lane} --episodes 2000",
        "audit-batched": f"audit {MODULE}:balance --env InvertedPendulum-v5 {cart} --episodes 2000",
        "hardened": f"train {later.COURIER} {lane} --base {MODULE}:steer {small}",
    }
    expected = {}
    for name, line in lines.items():
        surface.command(*line.split(), "--out", name, "--workers", "1")
        shutil.copytree(name, FOLDER / name, ignore=shutil.ignore_patterns("report.html", ".lock"))
        expected[name] = [surface.replayed_steps(name, number) for number in (1, 5)]
    return expected


def hardened():
    run = rsrl.Run.open(FOLDER / "hardened", 1, allow_import=True)
    seen = np.array([[0.2, 0.0], [-0.4, 0.03], [0.05, -0.04]])
    return {"observations": seen.tolist(), "actions": run.agent.predict(seen)[0].tolist()}


def kind(episode):
    if episode.steering:
        return "split" if "branches" in episode.steering else "steered"
    return "plain" if episode.seed < 2**48 else "taped"


def episodes():
    """From audits of three sorts, the first and the last record of each kind."""
    found = {}
    for name, (env, policy) in later.AUDITS.items():
        audits = [{"episodes": 50, "importance_sampling": False}, {"episodes": 4000}]
        if "courier" in name or "repeating" in name or "cart" in name:
            audits += [{"episodes": 4000, "splitting": x} for x in (False, True)]
        kinds = {}
        for options in audits:
            result = rsrl.evaluate(policy, env, 0.01, seed=0, workers=1, **options)
            assert (result.backend == "gymnasium") != name.startswith("batched")
            for episode in (*result.failures, *result.worst):
                if episode not in kinds.setdefault(kind(episode), []):
                    kinds[kind(episode)].append(episode)
        for label, records in kinds.items():
            for rank, episode in enumerate(records[:1] + records[1:][-1:]):
                again = rsrl.replay(policy, env, episode)
                assert np.isclose(again.episode_return, episode.episode_return, 1e-12)
                found[f"{name} {label} {rank}"] = {
                    "record": dataclasses.asdict(episode),
                    "steps": again.steps,
                    "last_observation": again.observations[-1].tolist(),
                }
    return found


if __name__ == "__main__":
    release = Path(sys.argv[1]).resolve()
    assert Path(rsrl.__file__).resolve().is_relative_to(release), rsrl.__file__
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir()
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        record.write(surface.RECORDED["714b23e"], whole_surface(release))
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        expected = {"agents": agents(), "folders": folders(), "hardened": hardened()}
        record.write(FOLDER / "expected.json", expected | {"episodes": episodes()})
