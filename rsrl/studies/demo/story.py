"""The demo's four steps, and what it says of each."""

import shutil
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from rsrl.agents import Evaluation, evaluate
from rsrl.core.checks import InputError
from rsrl.core.wording import number, percent
from rsrl.policies.loading import Loaded
from rsrl.studies import folder as folders
from rsrl.studies.exports import export_run
from rsrl.studies.hardening import keep_no_worse
from rsrl.studies.run import Run, base_of
from rsrl.studies.sources import Trust
from rsrl.studies.task import Task, load_task
from rsrl.studies.verdict import rates

POLICY, TASK, RUN, EXPORT = "ppo.onnx", "task.toml", "hardened", "hardened.onnx"
SETTING = (
    "A small PPO policy balances a pole, and never drops it in the simulator that it trained in. "
    "Here its motor is sometimes one step late, and its strength differs between episodes."
)


class Story(NamedTuple):
    """The audits of the policy before and after, and where the files are."""

    folder: Path
    task: Task
    policy: Loaded
    before: Evaluation
    after: Evaluation
    steps: int
    warnings: list[str]


def tell(out: Path | None, seed: int, say: Callable[[str], object]) -> Story:
    """Run the demo in an empty folder, and ``say`` each step as it is done."""
    changes = {"seed": seed, "eval_seed": seed}
    load_task(Path(__file__).with_name(TASK), changes).make_env().close()  # before any file is made
    folder = out or folders.free_folder(Path("runs/demo"))
    with folders.usable(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            raise InputError(f"{folder} is not empty; choose a new or empty folder for --out")
        for name in (POLICY, TASK):  # so that the user can go on with them
            shutil.copyfile(Path(__file__).with_name(name), folder / name)
    task = load_task(folder / TASK, changes)
    run = Run.start(task, folder / RUN)
    policy = base_of(run)
    assert policy

    say(f"{SETTING}\n\n1. Audit it")
    budget = task.settings.rho, task.eval_episodes, task.eval_seed
    before = evaluate(policy.policy, task.make_env, *budget, importance_sampling=False)
    say(f"{how_often(before)}\n\n2. See why it fails")
    for cause in before.causes:
        say(cause.sentence)

    say("\n3. Harden it, and audit it again")
    run.train()
    keep_no_worse(run)
    run.save(after := run.evaluate())
    say(f"{hardening(run.agent.num_timesteps)} {how_often(after)} {gain(before, after)}")

    say("\n4. Export it")
    export_run(run.folder, folder / EXPORT, Trust())
    say(exported(folder))
    warnings = [*before.warnings, *run.summary(after)["warnings"]]
    return Story(folder, task, policy, before, after, run.agent.num_timesteps, warnings)


def how_often(result: Evaluation) -> str:
    if not result.failure_rate:
        top = percent(result.failure_interval[1])
        return f"It failed in none of {result.calls:,} new episodes, so its rate is under {top}."
    return (
        f"It fails in {percent(result.failure_rate)} of episodes (95% interval "
        f"{rates(result.failure_interval)}), and its mean return is {number(result.mean)}."
    )


def hardening(steps: int) -> str:
    return f"rsrl kept the policy frozen, and learnt a small correction to it in {steps:,} steps."


def gain(before: Evaluation, after: Evaluation) -> str:
    """From the least favourable ends of both intervals."""
    least = before.failure_interval[0] / after.failure_interval[1]
    if least < 2:
        return "So it is not shown to fail much less often."
    return f"Even by the most cautious figures, it now fails {least:,.0f} times less often."


def exported(folder: Path) -> str:
    return f"{folder / EXPORT} holds the policy with its correction, and runs without rsrl."
