"""estimate_tail beside plain sampling, the recursion as printed, and OpenTURNS, at equal calls.

    pip install openturns
    OMP_NUM_THREADS=1 python benchmarks/estimators.py

Each finished row is kept in --cache, so a run can be stopped and taken up again. The peers are
tuned for each problem on pilot seeds; rsrl runs with its defaults.
"""

import argparse
import json
import re
import time
from functools import partial
from pathlib import Path

import numpy as np
from estimators_problems import PROBLEMS

from rsrl.risk import estimate_exceedance, estimate_tail, sample_tail

CALLS = 20_000
SEEDS = range(1000, 1100)
PILOTS = range(8)


def timed(run, seeds):
    start = time.process_time()
    rows = [run(seed) for seed in seeds]
    seconds = (time.process_time() - start) / len(rows)
    return {"seconds": seconds} | {key: [row[key] for row in rows] for key in rows[0]}


def tail_row(problem, estimate):
    """The error is VaR's; for a discrete loss, whose VaR is easy, it is CVaR's."""
    value_at_risk, cvar = problem.unscaled(np.array([estimate.value_at_risk, estimate.cvar]))
    low, high = problem.unscaled(np.array(estimate.cvar_interval))
    cvar_error = cvar / problem.cvar - 1
    return {
        "error": cvar_error if problem.atoms else value_at_risk / problem.value_at_risk - 1,
        "cvar_error": cvar_error,
        "covered": bool(low <= problem.cvar <= high),
        "far": bool(abs(cvar - problem.cvar) > 4 * (high - low) / 3.92),
        "warned": bool(estimate.warnings),
    }


def probability_row(problem, probability, low, high):
    """Convert a probability's error: where would VaR be, if the whole curve were off like this?"""
    truth = problem.survival(problem.value_at_risk)
    ratio = probability / truth
    if np.isnan(ratio):
        error = np.nan
    elif problem.atoms:
        error = (ratio - 1) * (1 - problem.value_at_risk / problem.cvar)
    else:
        error = (
            problem.quantile(problem.rho / np.clip(ratio, 1e-4, 1e4)) / problem.value_at_risk - 1
        )
    return {
        "error": float(error),
        "covered": bool(low <= truth <= high),
        "far": bool(abs(probability - truth) > 4 * (high - low) / 3.92),
    }


def run_rsrl(problem):
    def run(seed):
        return tail_row(problem, estimate_tail(problem, problem.dim, problem.rho, CALLS, seed))

    return timed(run, SEEDS)


def run_exceedance(problem):
    """rsrl given what OpenTURNS is given: the true VaR as a threshold."""
    threshold = problem.offset + problem.scale * problem.value_at_risk

    def run(seed):
        estimate = estimate_exceedance(problem, threshold, problem.dim, CALLS, seed)
        row = probability_row(problem, estimate.probability, *estimate.interval)
        return row | {"warned": bool(estimate.warnings)}

    return timed(run, SEEDS[:25])


def run_plain(problem):
    def run(seed):
        z = np.random.default_rng(seed).standard_normal((CALLS, problem.dim))
        return tail_row(problem, sample_tail(problem(z), problem.rho))

    return timed(run, SEEDS)


def run_printed(problem):
    from estimators_peers import printed_recursion

    def errors(gains, seed):
        levels = problem.unscaled(printed_recursion(problem, gains, CALLS, seed))
        return (levels - problem.value_at_risk) / (problem.value_at_risk or problem.cvar)

    gains = np.geomspace(0.015, 15, 4)
    pilot = errors(np.repeat(gains, 4), PILOTS[0]).reshape(len(gains), -1)
    best = gains[np.argmin(np.mean(pilot**2, axis=1))]
    start = time.process_time()
    error = errors(np.full(len(SEEDS), best), SEEDS[0])
    return {"seconds": (time.process_time() - start) / len(SEEDS), "error": error.tolist()}


