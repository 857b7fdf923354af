"""Judge `rsrl.evaluate` and `rsrl.compare`, with default arguments, against known truths.

    python benchmarks/calibration.py [PROBLEM or GROUP ...] [--jobs N]

The groups are twelve, ordinary, robots and pairs; with no name, all of them run, which takes hours.
It prints the tables of docs/results/audits.md, and writes every run to a CSV beside its folder.
It resumes from that folder, so give it a new one after a change to the audit.
"""

import argparse
import resource
import sys
import time
from concurrent.futures import Future
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from calibration_ordinary import ORDINARY, PAIRS
from calibration_problems import RHO, TWELVE, Truth
from calibration_robots import ROBOTS
from memo import pool, remembered
from scipy import stats

import rsrl

Row = dict[str, Any]

PROBLEMS = TWELVE | ORDINARY | ROBOTS
GROUPS = {"twelve": TWELVE, "ordinary": ORDINARY, "robots": ROBOTS, "pairs": PAIRS}
FIGURES = ("rate", "cvar", "mean")
PROBLEM_COLUMNS = [
    "Problem",
    "Failure rate",
    "Usual sampler",
    "Bias",
    "RMSE",
    "Gain",
    "Rate covered",
    "CVaR covered",
    "Bound holds",
    "Top within 3x",
    "Warned",
    "CPU s",
]
PAIR_COLUMNS = ["Pair", "Rate covered", "CVaR covered", "Mean covered", "Warned", "CPU s"]


def with_interval(figure: str, value: float, interval: tuple[float, float]) -> Row:
    low, high = interval
    return {figure: float(value), f"{figure}_low": float(low), f"{figure}_high": float(high)}


def run_evaluation(name: str, seed: int, without: str | None) -> Row:
    problem = PROBLEMS[name]
    policy, env = problem.make()
    start = time.process_time()
    if without:
        from ablations import evaluate_without

        result = evaluate_without(without, policy, env, RHO, problem.episodes, seed)
    else:
        result = rsrl.evaluate(policy, env, RHO, problem.episodes, seed, workers=1)
    return {
        **with_interval("rate", result.failure_rate, result.failure_interval),
        **with_interval("cvar", result.cvar, result.cvar_interval),
        **with_interval("mean", result.mean, result.mean_interval),
        "failure_bound": float(result.failure_bound),
        "steps": int(result.steps),
        "sampler": result.sampler,
        "warned": bool(result.warnings),
        "seconds": round(time.process_time() - start, 1),
    }


