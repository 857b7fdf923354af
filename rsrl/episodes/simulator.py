"""Runs episodes on the fastest back end that is exact, in this process or in workers."""

import signal
from collections.abc import Callable
from functools import cache, partial
from itertools import repeat

import gymnasium as gym
import numpy as np

from rsrl.core.checks import Array, InputError
from rsrl.core.executor import Executor, LocalExecutor, count_workers
from rsrl.envs.backends.batch import BatchEnv
from rsrl.envs.backends.choice import EnvLike, fast_batch, make_env, time_limit
from rsrl.envs.backends.cloning import CloningBatch
from rsrl.envs.backends.gymnasium_batch import Failure, GymnasiumBatch
from rsrl.envs.backends.vectors import is_vector, singles
from rsrl.episodes.rollout import Episodes, Rules, rollout
from rsrl.policies.base import BatchPolicy

SEEDS = 2**30  # training draws episode seeds below this, and evaluation from here to its double


class Simulator:
    """``(policy, parameters, scenario, seed) -> episode``, whatever the number of workers.

    Attributes:
        env: the user's instance, or one made from the id or the function.
        dim: the size of a scenario.
        can_fail: False if the user has said that nothing is a failure.
        normalizer: the outermost vector wrapper that changes observations; the policy applies it.
    """

    def __init__(self, env: EnvLike, workers: int | None, failure: Failure | str | None) -> None:
        if not (failure is None or failure == "never" or callable(failure)):
            raise InputError(
                "failure must be None, 'never', or a function of (observation, terminated, info), "
                f"got {failure!r}"
            )
        cores = count_workers(workers)
        self._failure = failure if callable(failure) else None
        self._pool: Executor | None = None
        self._clones: CloningBatch | None = None
        self.can_fail = failure != "never"
        others: list[gym.Env] = []
        self.normalizer = None
        if is_vector(env):
            envs, make, self.normalizer = singles(env)
            env, others = make or envs[0], envs[1:]
        self.env = make_env(env)
        self._make: Callable[[], gym.Env] | None = None
        if isinstance(env, str):  # a spec travels to workers that never saw the registration
            self._make = partial(gym.make, self.env.spec or env)
        elif callable(env) and not isinstance(env, gym.Env):
            self._make = env
        fast = None if self._failure else fast_batch(self.env, cores)
        self.batch: BatchEnv = fast or GymnasiumBatch(self.env, self._make, self._failure, others)
        self._processes = 1 if fast or workers is None else cores
        if self._processes > 1 and not self._make:
            raise InputError(
                f"workers={workers} needs an environment for each process; "
                "pass its id or a function that makes it, not an instance"
            )
        self.dim = sum(self.batch.scenario.values())

    def run(
        self, policy: BatchPolicy, parameters: Array, scenarios: Array, seeds: Array, rules: Rules
    ) -> Episodes:
        limits = [limit for limit in (rules.horizon, time_limit(self.env)) if limit]
        rules = rules._replace(horizon=min(limits, default=None))
        if rules.splitter:  # in this process and in one batch, since the splitter learns from all
            actor = policy.start(parameters, seeds, rules.deterministic)
            episodes = rollout(self._branching(), actor, scenarios, seeds, rules)
        elif self._processes == 1 or not self._make:
            episodes = _run(self.batch, policy, parameters, scenarios, seeds, rules)
        else:
            setup = partial(_start_worker, self._make, self._failure)
            self._pool = self._pool or LocalExecutor(self._processes, setup=setup)
            pieces = min(len(seeds), self._pool.window)
            shares = (np.array_split(array, pieces) for array in (parameters, scenarios, seeds))
            try:
                done = self._pool.map(_run_in_worker, repeat(policy), *shares, repeat(rules))
                episodes = Episodes.join(list(done))
            except BaseException:  # another worker's environment may hang
                self._pool.shutdown(cancel_futures=True)
                self._pool = None
                raise
        if not self.can_fail:
            episodes.failed = episodes.fatal = episodes.diverged
        return episodes

    def check_splitting(self, policy: BatchPolicy) -> None:
        """Refuse an environment or a policy whose episodes cannot be cloned."""
        if policy.remembers():
            raise InputError("splitting cannot apply to a policy with a state; leave it off")
        self._branching()

    def _branching(self) -> BatchEnv:
        if self.batch.branches:
            return self.batch
        if not isinstance(self.batch, GymnasiumBatch):
            raise InputError(
                "splitting cannot apply: this environment's episodes cannot be cloned; leave it off"
            )
        self._clones = self._clones or CloningBatch(self.env, self._failure)
        return self._clones

    def refuse_normalizer(self) -> None:
        if self.normalizer is not None:
            raise InputError(
                f"an rsrl agent takes raw observations, so {type(self.normalizer).__name__} cannot "
                "apply; pass what it wraps (env.venv), and for a model that needs it, "
                "rsrl.PolicyAdapter(model, normalize=env)"
            )

    def close(self) -> None:
        """End the workers and close the extra environments; a later run makes them anew."""
        if self._pool:
            self._pool.shutdown()
            self._pool = None
        self.batch.close()


def _run(
    batch: BatchEnv,
    policy: BatchPolicy,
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


_worker: dict[str, Callable[[], BatchEnv]] = {}  # filled in worker processes only


def _start_worker(make: Callable[[], gym.Env], failure: Failure | None) -> None:
    # The signal may reach the whole process group, and the parent wants to finish its iteration.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Made at the first call, so that the user's error reaches the parent as it is.
    _worker["batch"] = cache(lambda: GymnasiumBatch(make(), make, failure))


def _run_in_worker(
    policy: BatchPolicy, parameters: Array, scenarios: Array, seeds: Array, rules: Rules
) -> Episodes:
    return _run(_worker["batch"](), policy, parameters, scenarios, seeds, rules)
