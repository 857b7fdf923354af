"""A run's figures in words, the same in the terminal and on the page."""

from rsrl.agents import Evaluation
from rsrl.core.wording import number, percent
from rsrl.studies.glucose import FAST, NOTICE, REAL, TARGETS, risk_indices
from rsrl.studies.run import Run


def result_rows(run: Run, result: Evaluation) -> list[tuple[str, str, str]]:
    """Each figure's name, its value, and its 95% interval where it has one."""
    rows = [("Mean return", number(result.mean), " to ".join(map(number, result.mean_interval)))]
    if result.rho < 1:
        worst, interval = percent(result.rho), " to ".join(map(number, result.cvar_interval))
        rows += [
            (f"VaR: the worst {worst} lie below", number(result.value_at_risk), ""),
            (f"CVaR: the worst {worst} average", number(result.cvar), interval),
        ]
    interval = " to ".join(map(percent, result.failure_interval))
    rows.append(("Failure rate", percent(result.failure_rate), interval))
    if run.task.env not in (FAST, REAL):
        return rows + [(name, number(value), "") for name, value in result.metrics.items()]
    names = ["Risk index, mean", f"Risk index, worst {percent(result.rho)} of episodes"]
    indices = list(risk_indices(run.task, result).values())[: 1 + (result.rho < 1)]
    rows += [(name, number(value), "") for name, value in zip(names, indices, strict=False)]
    times = list(TARGETS.items())[:3]
    return rows + [(target.label, percent(result.metrics[key]), "") for key, target in times]


def parameter_rows(run: Run) -> list[tuple[str, str]]:
    """A controller's settings under a header; nothing for a policy whose numbers mean little."""
    rows = [(name, number(value)) for name, value in run.agent.named_parameters.items()]
    return [("Controller setting", "value"), *rows] if rows else []


def notices(run: Run) -> list[str]:
    return [NOTICE] if run.task.env in (FAST, REAL) else []


def method(run: Run, result: Evaluation) -> str:
    """How the agent was trained and tested."""
    rho, steps = run.task.settings.rho, run.agent.num_timesteps
    tail = f"the worst {percent(rho)}, with {run.agent.sampling} sampling"
    effort = f"{steps:,} steps in {run.seconds:.0f} s"
    trained = f"Trained on {'the mean' if rho == 1 else tail}: {effort}" if steps else "Not trained"
    tested = f"Tested on {result.calls:,} new episodes, with {result.sampling} sampling"
    split = "; failures were found by splitting" * (result.failure_sampling == "splitting")
    return f"{trained}. {tested}{split}."
