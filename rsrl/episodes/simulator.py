"""Runs episodes on the fastest back end that is exact, here, in workers or on a cluster."""

import signal
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from rsrl.backends.batch import BatchEnv
from rsrl.backends.choice import (
    EnvLike,
    make_env,
    register_as,
    registered,
    time_limit,
    twin,
)
from rsrl.backends.cloning import on_clones
from rsrl.backends.copies import Copy, Unfaithful, faithful, is_stock
from rsrl.backends.gymnasium_batch import GymnasiumBatch, Margin
from rsrl.backends.holdings import Holdings, KeepsState, Watch, parts_of
from rsrl.backends.judged_batch import JudgedBatch
from rsrl.backends.unstepped import holds, unstepped_warning
from rsrl.backends.vectors import is_vector, singles
from rsrl.core import remote
from rsrl.core.checks import Array, InputError
from rsrl.core.executor import (
    DaskExecutor,
    Executor,
    LocalExecutor,
    check_cluster,
    count_workers,
    thread_caps,
    threads_each,
)
from rsrl.core.watchdog import Watchdog
from rsrl.draws.global_generators import GlobalGenerators
from rsrl.draws.tape import Tapes
from rsrl.envs.endings import Ending
from rsrl.envs.failure import Failure, failure_rule
from rsrl.envs.scenario import declared_scenario
from rsrl.envs.training_wrappers import TrueEpisodes, see_through, true_episodes
from rsrl.envs.wrappers.worlds import repeatable
from rsrl.episodes.blocks import Block, run_block, split_block
from rsrl.episodes.faults import Place, marking, naming, watched_map
from rsrl.episodes.lanes import foreign_code
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import unfused
from rsrl.episodes.splitting import Split, Splitter
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import BatchPolicy

SEEDS = 2**30  # training draws episode seeds below this, and evaluation from here to its double
SPLIT_BLOCKS = 4  # the parts that workers can share; a tree's growth depends on its block
_BY_ID = "pass its id or a function that makes it"
_IN_TURN = "failure, margin or the policy keeps a state, so episodes run here, one at a time"
T = TypeVar("T")
Work = Callable[[BatchEnv, Block], T]


class Backend(NamedTuple):
    """What runs the episodes, and why nothing faster does."""

    name: str
    reason: str