def run_openturns(method, problem):
    """Size the levels so that a run takes about CALLS, and take the best of three level shares."""
    from estimators_peers import openturns_probability

    def batch(share, per_level, seeds):
        def run(seed):
            answer = openturns_probability(problem, method, share, per_level, 3 * CALLS, seed)
            return dict(zip(("probability", "deviation", "calls"), answer, strict=True))

        runs = timed(run, seeds)
        rows = [
            probability_row(problem, p, p - 1.96 * s, p + 1.96 * s)
            for p, s in zip(runs["probability"], runs["deviation"], strict=True)
        ]
        return runs | {key: [row[key] for row in rows] for key in rows[0]}

    if problem.dim >= 1000:  # a run takes many seconds: OpenTURNS's default share, and few seeds
        share, seeds = (0.25, SEEDS[:2]) if method == "cross-entropy" else (0.1, SEEDS[:10])
        return batch(share, 3000, seeds) | {"share": share}
    trials = []
    for share in (0.1, 0.25, 0.5):
        per_level = 2000
        for _ in range(2):
            levels = np.median(batch(share, per_level, PILOTS[:3])["calls"]) / per_level
            per_level = int(np.ceil(CALLS / levels / 20)) * 20
        trials.append((rmse(batch(share, per_level, PILOTS)["error"]), share, per_level))
    _, share, per_level = min(trials)
    return batch(share, per_level, SEEDS) | {"share": share}


METHODS = {
    "estimate_tail": run_rsrl,
    "estimate_exceedance": run_exceedance,
    "cross-entropy": partial(run_openturns, "cross-entropy"),
    "subset": partial(run_openturns, "subset"),
    "plain": run_plain,
    "as printed": run_printed,
}


def rmse(errors):
    """Of the runs that gave an answer; infinite if fewer than half did."""
    answers = np.array(errors)[~np.isnan(errors)]
    return np.sqrt(np.mean(answers**2)) if 2 * len(answers) >= len(errors) else np.inf


def cell(runs):
    if not np.isfinite(rmse(runs["error"])):
        return "fails"
    error = np.format_float_positional(100 * rmse(runs["error"]), 2, fractional=False, trim="-")
    covered = f"{100 * np.mean(runs['covered']):.0f}" if "covered" in runs else "-"
    return f"{error} / {covered} / {1000 * runs['seconds']:.0f}"


def report(results):
    print("Each cell: relative RMSE in % / coverage in % / CPU milliseconds a run\n")
    print("| Problem | " + " | ".join(METHODS) + " |\n|" + " --- |" * (len(METHODS) + 1))
    for problem, row in zip(PROBLEMS, results, strict=True):
        print(f"| {problem.name} | " + " | ".join(cell(row[name]) for name in METHODS) + " |")
    peers = ("cross-entropy", "subset")
    best = np.array([min(rmse(row[name]["error"]) for name in peers) for row in results])
    easy = [problem.easy for problem in PROBLEMS]
    for name in ("estimate_tail", "estimate_exceedance"):
        ratios = np.array([rmse(row[name]["error"]) for row in results]) / best
        far, warned, covered = (
            np.array([row[name][key] for row in results]) for key in ("far", "warned", "covered")
        )
        print(
            f"\n{name}: below OpenTURNS's best on {np.sum(ratios < 1)} of {len(ratios)} problems, "
            f"at most {ratios.max():.2f} times it, {np.median(ratios):.2f} in the median; "
            f"covers in {covered.mean():.1%}; off by 4 standard errors with no warning in "
            f"{np.sum(far & ~warned)} of {far.size} runs; warns in {warned.sum()}, "
            f"and in {warned[easy].sum()} of {warned[easy].size} easy runs"
        )
    for name in peers:
        runs = [row[name] for row in results if np.isfinite(rmse(row[name]["error"]))]
        calls = [np.mean(run["calls"]) for run in runs]
        far = np.concatenate([run["far"] for run in runs])
        print(
            f"\n{name}, where it answers: {min(calls):,.0f} to {max(calls):,.0f} calls a run; "
            f"off by 4 standard errors in {far.sum()} of {far.size} runs"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, default=Path("runs/estimators"))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--seconds", type=float, default=np.inf, help="start nothing after this")
    options = parser.parse_args()
    options.cache.mkdir(parents=True, exist_ok=True)
    start, results = time.monotonic(), []
    for problem in PROBLEMS:
        results.append({})
        problem.cvar  # noqa: B018, computed here so that no method is timed for it
        for name, method in METHODS.items():
            file = options.cache / (re.sub(r"\W+", "-", f"{problem.name} {name}") + ".json")
            if not file.exists() and name in options.methods:
                if time.monotonic() - start > options.seconds:
                    raise SystemExit("out of time; run again to go on")
                file.write_text(json.dumps(method(problem)))
            if file.exists():
                results[-1][name] = json.loads(file.read_text())
    if all(len(row) == len(METHODS) for row in results):
        report(results)


if __name__ == "__main__":
    main()
