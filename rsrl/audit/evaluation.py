"""Measure the tail of any policy's return, and how often it fails."""

from contextlib import ExitStack
from functools import partial

from rsrl.audit.breakdowns import reporting
from rsrl.audit.course import Audit, Options
from rsrl.audit.progress import progress_display
from rsrl.audit.results import summarise
from rsrl.audit.summary import Evaluation
from rsrl.backends.choice import EnvLike
from rsrl.backends.gymnasium_batch import Margin
from rsrl.core.checks import InputError, Seed, check_number, check_rho, make_rng
from rsrl.core.limits import check_episodes
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.policies.paths import PolicyOrPath, open_policies
from rsrl.sampling.runner import Runner


def evaluate(
    policy: PolicyOrPath,
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    splitting: bool | None = None,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
    margin: Margin | None = None,
    precision: float | None = None,
    seconds: float | None = None,
    progress: bool = False,
    cluster: str | None = None,
) -> Evaluation:
    """The mean, the lower tail and the failure rate of a policy's undiscounted return.

    From 1,000 episodes on, it steers whatever the environment draws from ``np_random``. A short
    search looks for failures and for the tail, the best sampler is frozen, and the rest of the
    budget gives weighted figures. At least two episodes in five stay Monte Carlo, and give
    ``failure_bound``. Ctrl-C gives the result so far.

    Args:
        policy: an rsrl agent, anything with ``predict`` (such as a Stable-Baselines3 model), a
            torch module, a function of one observation, or a ``PolicyAdapter``. Or a path, as
            ``rsrl audit`` takes it; a file that would run code is refused.
        env, workers, cluster, failure: as for ``CVaRSPSA``.
        episodes: the budget: all work takes at most the steps of so many Monte Carlo episodes. A
            Monte Carlo audit runs just so many, and its worst again. Seeds are never training's.
        importance_sampling: False draws every episode by Monte Carlo, from ``reset(seed=...)``.
        splitting: whether failures are found by cloning episodes part-way. By default a trial
            decides.
        deterministic: False lets a stochastic policy draw its actions.
        margin: a function of ``(observation, info)`` after a step: the distance from failure,
            positive when safe. It guides the search, and does not say what a failure is.
        precision: stop once the failure rate's interval is within this share of it, such as 0.2.
        seconds: stop after about this long. The result then depends on the machine's speed.
        progress: show progress on stderr.

    Returns:
        The figures with their 95% intervals, why it fails, and any reasons not to trust them.

    Raises:
        InputError: an argument is out of range or cannot apply, or the policy does not fit.
        Exception: whatever the environment or the policy raises; or a ``RuntimeError``, if it
            exits, hangs or kills a worker. The error has the attributes ``episode``, for
            ``replay``, and ``evaluation``, the figures so far. Either is None if it is not known.
    """
    warnings, count, rng = check_rho(rho), check_episodes(episodes), make_rng(seed)
    options = Options(rho, importance_sampling, splitting, precision)
    _check_options(options, count, failure, margin, seconds)
    (policy,), env, (of_the_file,) = open_policies([policy], env, deterministic)
    warnings += of_the_file
    with ExitStack() as stack:
        show = stack.enter_context(progress_display()) if progress else None
        simulator = Simulator(env, workers, failure, margin, measuring=True, cluster=cluster)
        stack.callback(simulator.close)
        runner = Runner(simulator, bind(policy, simulator, deterministic), rng, count, seconds)
        audit = Audit(runner, options)
        if show:
            runner.on_piece = lambda: show(*audit.status())
        with reporting(audit, partial(summarise, audit, warnings)):
            audit.run()
            return summarise(audit, warnings)


def _check_options(
    options: Options, episodes: int, failure: object, margin: object, seconds: float | None
) -> None:
    if options.splitting not in (None, True, False):
        raise InputError(f"splitting must be True, False or None, got {options.splitting!r}")
    if options.precision is not None:
        check_number("precision", options.precision, high=1.0, above=True)
    if seconds is not None:
        check_number("seconds", seconds, above=True)
    if margin is not None and not callable(margin):
        raise InputError(f"margin must be a function of (observation, info), got {margin!r}")
    given = {"splitting": options.splitting, "precision": options.precision, "margin": margin}
    for name, value in given.items():
        if value and failure == "never":
            raise InputError(f"{name} concerns failures, and failure is 'never'; leave one out")
    if margin and not options.searches(episodes):
        raise InputError(
            "margin guides the search, which needs importance_sampling and "
            f"{options.config.fewest_episodes:,} episodes or more; run that many, or leave margin "
            "out"
        )