class Simulator:
    """``(policy, parameters, tapes) -> episodes``, whatever the number of workers.

    An id or a function says that ``failure``, ``margin`` and the policy depend on their arguments
    alone. With an instance that is checked, as ``rsrl.backends.holdings`` describes. If they may
    read the instance, it runs every episode itself. If they turn out to keep a state, the episodes
    are run again, one at a time and in this process.

    Args:
        measuring: leave out the wrappers that were added for training.
        cluster: the address of a Dask scheduler, whose workers then run the blocks.

    Attributes:
        env: the user's instance, or one made from the id or the function.
        dim: the size of the scenario that it declares.
        fast: whether ``batch`` is rsrl's own simulator, and not Gymnasium's instances.
        margin: the user's function.
        rule: what counts as a failure.
        normalizer: the outermost vector wrapper that changes observations; the policy applies it.
        watchdog: if it is set, an episode that hangs raises ``Breakdown``.
    """

    def __init__(
        self,
        env: EnvLike,
        workers: int | None,
        failure: Failure | str | None,
        margin: Margin | None = None,
        *,
        measuring: bool = False,
        cluster: str | None = None,
    ) -> None:
        if cluster is not None:
            check_cluster(cluster, workers)
        cores = count_workers(workers)
        self._pool: Executor | None = None
        self.watchdog: Watchdog | None = None
        self._copies, self._may_clone, self._matched = False, True, False
        self._confined = ""  # why the episodes must stay in this process, if they must
        others: list[gym.Env] = []
        self.normalizer = None
        if is_vector(env):
            envs, make, self.normalizer = singles(env)
            env, others = make or envs[0], envs[1:]
        first = make_env(env)
        seen = see_through(first) if measuring else TrueEpisodes(repeatable(first))
        self.env, self.notes, self.warnings = seen
        make = None
        if isinstance(env, str):  # a spec travels to workers that never saw the registration
            make = partial(gym.make, first.spec or env)
        elif callable(env) and not isinstance(env, gym.Env):
            make = env
        prepare = true_episodes if measuring else repeatable
        make, others = make and partial(_prepared, make, prepare), list(map(prepare, others))
        self._recipe = partial(_Backends.made, make, failure, margin) if make else None
        self._own = _Backends(self.env, make, failure, margin, others)
        self.rule, self.margin = self._own.rule, margin
        self._cluster, self._workers_asked = cluster, workers
        self._given = None if make else (failure, margin, len(others))
        found = self._own.twin(cores)
        if self._given and self._inspect("failure or margin", [failure, margin]).may_read_instance:
            found = found if isinstance(found, str) else self._confined
        self._use(found)

    @property
    def copies(self) -> bool:
        """Whether splitting copies a plain environment. Else it replays each clone's tape.

        It stays False if the user's functions are known to need the instance.
        """
        return self._copies and self._may_clone and not self._own.in_turn

    @copies.setter
    def copies(self, wanted: bool) -> None:
        self._copies = wanted

    @cached_property
    def _parts(self) -> dict[int, object]:
        return parts_of(self.env)

    def match(self, dim: int) -> None:
        """Go on as what began on Gymnasium, whose robots declare no initial state, if that did."""
        if self.fast and self.dim != dim == sum(declared_scenario(self.env).values()):
            self._use("it began on Gymnasium, whose scenarios are others")
        self._matched = self.dim == dim != sum(declared_scenario(self.env).values())

    def on_mujoco(self) -> bool:
        """Have MuJoCo do what the compiled physics did, in this process. False if none did."""
        found = self._own.twin(1, "it was asked for")
        if isinstance(found, str) or not self.fast or found.kind == self.batch.kind:
            return False
        self._use(found)
        return True

    def admit(self, policy: BatchPolicy) -> None:
        """Run the user's instance itself, if this policy holds it.

        Beside ``failure`` or ``margin``, it is enough that the policy cannot be looked into, since
        it may share a state with them. Scenarios that were matched to a fast back end stay there.
        """
        if not self._given:
            self._admit_to_a_factory(Holdings(foreign_code(policy)))
            return
        held = self._inspect("the policy", foreign_code(policy))
        self._warn_if_unstepped(held)
        judged = isinstance(self.batch, JudgedBatch)
        reads = held.may_read_instance if judged else held.reads_instance and not self._matched
        if self.fast and reads:
            self._use(self._confined)

    def _admit_to_a_factory(self, held: Holdings) -> None:
        """A factory may hand out the instance that the policy holds."""
        self._warn_if_unstepped(held)
        if holds(held, self.env) and not self._matched:
            self._may_clone, self._confined = False, "the policy reads this instance"
            self._use(self._confined)

    def _warn_if_unstepped(self, held: Holdings) -> None:
        if text := unstepped_warning(held, self.env):
            self.warnings += (text,)

    def backend(self, policy: BatchPolicy) -> Backend:
        reason = self._reason or unfused(self.batch, policy)
        if self._own.in_turn or (self._confined and self._elsewhere):
            reason = "; ".join(filter(None, dict.fromkeys([reason, self._confined])))
        return Backend(self.batch.kind, reason) if reason else Backend("fused", "")

    @property
    def _here(self) -> bool:
        return not self._elsewhere or bool(self._confined)

    def _inspect(self, name: str, functions: list[object]) -> Holdings:
        """Keep these away from clones and other processes, if they may read the instance."""
        held = Holdings(functions, self._parts)
        self._may_clone &= not held.reads_instance
        if held.may_read_instance:
            self._confined = f"{name} may read this instance; {_BY_ID}"
        return held

    def _use(self, found: BatchEnv | str) -> None:
        """This fast back end; or for this reason, Gymnasium."""
        self.batch, self._reason = (
            (self._own.plain, found) if isinstance(found, str) else (found, "")
        )
        self.fast, self.dim = not self._reason, sum(self.batch.scenario.values())
        workers, cluster = self._workers_asked, self._cluster
        self._processes = 1 if self.fast or workers is None else count_workers(workers)
        self._elsewhere = self._processes > 1 or cluster is not None
        if self._own.in_turn:
            self._own.take_turns(self.batch)
        if self._given and not self._here:
            with _copying("a cluster" if cluster else f"workers={workers}"):
                copy = faithful(self.env, *self._given[:2])
            self._recipe = partial(_Backends.copied, copy, *self._given)

    def run(self, policy: BatchPolicy, parameters: Array, tapes: Tapes, rules: Rules) -> Episodes:
        """An episode for each tape. ``parameters`` has a row for each, or is one for all."""
        block = self._block(policy, parameters, tapes, rules)
        with naming(tapes):
            if self._here:
                return self._judged(self._perform(run_block, [block], here=True)[0])
            parts = self._perform(run_block, _tapered(block, self.shares()))
        return self._judged(Episodes.join(parts))

    def run_here(
        self, policy: BatchPolicy, parameters: Array, tapes: Tapes, rules: Rules
    ) -> Episodes:
        """As ``run``, on ``batch`` itself."""
        block = self._block(policy, parameters, tapes, rules)
        with naming(tapes):
            return self._judged(self._perform(run_block, [block], here=True)[0])

    def split(
        self,
        policy: BatchPolicy,
        parameters: Array,
        tapes: Tapes,
        rules: Rules,
        splitter: Splitter,
        allowance: float = np.inf,
    ) -> Split:
        """As ``run``, but episodes are cloned and thinned, within about ``allowance`` steps."""
        block = self._block(policy, parameters, tapes, rules)
        pieces = 1 if self.fast else min(SPLIT_BLOCKS, len(tapes))
        work = partial(split_block, splitter=splitter, allowance=allowance / pieces)
        parts = self._perform(work, _divided(block, pieces), self._here, self.copies)
        episodes, steps, visits = zip(*parts, strict=True)
        return Split(self._judged(Episodes.join(episodes)), sum(steps), np.sum(visits, axis=0))

    def shares(self) -> int:
        """Into how many blocks ``run`` divides its episodes."""
        return 1 if self._here else self._workers().shares()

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
        if self._own.in_turn:  # closing forgets that the instance must not be copied
            self._own.take_turns(self.batch)

    def _block(self, policy: BatchPolicy, parameters: Array, tapes: Tapes, rules: Rules) -> Block:
        if self._given and (self.copies or not self._here):  # training admits no policy
            self._inspect("the policy", foreign_code(policy))
        limits = [limit for limit in (rules.horizon, time_limit(self.env)) if limit]
        rules = rules._replace(horizon=min(limits, default=None))
        parameters = np.broadcast_to(parameters, (len(tapes), parameters.shape[-1]))
        return Block(policy, np.ascontiguousarray(parameters), tapes, rules)

    def _judged(self, episodes: Episodes) -> Episodes:
        if not self.rule.can_fail:  # a fast back end has not heard
            episodes.endings = np.where(episodes.fatal, Ending.TERMINATED, episodes.endings)
            episodes.fatal = episodes.diverged
            episodes.failed_at = np.where(episodes.diverged, episodes.steps, 0)
        return episodes

    def _workers(self) -> Executor:
        assert self._recipe
        if not self._pool and self._cluster:
            name = spec.id if (spec := self.env.unwrapped.spec) else ""
            setup = partial(_join_cluster, self._recipe, name, registered(name))
            self._pool = DaskExecutor(self._cluster, setup)
        if not self._pool:
            setup = partial(_start_worker, self._recipe)
            caps = thread_caps(threads_each(self._processes))
            self._pool = LocalExecutor(self._processes, setup=setup, environ=caps)
        return self._pool

    def _perform(
        self, work: Work[T], blocks: list[Block], here: bool = False, clones: bool = False
    ) -> list[T]:
        """Do the work for each block; and again without a stand-in, if that proves untrue."""
        own = partial(marking, work, None, self.watchdog)
        try:
            if here:
                return [self._own.perform(own, None if clones else self.batch, x) for x in blocks]
            return self._map(work, clones, blocks)
        except Unfaithful:
            if not clones:
                raise
            self._may_clone = False
            return self._perform(work, blocks, here)
        except KeepsState:
            self._confined = _IN_TURN
            self._own.take_turns(self.batch)
        return [own(self.batch, block) for block in blocks]

    def _map(self, work: Work[T], clones: bool, blocks: list[Block]) -> list[T]:
        pool, backend = self._workers(), None if clones else "fast" if self.fast else "plain"
        try:
            return watched_map(pool, partial(_in_worker, work, backend), blocks, self.watchdog)
        except BaseException:  # another worker's environment may hang
            pool.shutdown(cancel_futures=True)
            self._pool = None
            raise


