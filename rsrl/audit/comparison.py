"""Two policies on the same episodes."""

from contextlib import closing
from dataclasses import dataclass

from rsrl.audit.breakdowns import reporting
from rsrl.audit.course import Audit, Options
from rsrl.audit.paired import SharedEpisodes, search_each
from rsrl.backends.choice import EnvLike
from rsrl.core.checks import Seed, check_rho, make_rng
from rsrl.core.display import Displayed, Table, number, span
from rsrl.core.limits import check_episodes
from rsrl.envs.failure import Failure
from rsrl.episodes.binding import bind
from rsrl.episodes.simulator import Simulator
from rsrl.policies.paths import PolicyOrPath, open_policies
from rsrl.sampling.blame import ExtremeDraws
from rsrl.sampling.intervals import Estimate, Interval
from rsrl.sampling.mixture import Mixture
from rsrl.sampling.runner import Runner


@dataclass(frozen=True)
class Difference:
    """One figure of both policies, ``second - first``, and a 95% interval for that."""

    first: float
    second: float
    difference: float
    interval: Interval


@dataclass(frozen=True)
class Comparison(Displayed):
    """How two policies differ. An interval that holds 0 shows no difference.

    Attributes:
        mean, cvar: of the return; the lower tail has the mass ``rho``.
        calls: the episodes run, by both policies and in their searches.
        sampling: ``"importance"`` or ``"plain"``.
        failure_rule: what completes "A failure is counted when ...".
    """

    mean: Difference
    cvar: Difference
    failure_rate: Difference
    rho: float
    calls: int
    sampling: str
    warnings: tuple[str, ...] = ()
    failure_rule: str = ""

    def _tables(self) -> list[Table]:
        rows = [["", "First", "Second", "Second - first", "95% interval"]]
        names = "Mean return", f"CVaR at {self.rho:g}", "Failure rate"
        for name, x in zip(names, (self.mean, self.cvar, self.failure_rate), strict=True):
            rows.append([name, *map(number, (x.first, x.second, x.difference)), span(x.interval)])
        title = f"Comparison: {self.calls:,} episodes, {self.sampling} sampling"
        rule = [f"A failure is counted when {self.failure_rule}."] * bool(self.failure_rule)
        return [Table(title, rows, self.warnings, rule)]


def compare(
    first: PolicyOrPath,
    second: PolicyOrPath,
    env: EnvLike,
    rho: float = 0.01,
    episodes: int = 10_000,
    seed: Seed = None,
    *,
    importance_sampling: bool = True,
    deterministic: bool = True,
    workers: int | None = None,
    failure: Failure | str | None = None,
    cluster: str | None = None,
) -> Comparison:
    """Run two policies on the same scenarios and the same noise, so that shared luck cancels.

    The arguments are those of ``evaluate``, and each policy has the budget ``episodes``. Searches
    first find each one's own ways to fail, and the shared episodes are then drawn afresh towards
    all of them. Episodes are never split, since clones cannot be paired.

    Returns:
        Each figure of both, with a paired interval for its difference.

    Raises:
        InputError: as for ``evaluate``.
    """
    warnings, count, rng = check_rho(rho), check_episodes(episodes), make_rng(seed)
    named = open_policies([first, second], env, deterministic)
    simulator = Simulator(named.env, workers, failure, measuring=True, cluster=cluster)
    with closing(simulator):
        bound = [bind(policy, simulator, deterministic) for policy in named.policies]
        options = Options(rho, importance_sampling)
        audits = [Audit(Runner(simulator, each, rng, count), options) for each in bound]
        with reporting(audits[0]):
            mixtures = search_each(audits)
            try:
                shared = _run_both(audits, mixtures)
            except ExtremeDraws:
                shared = _run_both(audits, [Mixture.of(x.space) for x in mixtures])
        warnings += audits[0].warnings + simulator.warnings
        for place, name in enumerate(("first", "second")):
            own = named.warnings[place] + shared.warnings(place)
            warnings += tuple(f"{name} policy: {text}" for text in own)
    pairs = shared.pair(0, 1)
    return Comparison(
        _difference(*(sample.mean() for sample in (*pairs[:2], pairs))),
        _difference(*(sample.cvar(rho) for sample in (*pairs[:2], pairs))),
        _difference(*(sample.rate() for sample in (*pairs[:2], pairs))),
        float(rho),
        sum(audit.runner.calls for audit in audits),
        "importance" if pairs.first.steered else "plain",
        warnings,
        simulator.rule.description,
    )


def _difference(first: Estimate, second: Estimate, change: Estimate) -> Difference:
    return Difference(first.value, second.value, second.value - first.value, change.interval)


def _run_both(audits: list[Audit], mixtures: list[Mixture]) -> SharedEpisodes:
    """Spend what is left of both budgets on the same tapes."""
    shared = SharedEpisodes(audits, mixtures)
    while (room := min(audit.room for audit in audits)) > 0 or not shared.count(0):
        # Steered episodes may last longer than others, so the budget is neared by halves.
        shared.run((0, 1), max(room // 2, 2) if audits[0].runner.strict else room)
    return shared