def run_capped(name: str, seed: int, without: str | None, cap: int) -> Row:
    """Evaluate under a memory cap, which stays on the process. It needs Linux."""
    resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
    row = run_evaluation(name, seed, without)
    # getrusage would give the parent's peak, if that was higher.
    status = Path("/proc/self/status").read_text()
    kilobytes = int(status.partition("VmHWM:")[2].split()[0])
    return row | {"peak_megabytes": kilobytes // 1024}


def run_comparison(name: str, seed: int) -> Row:
    pair, start = PAIRS[name], time.process_time()
    result = rsrl.compare(*pair.make(), RHO, pair.episodes, seed, workers=1)
    return {
        **with_interval("rate", result.failure_rate.difference, result.failure_rate.interval),
        **with_interval("cvar", result.cvar.difference, result.cvar.interval),
        **with_interval("mean", result.mean.difference, result.mean.interval),
        "sampler": result.sampling,
        "warned": bool(result.warnings),
        "seconds": round(time.process_time() - start, 1),
    }


def run(name: str, seed: int, without: str | None) -> Row:
    if name in PAIRS:
        return run_comparison(name, seed)
    if cap := PROBLEMS[name].memory_cap:
        with pool(1) as process:
            return process.submit(run_capped, name, seed, without, cap).result()
    return run_evaluation(name, seed, without)


def truth_of(name: str) -> Truth:
    return PROBLEMS[name].stored or PROBLEMS[name].truth()


def usual_monte_carlo_top(rate: float, episodes: int) -> float:
    """The top of the 95% Clopper-Pearson interval at the median count of failures."""
    failures = stats.binom.median(episodes, rate) if rate else 0
    return float(stats.beta.ppf(0.975, failures + 1, episodes - failures))


def mark_coverage(runs: pd.DataFrame, figure: str, truth: float | None) -> None:
    """Add the truth and whether each run's interval covers it. Both are empty if it is unknown."""
    known = np.nan if truth is None else truth
    covered = (runs[f"{figure}_low"] <= known) & (known <= runs[f"{figure}_high"])
    runs[f"{figure}_truth"] = known
    runs[f"{figure}_covered"] = covered.astype("boolean").mask(runs[f"{figure}_truth"].isna())


def count(marks: pd.Series) -> str:
    return f"{marks.sum()}/{marks.count()}" if marks.count() else "-"


def accuracy(runs: pd.DataFrame, truth: Truth) -> list[str]:
    """The rate's relative bias and RMSE, and the gain over Monte Carlo at the same steps."""
    if not truth.rate:
        return ["-", "-", "-"]
    squared_error = np.mean((runs.rate - truth.rate) ** 2)
    monte_carlo_variance = truth.rate * (1 - truth.rate) * truth.length / runs.steps.mean()
    gain = monte_carlo_variance / squared_error
    return [
        f"{runs.rate.mean() / truth.rate - 1:+.1%}",
        f"{squared_error**0.5 / truth.rate:.1%}",
        f"{gain:.1f}" if gain < 20 else f"{gain:,.0f}",
    ]


def judge_problem(name: str, runs: pd.DataFrame, truth: Truth) -> list[str]:
    """Add the verdicts to the runs, and give the problem's line of the table."""
    for figure in FIGURES:
        mark_coverage(runs, figure, getattr(truth, figure))
    runs["bound_holds"] = runs.failure_bound >= truth.rate
    runs["monte_carlo_top"] = [
        usual_monte_carlo_top(truth.rate, round(steps / truth.length)) for steps in runs.steps
    ]
    runs["top_within_3x"] = runs.rate_high <= 3 * runs.monte_carlo_top
    marks = ("rate_covered", "cvar_covered", "bound_holds", "top_within_3x", "warned")
    return [
        name,
        f"{truth.rate:.3g}",
        runs.sampler.mode()[0],
        *accuracy(runs, truth),
        *(count(runs[mark]) for mark in marks),
        f"{runs.seconds.median():.1f}",
    ]


def judge_pair(name: str, runs: pd.DataFrame) -> list[str]:
    """Add the verdicts to the runs, and give the pair's line of the table."""
    first, second = PAIRS[name].truths()
    for figure in FIGURES:
        mark_coverage(runs, figure, getattr(second, figure) - getattr(first, figure))
    covered = [count(runs[f"{figure}_covered"]) for figure in FIGURES]
    return [name, *covered, count(runs.warned), f"{runs.seconds.median():.1f}"]


def print_line(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def print_totals(runs: pd.DataFrame) -> None:
    labels = {
        "rate_covered": "The rate is covered",
        "cvar_covered": "The CVaR is covered",
        "mean_covered": "The mean is covered",
        "bound_holds": "The failure bound holds",
        "top_within_3x": "The interval's top is within 3 times Monte Carlo's",
        "warned": "There is a warning",
    }
    print()
    for mark, label in labels.items():
        if mark in runs and runs[mark].count():
            print(f"- {label} in {count(runs[mark])} runs ({runs[mark].mean():.1%}).")
    print(f"- The runs took {runs.seconds.sum():,.0f} CPU seconds.")
    if "peak_megabytes" in runs:
        for name, peak in runs.groupby("problem").peak_megabytes.max().dropna().items():
            print(f"- The peak memory of {name} is {peak:,.0f} MB.")
    print(flush=True)


def finished_runs(name: str, futures: dict[int, Future]) -> pd.DataFrame:
    """Wait for a problem's runs. One that raises is reported, and is tried again on resuming."""
    rows = []
    for seed, future in futures.items():
        if error := future.exception():
            print(f"{name}, seed {seed}, raised {error!r}", file=sys.stderr, flush=True)
        else:
            rows.append({"problem": name, "seed": seed, **future.result()})
    return pd.DataFrame(rows)


def tabulate(columns: list[str], started: dict[str, dict[int, Future]]) -> list[pd.DataFrame]:
    """Print a table, each line as soon as its runs are done. Gives the judged runs."""
    if not started:
        return []
    print_line(columns)
    print_line(["---"] * len(columns))
    judged = []
    for name, futures in started.items():
        runs = finished_runs(name, futures)
        if runs.empty:
            continue
        if name in PAIRS:
            print_line(judge_pair(name, runs))
        else:
            print_line(judge_problem(name, runs, truth_of(name)))
        judged.append(runs)
    if judged:
        print_totals(pd.concat(judged))
    return judged


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=list(GROUPS), metavar="PROBLEM or GROUP")
    parser.add_argument("--first-seed", type=int, default=1000, help="tune on other seeds")
    parser.add_argument("--seeds", type=int, help="runs of each; by default 20, or 10 of a robot")
    parser.add_argument("--folder", type=Path, default=Path("runs/calibration"))
    parser.add_argument("--jobs", type=int, default=1, help="processes, each with one thread")
    parser.add_argument("--without", metavar="NAME", help="turn one mechanism of the audit off")
    parser.add_argument("--recount", action="store_true", help="only compute and print the truths")
    arguments = parser.parse_args()
    known = [*GROUPS, *PROBLEMS, *PAIRS]
    for name in arguments.names:
        if name not in known:
            parser.error(f"{name} is no problem or group; choose from {', '.join(known)}")
    return arguments


def chosen_names(arguments: argparse.Namespace) -> list[str]:
    """The problems and pairs that were asked for and can run, each once."""
    asked = [name for word in arguments.names for name in GROUPS.get(word, [word])]
    names = []
    for name in dict.fromkeys(asked):
        reason = None
        if name in PAIRS:
            if arguments.without or arguments.recount:
                reason = "--without and --recount do not apply to pairs"
        elif lacks := PROBLEMS[name].lacks:
            reason = lacks()
        if reason:
            print(f"Skipping {name}: {reason}.", file=sys.stderr)
        else:
            names.append(name)
    return names


def calibrate(names: list[str], arguments: argparse.Namespace) -> bool:
    """Run, print the tables and write the CSV. Gives whether every run finished."""
    folder, first, without = arguments.folder, arguments.first_seed, arguments.without
    folder.mkdir(parents=True, exist_ok=True)
    processes = pool(arguments.jobs)

    def start(name: str, usual_seeds: int) -> dict[int, Future]:
        return {
            seed: processes.submit(remembered, folder, run, name=name, seed=seed, without=without)
            for seed in range(first, first + (arguments.seeds or usual_seeds))
        }

    try:
        problems = {name: start(name, PROBLEMS[name].seeds) for name in names if name in PROBLEMS}
        pairs = {name: start(name, PAIRS[name].seeds) for name in names if name in PAIRS}
        judged = tabulate(PROBLEM_COLUMNS, problems) + tabulate(PAIR_COLUMNS, pairs)
    finally:
        processes.shutdown(cancel_futures=True)
    if judged:
        path = f"{folder}-without-{without}.csv" if without else f"{folder}.csv"
        pd.concat(judged).to_csv(path, index=False, float_format="%.7g")
        print(f"Every run is a row of {path}.")
    return sum(map(len, judged)) == sum(map(len, (problems | pairs).values()))


def main() -> None:
    arguments = parse_arguments()
    names = chosen_names(arguments)
    if arguments.recount:
        for name in names:
            print(f"{name}: {PROBLEMS[name].truth()}", flush=True)
    elif not calibrate(names, arguments):
        sys.exit("Some runs raised an error, and are left out of the tables.")


if __name__ == "__main__":
    main()