class _Backends:
    """One process's back ends for an environment.

    Attributes:
        in_turn: the user's functions keep a state, so only one episode runs at a time.
    """

    def __init__(
        self,
        env: gym.Env,
        make: Callable[[], gym.Env] | None,
        failure: Failure | str | None,
        margin: Margin | None,
        others: list[gym.Env],
    ) -> None:
        self._env, self._make, self._others = env, make, others
        self._watch, self._is_copy, self.in_turn = Watch(), False, False
        self._globals_of_clones = GlobalGenerators()  # their back end lasts for only one block
        if not make:
            failure, margin = self._watch.wrap(failure), self._watch.wrap(margin)
        self.rule, self._margin = failure_rule(env, failure), margin

    @classmethod
    def made(
        cls, make: Callable[[], gym.Env], failure: Failure | str | None, margin: Margin | None
    ) -> "_Backends":
        return cls(make(), make, failure, margin, [])

    @classmethod
    def copied(
        cls, copy: Copy, failure: Failure | str | None, margin: Margin | None, others: int
    ) -> "_Backends":
        """With as many instances as the caller has, since a tree's growth depends on that."""
        backends = cls(copy(), None, failure, margin, [copy() for _ in range(others)])
        backends.plain.copy, backends._is_copy = copy, True
        return backends

    @cached_property
    def plain(self) -> GymnasiumBatch:
        return GymnasiumBatch(self._env, self._make, self.rule, self._margin, self._others)

    @cached_property
    def fast(self) -> BatchEnv:
        if isinstance(batch := self.twin(remote.threads()), str):
            raise InputError("a worker makes another environment; install the same packages on it")
        return batch

    def twin(self, threads: int, obstacle: str | None = None) -> BatchEnv | str:
        found = twin(self._env, threads, obstacle)
        if isinstance(found, str) or not (self.rule.custom or self._margin):
            return found
        return JudgedBatch(found, self.rule, self._margin, time_limit(self._env))

    def perform(self, work: Work[T], batch: BatchEnv | None, block: Block) -> T:
        """Do the work on this back end, or with None on clones of the environment.

        Raises:
            KeepsState: this stood in for the user's instance, and their functions keep a state.
        """
        with self._watching(batch, block):
            if batch is None:
                return on_clones(
                    lambda x: work(x, block),
                    self._env,
                    self.rule,
                    self._margin,
                    self._globals_of_clones,
                )
            return work(batch, block)

    def take_turns(self, batch: BatchEnv) -> None:
        """From now on, have this back end run one episode at a time."""
        self.in_turn = True
        if isinstance(batch, GymnasiumBatch):
            batch.close()
            batch.copy = None
        else:
            batch.capacity, batch.branches = 1, False

    def _watching(self, batch: BatchEnv | None, block: Block) -> AbstractContextManager[None]:
        """Watch the user's functions wherever something may stand in for their instance."""
        if self._make or self.in_turn:
            return nullcontext()
        functions: list[object] = [x for x in (self.rule.function, self._margin) if x is not None]
        policy = foreign_code(block.policy)
        if self._is_copy or isinstance(batch, JudgedBatch):
            watched = functions + policy
        elif batch is None or (
            type(batch) is GymnasiumBatch and is_stock(self._env) and not policy
        ):
            watched = functions  # on clones, or on the copies that lanes may make
        else:
            watched = []
        return self._watch.over(watched, self._env) if watched else nullcontext()

    def close(self) -> None:
        for name in {"plain", "fast"} & vars(self).keys():
            getattr(self, name).close()
        self._env.close()


