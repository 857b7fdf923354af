"""TailTracker against its central limit theorems, and its speed beside sorting.

python benchmarks/trackers.py
"""

import time

import numpy as np
from scipy import stats

from rsrl.risk import TailTracker, sample_tail

LAWS = {"Exp(mean 10)": stats.expon(scale=10), "Gamma(4, 3)": stats.gamma(4, scale=3)}
METHODS = ("convexified", "standard", "averaged")
RUNS, LENGTH = 500, 200_000


def limit_variance(law, rho, method, steps):
    """The limit of ``n**b Var(CVaR)``, from the law's moments."""
    quantile = law.isf(rho)
    first, second = (law.expect(lambda x, k=k: (x - quantile) ** k, lb=quantile) for k in (1, 2))
    tau = (second - first**2) / rho**2
    if steps is None:  # measured from the quantile, all three recursions have this variance
        return tau
    _, a, b1, b = steps
    sigma = (law.expect(np.square, lb=quantile) - law.expect(lb=quantile) ** 2) / rho**2
    if b < 1:
        plain = method == "averaged" or (method == "standard" and b < a)
        return b1 / 2 * (sigma if plain else tau)
    if method == "averaged":
        return (b1**2 * sigma - 2 * b1 * (1 - rho) * quantile * first / rho**2) / (2 * b1 - 1)
    return b1**2 / (2 * b1 - 1) * tau


def theorems(name, law):
    """The papers' own experiments are at rho 0.5, with these three pairs of exponents."""
    gain = 1 / law.pdf(law.median())
    published = [(gain, 2 / 3, 1, 1), (gain, 2 / 3, 1, 0.8), (gain, 0.8, 1, 2 / 3)]
    cases = [(0.1, None), (0.01, None), *((0.5, steps) for steps in published)]
    estimates = {(case, method): [] for case in cases for method in METHODS}
    rng = np.random.default_rng(1000)
    for _ in range(RUNS):
        values = law.rvs(LENGTH, random_state=rng)
        for ((rho, steps), method), found in estimates.items():
            tracker = TailTracker(rho, method=method, steps=steps)
            tracker.update(values)
            estimate = tracker.estimate()
            found.append((estimate.cvar, *estimate.cvar_interval, bool(estimate.warnings)))
    for rho, steps in cases:
        truth, cells = law.expect(lb=law.isf(rho)) / rho, []
        for method in METHODS:
            cvar, low, high, warned = np.transpose(estimates[(rho, steps), method])
            ratio = cvar.var() * LENGTH ** (steps[3] if steps else 1)
            ratio /= limit_variance(law, rho, method, steps)
            covered = np.mean((low <= truth) & (truth <= high))
            cells.append(f"{ratio:.2f} / {100 * covered:.0f} / {100 * warned.mean():.0f}")
        label = f"a = {steps[1]:.2g}, b = {steps[3]:.2g}" if steps else "default"
        print(f"| {name} | {rho} | {label} | " + " | ".join(cells) + " |")


def rate(run, values):
    """Millions of values per CPU second, the median of five runs."""
    seconds = []
    for _ in range(5):
        start = time.process_time()
        run(values)
        seconds.append(time.process_time() - start)
    return len(values) / np.median(seconds) / 1e6


def main():
    print("Each cell: variance over the theorem's / coverage in % / runs that warn in %\n")
    print("| Law | rho | Steps | " + " | ".join(METHODS) + " |\n|" + " --- |" * 6)
    for name, law in LAWS.items():
        theorems(name, law)
    values = np.random.default_rng(0).exponential(10, 5_000_000)
    print("\nMillions of values a second, at rho 0.1:")
    for method in METHODS:
        print(f"  {method}: {rate(TailTracker(0.1, method=method).update, values):.0f}")
    print(f"  sample_tail, which sorts: {rate(lambda x: sample_tail(x, 0.1), values):.0f}")


if __name__ == "__main__":
    main()
