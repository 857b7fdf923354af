"""A task's figures and a run's in words, the same in the terminal and on the page."""

import json

from rsrl.agents import CVaRSPSA, Evaluation
from rsrl.agents.agent import design_of
from rsrl.core.wording import number, percent
from rsrl.studies.glucose import FAST, NOTICE, REAL, TARGETS, has_risk_index, risk_indices
from rsrl.studies.run import Run
from rsrl.studies.task import TRAINING_KEYS, Task, flat
from rsrl.studies.verdict import Row, figure_rows, metric_rows, sampling_in_words

RISK_INDEX = (
    "The risk index (Kovatchev's) scores glucose: 0 at 112.5 mg/dL, about 8 at 70 and at 180, and "
    "100 at 20 and at 600. Lower is better. Here it is averaged over an episode, whose return is "
    "minus its sum over the five-minute steps."
)


def task_rows(task: Task, result: Evaluation) -> list[Row]:
    """Each figure's name, its value, and its 95% interval where it has one."""
    rows = figure_rows(result)
    if task.env not in (FAST, REAL):
        return rows + metric_rows(result)
    names = ["Risk index, mean", f"Risk index, worst {percent(result.rho)} of episodes"]
    indices = list(risk_indices(task, result).values())[: 1 + (result.rho < 1)]
    rows += [(name, number(value), "") for name, value in zip(names, indices, strict=False)]
    times = [(key, target) for key, target in TARGETS.items() if key in result.metrics][:3]
    return rows + [(target.label, percent(result.metrics[key]), "") for key, target in times]


def result_rows(run: Run, result: Evaluation) -> list[Row]:
    return task_rows(run.task, result)


def parameter_rows(run: Run) -> list[tuple[str, str]]:
    """A controller's settings under a header; nothing for a policy whose numbers mean little."""
    rows = [(name, number(value)) for name, value in run.agent.named_parameters.items()]
    return [("Controller setting", "value"), *rows] if rows else []


def environment_rows(task: Task) -> list[tuple[str, str]]:
    """The environment with whatever the task changes in it, and the test's seed."""
    plain = flat(Task(task.env, task.name, task.description))
    changed = [
        f"{key}={json.dumps(value, default=str, ensure_ascii=False)}"
        for key, value in flat(task).items()
        if key not in TRAINING_KEYS and not key.startswith("eval_") and value != plain.get(key)
    ]
    return [("Environment", ", ".join([task.env, *changed])), ("Seed", str(task.eval_seed))]


def notices(task: Task) -> list[str]:
    return [NOTICE] if task.env in (FAST, REAL) else []


def glossary(task: Task) -> list[str]:
    return [RISK_INDEX] if has_risk_index(task) else []


def trained_on(agent: CVaRSPSA) -> str:
    """What its training reached, and what was asked where that differs."""
    settings, reached = design_of(agent)[0], float(f"{agent.trained_rho:.2g}")
    scale = round(agent.noise_scale, 1)
    raised = f" at {scale:g} times the noise" * (scale > 1)
    if limit := settings.max_failure_rate:
        return f"the mean{raised}, under a limit of {percent(limit)} on failures"
    words = ("the mean" if reached == 1 else f"the worst {percent(reached)}") + raised
    differs = reached != float(f"{settings.rho:.2g}")
    return words + f" (the aim was the worst {percent(settings.rho)})" * differs


def training(run: Run) -> str:
    """How the agent was trained."""
    agent, how = run.agent, ""
    if not agent.num_timesteps:
        return "Not trained."
    if agent.trained_rho < 1:
        how = f", with {sampling_in_words(agent.sampling)} sampling"
    effort = f"{agent.num_timesteps:,} steps in {run.seconds:.0f} s"
    return f"Trained on {trained_on(agent)}{how}: {effort}."