@contextmanager
def _copying(asked: str) -> Iterator[None]:
    try:
        yield
    except Unfaithful as reason:
        raise InputError(
            f"{asked} needs an environment for each process, and {reason}; "
            f"{_BY_ID}, not an instance"
        ) from None


def _prepared(make: Callable[[], gym.Env], prepare: Callable[[gym.Env], gym.Env]) -> gym.Env:
    return prepare(make())


def _divided(block: Block, pieces: int) -> list[Block]:
    count = len(block.tapes)
    return [block.take(rows) for rows in np.array_split(np.arange(count), min(pieces, count))]


def _tapered(block: Block, pieces: int) -> list[Block]:
    """Each smaller than the last, so that workers end together."""
    count = len(block.tapes)
    edges = np.unique(np.rint(count * (1 - np.linspace(1, 0, pieces + 1) ** 2)).astype(int))
    return [block.take(slice(*ends)) for ends in pairwise(edges)]


_worker: dict[str, Callable[[], _Backends]] = {}  # filled in worker processes only


def _start_worker(recipe: Callable[[], _Backends]) -> None:
    # The signal may reach the whole process group, and the parent wants to finish its iteration.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    # Made at the first call, so that the user's error reaches the parent as it is.
    _worker["backends"] = cache(recipe)


def _join_cluster(recipe: Callable[[], _Backends], name: str, specs: list[EnvSpec]) -> None:
    """Such a worker outlives its callers, and holds the last one's environments."""
    if last := _worker.pop("backends", None):
        last().close()
    register_as(name, specs)
    backends = recipe()
    _worker["backends"] = lambda: backends


def _in_worker(work: Work[T], backend: str | None, place: Place | None, block: Block) -> T:
    backends, work = _worker["backends"](), partial(marking, work, place, None)
    return backends.perform(work, getattr(backends, backend) if backend else None, block)
