"""Judge the causes that `rsrl.evaluate` finds, against planted ones whose shares are known.

    python benchmarks/causes.py [--seeds N] [--first-seed S] [--jobs N]

It prints the table of docs/results/causes.md, and writes every run to a CSV beside its folder.
It resumes from that folder, so give it a new one after a change.
"""

import argparse
import sys
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from memo import pool, remembered

import rsrl

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import planted

# The failure rate and the episodes of each kind of audit.
AUDITS = {"searched": (1e-3, 4000), "Monte Carlo": (0.05, 2000), "a dozen": (0.04, 300)}
TOLERANCE = 0.15


def judged(name: str, audit: str, seed: int) -> dict[str, object]:
    kind, (rate, episodes) = getattr(planted, name), AUDITS[audit]
    search = audit == "searched"
    result = rsrl.evaluate(
        planted.idle, partial(kind, rate), 1, episodes, seed, importance_sampling=search
    )
    causes, truth = result.causes, list(kind.shares.values())
    errors = np.subtract(planted.found_shares(kind, causes), truth)
    low, high = causes[0].share_interval if causes else (0, 0)
    return {
        "environment": name,
        "audit": audit,
        "seed": seed,
        "first": planted.first_is_right(kind, causes),
        "error": round(float(np.abs(errors).max()), 3),
        "harmless": planted.names_harmless(kind, causes),
        "covered": any(low <= share <= high for share in truth),
        "sources": " | ".join(", ".join(cause.sources) for cause in causes),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--out", type=Path, default=Path("runs/causes"))
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    runs = product(AUDITS, planted.PLANTED, seeds)
    with pool(options.jobs) as workers:
        submit = partial(workers.submit, remembered, options.out, judged)
        calls = [submit(name=kind.__name__, audit=audit, seed=seed) for audit, kind, seed in runs]
        table = pd.DataFrame([call.result() for call in calls])
    table.to_csv(options.out.with_suffix(".csv"), index=False)
    print("| Audit | Environment | Largest named first | Shares within 0.15 | Worst error ", end="")
    print("| Harmless named |\n" + "| --- " * 6 + "|")
    for (audit, name), rows in table.groupby(["audit", "environment"], sort=False):
        within, worst = (rows.error <= TOLERANCE).sum(), f"{rows.error.max():.2f}"
        cells = audit, name, rows["first"].sum(), within, worst, rows.harmless.sum()
        print("|", " | ".join(map(str, cells)), "|")
    print(f"\nThe first cause's interval holds a planted share in {table.covered.mean():.0%}.")


if __name__ == "__main__":
    main()
