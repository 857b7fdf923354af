"""Take RL Baselines3 Zoo's PPO agents through rsrl's commands: audit, harden, retest and export.

    python benchmarks/hardening.py ZOO [hopper] [lander] [walker] [--python PYTHON]

ZOO is a clone of DLR-RM/rl-trained-agents. PYTHON runs the exported files, and needs ONNX Runtime
and Gymnasium, but not rsrl. It prints the figures of docs/results/hardening.md and
docs/results/deploying.md, and resumes from runs/hardening.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import onnx
from memo import remembered


class Problem(NamedTuple):
    env: str
    agent: str
    steps: int  # of each residual
    audited: int  # episodes
    counted: int
    gains: tuple[float, ...] = (0.0,)  # `action_gain` in training, and any other to test at
    rhos: tuple[float, ...] = (0.01,)


FOLDER, SEED = Path("runs/hardening"), 400
RUNNER = Path(__file__).parents[1] / "examples/run_exported.py"
PROBLEMS = {
    "hopper": Problem("Hopper-v5", "Hopper-v3_1", 10_000_000, 2000, 300, gains=(0.1, 0.3)),
    "lander": Problem(
        "LunarLanderContinuous-v3",
        "LunarLanderContinuous-v2_1",
        1_500_000,
        2000,
        2000,
        rhos=(0.01, 1),
    ),
    "walker": Problem("BipedalWalker-v3", "BipedalWalker-v3_1", 1_500_000, 100, 150),
}
NUDGES = 1e-4, 1e-3, 1e-2  # of each weight


def rsrl(*words: object) -> dict[str, Any]:
    def command(words: list[str]) -> dict[str, Any]:
        done = subprocess.run([sys.executable, "-m", "rsrl", *words], stdout=subprocess.PIPE)
        assert done.returncode in (0, 3), words
        return json.loads(done.stdout)

    options = [] if words[0] == "export" else ["--workers=1"]
    return remembered(FOLDER / "rows", command, words=[*map(str, words), *options, "--json"])


def counted(python: str, file: str, name: str, gain: float) -> str:
    problem = PROBLEMS[name]
    options = [f"--action-gain={gain}", f"--episodes={problem.counted}"]
    options += [] if name == "hopper" else ["--crash-reward=-100"]
    return subprocess.check_output([python, RUNNER, file, problem.env, *options], text=True).strip()


def nudged(file: Path, size: float) -> Path:
    """The same network, with each weight changed at random by this share of itself."""
    model, rng = onnx.load(file), np.random.default_rng(SEED)
    for tensor in (x for x in model.graph.initializer if len(x.dims) == 2):
        weights = onnx.numpy_helper.to_array(tensor) * (1 + size * rng.standard_normal(tensor.dims))
        tensor.CopyFrom(onnx.numpy_helper.from_array(weights.astype(np.float32), tensor.name))
    onnx.save(model, path := file.with_stem(f"nudged-{size:g}"))
    return path


def study(zoo: str, name: str, python: str) -> None:
    problem, home = PROBLEMS[name], FOLDER / name
    base, task = Path(zoo, "ppo", problem.agent), [f"--set=action_gain={problem.gains[0]}"]
    episodes = f"--set=eval_episodes={problem.audited}"
    audit = rsrl("audit", base, "--env", problem.env, *task, episodes, "--out", home / "audit")
    report(f"{name}, the base", audit)

    def trained(label: str, *more: str) -> Path:
        more = *more, "--set=eval_rho=0.01", f"--set=eval_episodes={problem.audited // 10}"
        rsrl(
            "train",
            problem.env,
            "--base",
            base,
            *task,
            "--seed",
            SEED,
            *more,
            "--out",
            home / label,
            "--resume",
        )
        rsrl("export", home / label, "--out", home / f"{label}.onnx")
        return home / label

    def count(run: Path, gain: float) -> None:
        line = remembered(
            FOLDER / "rows", counted, python=python, file=f"{run}.onnx", name=name, gain=gain
        )
        print(f"  exported: {line}", flush=True)

    count(trained("base", "--set=steps=0"), problem.gains[0])
    runs = [
        trained(f"rho-{x:g}", f"--rho={x}", f"--set=steps={problem.steps}") for x in problem.rhos
    ]
    for run in runs:
        for gain in problem.gains:
            options = episodes, f"--set=action_gain={gain}", "--set=eval_importance_sampling=false"
            report(f"{name}, {run.name}, gain {gain}", rsrl("audit", run, *options, "--seed", SEED))
            count(run, gain)
    for policy in [*(nudged(home / "base.onnx", size) for size in NUDGES), runs[0]]:
        found = rsrl("audit", policy, "--cases", home / "audit")
        shares = (
            f"{found[key] / audit[key]:.1%} of the audit's {key}" for key in ("steps", "seconds")
        )
        print(f"{name}, {policy.name} in the cases, in {' and '.join(shares)}:", found["warnings"])
        for x in found["cases"]:
            print(
                "  {sources}: {old_failure_rate:.0%} to {failure_rate:.0%}, {verdict}".format(**x),
                flush=True,
            )


def report(label: str, audit: dict[str, Any]) -> None:
    low, high = audit["failure_interval"]
    rate = f"{audit['failure_rate']:.2%} ({low:.2%} to {high:.2%})"
    print(f"{label}: {rate} fail, and the mean return is {audit['mean']:.1f}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("zoo")
    parser.add_argument("names", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--python", default=sys.executable)
    options = parser.parse_args()
    for name in options.names:
        study(options.zoo, name, options.python)
