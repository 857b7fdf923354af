"""Walking robots, whose failure rates were counted and whose CVaRs are not known.

The Go1 is MuJoCo Playground's published policy. Its files are not in this repository: they are
looked for in the folder that RSRL_SHARED names, or else in ``shared`` beside the repository.
"""

import os
import sys
from functools import partial
from importlib.util import find_spec
from pathlib import Path

from calibration_problems import Problem, Truth, monte_carlo_truth, trained

from rsrl.studies.audits import Audit
from rsrl.studies.sources import Trust, env_maker

REPOSITORY = Path(__file__).resolve().parents[1]
SHARED = Path(os.environ.get("RSRL_SHARED", REPOSITORY.parent / "shared"))
GO1_MODULE = SHARED / "cases" / "robots" / "legged.py"
GO1_POLICY = SHARED / "data" / "playground" / "go1_policy.onnx"
MEMORY_CAP = 4 * 2**30  # bytes; twice what an audit should need, so that an excess is measured


def go1() -> tuple:
    """The policy and its environment, as `rsrl audit` opens them."""
    sys.path.append(str(GO1_MODULE.parent))
    audit = Audit.prepare(str(GO1_POLICY), "legged:Go1-v0", {}, Trust())
    return audit.policy.policy, env_maker(audit.task, audit.policy)


def go1_lacks() -> str | None:
    for path in (GO1_MODULE, GO1_POLICY):
        if not path.exists():
            return f"{path} is missing; set RSRL_SHARED to the folder that holds it"
    for module in ("mujoco", "onnxruntime"):
        if find_spec(module) is None:
            return f"{module} is not installed"
    return None


example_hopper = partial(trained, REPOSITORY / "examples" / "agents" / "hopper")

# So few episodes end early that the mean length is taken to be the time limit.
EXAMPLE_HOPPER = Problem(
    example_hopper,
    partial(monte_carlo_truth, example_hopper, 200_000),
    stored=Truth(41 / 200_000, None, 1000, "41 falls in 200,000 Monte Carlo episodes"),
    seeds=10,
    memory_cap=MEMORY_CAP,
)

ROBOTS = {
    "example-hopper": EXAMPLE_HOPPER,
    "example-hopper-50k": EXAMPLE_HOPPER._replace(episodes=50_000),
    "go1": Problem(
        go1,
        partial(monte_carlo_truth, go1, 20_000),
        stored=Truth(34 / 20_000, None, 250, "34 falls in 20,000 Monte Carlo episodes"),
        episodes=4000,
        seeds=10,
        memory_cap=MEMORY_CAP,
        lacks=go1_lacks,
    ),
}
