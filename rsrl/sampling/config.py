"""Every tuning constant of the samplers. None of them affects whether an estimate is unbiased."""

from dataclasses import dataclass

COMMON = 0.05  # a failure rate from which failures are not rare


@dataclass(frozen=True)
class ShiftConfig:
    """How shifts and single draws are fitted."""

    window_values: int = 1024  # the most draws that one window moves
    series: int = 32  # values of one source at the reset, from which they may be a series
    components: int = 8
    enough: int = 100  # effective episodes; the weights of fewer are flattened for the fit
    delay: float = 3.0  # steps by which a cause may come sooner or later before its failure
    deepest: int = 9  # a single draw goes out to a tail of one in ten to this power
    exploring: float = 0.2  # the share of a proposal that is left as it was before any fit
    stretch: float = 0.75  # a shift grows by this power of the ratio by which the noise falls


@dataclass(frozen=True)
class ScreenConfig:
    """How scenarios are ranked, and how strongly the worst are preferred."""

    rarest: float = 5e-4  # a rarer top would need a pool that costs more than the episodes
    pool: int = 30  # scenarios in the top, in the pool that ranks the scores
    steepness: float = 1.25  # at 1, each halving of the pool gets as many episodes as the last
    penalty: float = 0.12  # on the network's weights, for each input


@dataclass(frozen=True)
class SplitConfig:
    """When splitting is tried, and how its score is learnt."""

    fewest_episodes: int = 4000  # with fewer, learning the score takes most of them
    tried_from: float = 80.0  # the relative variance of one episode of the best mixture
    luck: float = 50.0  # a trial with only so many effective failures may show half of that
    lead: float = 2.0  # by which a mixture must beat it, as a trial hides a mixture's worst weights
    trials: int = 4  # rounds, each of which also refines the levels
    looks: int = 200  # at the score in an episode; a look costs about a step
    horizons: float = 3.0  # the score's discount is 1 - horizons / steps: 0.997 at 1,000 steps
    states: int = 12_000  # to learn from, of each kind: before a failure, and safe
    penalty: float = 10.0  # on the network's weights
    doomed: float = 2.0  # the logit past which clones would only repeat each other's failure


@dataclass(frozen=True)
class SearchConfig:
    """How the search spends its episodes, and what it hands on to the estimate.

    Sizes of rounds are shares of the geometric mean of the budget and ``usual_budget``, so the
    search takes less of a large budget than of a small one.
    """

    fewest_episodes: int = 1000  # with fewer, a search cannot learn enough to pay
    usual_budget: int = 10_000
    search_share: float = 0.4  # of the budget, past which no further round of the search begins
    small_round: float = 0.01
    round: float = 0.035

    monte_carlo_share: float = 0.4  # of the whole budget
    round_monte_carlo: float = 0.1  # of a steered round of the search
    cautious_share: float = 0.8  # of the final episodes, where the rate's top must be the bound

    common_rate: float = COMMON  # failures this common need no steering, and give a fit enough
    countable: float = 15.0  # failures in the whole budget, from which counting them does well
    noise_step: float = 1.45  # the ratio of one noise scale to the next
    max_noise: float = 8.0

    widest_rho: float = 0.1  # a wider tail needs no steering
    tail_weight: float = 0.1  # of the tail's relative variance, beside the failure rate's
    deep_rho: float = 0.002  # a narrower tail is what its user came for, and weighs the inverse
    fewest_to_fit: int = 5
    most_to_fit: int = 1500
    worthwhile: float = 1.25  # the least gain in a trial for which to leave Monte Carlo

    shifts: ShiftConfig = ShiftConfig()
    screen: ScreenConfig = ScreenConfig()
    split: SplitConfig = SplitConfig()
    without: frozenset[str] = frozenset()  # mechanisms that an ablation turns off


@dataclass(frozen=True)
class IntervalConfig:
    """When a weighted sample is trusted."""

    fewest: int = 10  # effective episodes: with fewer, a figure is off by two in one run of twenty
    common: float = COMMON  # a rate from which the weights are normalised
    heaviest_tail: float = 6.0  # at a Pareto shape of 0.86, which no sample tells from infinite
    false_alarm: float = 1e-3  # the chance of finding a disagreement where there is none


@dataclass(frozen=True)
class Limits:
    """Bounds on memory, and on the time between two looks at the clock."""

    budget: int = 4_000_000  # episodes, past which the search's rounds grow no more
    round_episodes: int = 8192  # that are drawn at a time
    values: int = 2**20  # in one array of draws or of states
    piece_steps: int = 50_000  # a few seconds on Gymnasium; Ctrl-C loses at most one piece
    first_piece: int = 8  # episodes; each next piece is up to this many times the last
    fast: int = 50  # times as much of both on rsrl's own simulators
    shared_seconds: float = 2.0  # of work for every worker at a time
    block_seconds: float = 0.1  # or this much for each block, if that is more
    timed_pieces: int = 10  # the fewest that fit into a time limit
    rows: int = 400_000  # of a tally; past that, neighbours among the better half are merged
    scenarios: int = 20_000  # that a tally keeps, of the lowest returns
    failures: int = 2000  # that it keeps in full
    records: int = 10  # of the worst episodes


@dataclass(frozen=True)
class FitConfig:
    """The sizes of the iterative fits."""

    iterations: int = 20  # of a fit of shares, which so stops short of fitting a trial's noise
    hidden: int = 32  # units in a network's first layer
    epochs: int = 100


INTERVALS, LIMITS, FITS = IntervalConfig(), Limits(), FitConfig()
