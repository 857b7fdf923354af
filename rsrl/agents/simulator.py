"""Runs episodes on the fastest back end that is exact, in this process or in workers."""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np

from rsrl.agents.policies import Startable
from rsrl.agents.rollout import Episodes, Rules, rollout
from rsrl.envs.backends import EnvLike, fast_batch, make_env, time_limit
from rsrl.envs.batch import BatchEnv
from rsrl.envs.gymnasium_batch import Failure, GymnasiumBatch
from rsrl.risk.checks import Array, InputError, check_count

SEEDS = 2**30  # training draws episode seeds below this, and evaluation from here to its double


class Simulator:
    """``(policy, parameters, scenario, seed) -> episode``, whatever the number of workers.

    Attributes:
        env: the user's instance, or one made from the id or the function.
        dim: the size of a scenario.
        can_fail: False if the user has said that nothing is a failure.
    """

    def __init__(self, env: EnvLike, workers: int | None, failure: Failure | str | None) -> None:
        import loky

        if not (failure is None or failure == "never" or callable(failure)):
            raise InputError(
                "failure must be None, 'never', or a function of (observation, terminated, info), "
                f"got {failure!r}"
            )
        self._workers = None if workers is None else check_count("workers", workers)
        self._failure = failure if callable(failure) else None
        self._pool: Executor | None = None
        self.can_fail = failure != "never"
        self.env = make_env(env)
        self._make: Callable[[], gym.Env] | None = None
        if isinstance(env, str):  # a spec travels to workers that never saw the registration
            self._make = partial(gym.make, self.env.spec or env)
        elif not isinstance(env, gym.Env):
            self._make = env
        fast = None if self._failure else fast_batch(self.env, self._workers or loky.cpu_count())
        self.batch: BatchEnv = fast or GymnasiumBatch(self.env, self._make, self._failure)
        self._processes = 1 if fast else self._workers or 1
        if self._processes > 1 and not self._make:
            raise InputError(
                f"workers={workers} needs an environment for each process; "
                "pass its id or a function that makes it, not an instance"
            )
        self.dim = sum(self.batch.scenario.values())

    def run(
        self, policy: Startable, parameters: Array, scenarios: Array, seeds: Array, rules: Rules
    ) -> Episodes:
        limits = [limit for limit in (rules.horizon, time_limit(self.env)) if limit]
        rules = rules._replace(horizon=min(limits, default=None))
        if self._processes == 1:
            episodes = _run(self.batch, policy, parameters, scenarios, seeds, rules)
        else:
            import loky

            self._pool = self._pool or loky.ProcessPoolExecutor(
                self._processes, initializer=_start_worker, initargs=(self._make, self._failure)
            )
            pieces = min(len(seeds), 2 * self._processes)
            shares = (np.array_split(array, pieces) for array in (parameters, scenarios, seeds))
            done = self._pool.map(_run_in_worker, repeat(policy), *shares, repeat(rules))
            episodes = Episodes.join(list(done))
        if not self.can_fail:
            episodes.failed = episodes.fatal = episodes.diverged
        return episodes

    def rest(self) -> None:
        """End the workers and close the extra environments; a later run makes them anew."""
        if self._pool:
            self._pool.shutdown()
            self._pool = None
        self.batch.close()


def _run(
    batch: BatchEnv,
    policy: Startable,
    parameters: Array,
    scenarios: Array,
    seeds: Array,
    rules: Rules,
) -> Episodes:
    parts = []
    for first in range(0, len(seeds), batch.capacity):
        rows = slice(first, first + batch.capacity)
        actor = policy.start(parameters[rows], seeds[rows], rules.deterministic)
        parts.append(rollout(batch, actor, scenarios[rows], seeds[rows], rules))
    return Episodes.join(parts)


_worker: dict[str, BatchEnv] = {}  # filled in worker processes only


def _start_worker(make: Callable[[], gym.Env], failure: Failure | None) -> None:
    _worker["batch"] = GymnasiumBatch(make(), make, failure)


def _run_in_worker(*arguments: Any) -> Episodes:
    return _run(_worker["batch"], *arguments)
