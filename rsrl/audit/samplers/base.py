"""The interface of a sampler, and the mixture of proposals, which is the usual one."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from rsrl.audit.runner import Runner
from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.episodes.layout import Layout
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.simulator import SEEDS

PLAIN = "plain sampling"


class Draws(NamedTuple):
    """Independent weighted episodes, a row each.

    For any figure ``f`` of an episode, ``sum(weights * f) / effort`` is an unbiased estimate of
    its mean.
    """

    tapes: Tapes
    episodes: Episodes
    weights: Array
    effort: float


class Sampler(Protocol):
    """A frozen way to draw episodes.

    Attributes:
        heaviest: the greatest weight that an episode can have.
    """

    @property
    def heaviest(self) -> float: ...

    def sample(self, runner: Runner, episodes: int) -> Iterator[Draws]:
        """Spend about the steps of this many episodes, and give the draws as they come."""


class Proposal(Protocol):
    """A law of tapes, ``q``, known beside their true law, ``p``."""

    def draw(self, expected: float, rng: np.random.Generator) -> Tapes:
        """Independent tapes; this many on average."""

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        """``q / p`` for any tapes, over their scenario and the noise of so many steps."""


@dataclass(frozen=True)
class Plain:
    """The true law."""

    layout: Layout

    def draw(self, expected: float, rng: np.random.Generator) -> Tapes:
        z = rng.standard_normal((n := rounded(expected, rng), self.layout.dim))
        return Tapes.of(z, self.layout.seeds(fresh_seeds(n, rng)))

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        return np.ones(len(tapes))


@dataclass(frozen=True)
class Mixture:
    """Proposals by name, each with its share of the episodes. The first is plain.

    An episode is weighed against them all, ``w = p / sum_k share_k q_k``: the balance heuristic of
    Veach and Guibas (1995). So no weight exceeds one over the plain share.
    """

    layout: Layout
    proposals: Mapping[str, Proposal]
    shares: Array

    @classmethod
    def of(cls, layout: Layout, others: Mapping[str, Proposal], plain: float = 1.0) -> "Mixture":
        """With a plain share, and equal ones for the others."""
        shares = [plain, *[(1 - plain) / len(others)] * len(others)] if others else [1.0]
        return cls(layout, {PLAIN: Plain(layout), **others}, np.array(shares))

    @property
    def plain(self) -> bool:
        return len(self.proposals) == 1

    @property
    def heaviest(self) -> float:
        return float(1 / self.shares[0])

    def beside(self, other: "Mixture") -> "Mixture":
        """Half of each, with one plain share."""
        _, *rest = other.proposals.items()
        shares = np.concatenate([self.shares, other.shares[1:]]) / 2
        shares[0] += other.shares[0] / 2
        layout = max(self.layout, other.layout, key=lambda layout: layout.steps)
        return Mixture(layout, {**self.proposals, **{f"other {k}": v for k, v in rest}}, shares)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tapes, Array, float]:
        """At most ``count`` tapes in random order; which are plain; and their effort."""
        pairs = zip(self.proposals.values(), self.shares, strict=True)
        parts = [proposal.draw(count * share, rng) for proposal, share in pairs]
        if not len(tapes := Tapes.join(parts)):  # screening may pass none of a very few
            return self.draw(count, rng)
        rows = np.arange(count) if self.plain else rng.permutation(len(tapes))[:count]
        return tapes[rows], rows < len(parts[0]), count * len(rows) / len(tapes)

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        """Each proposal's ``q / p``, a column each. All speak of the same rows of the tape."""
        steps = np.maximum(steps, self.layout.steps)
        return np.column_stack([each.ratios(tapes, steps) for each in self.proposals.values()])

    def sample(self, runner: Runner, episodes: int) -> Iterator[Draws]:
        tapes, _, effort = self.draw(episodes, runner.rng)
        allowance = episodes * runner.length if runner.strict else np.inf
        for rows, done in runner.pieces(tapes, 0, allowance):
            weights = 1 / (self.ratios(tapes[rows], done.steps) @ self.shares)
            runner.note_lengths(done.steps, weights * self.shares[0])
            yield Draws(tapes[rows], done, weights, effort * len(done) / len(tapes))


def fresh_seeds(count: int, rng: np.random.Generator) -> Array:
    """Seeds that training never uses."""
    return SEEDS + rng.integers(SEEDS, size=count)


def rounded(expected: float, rng: np.random.Generator) -> int:
    """A whole number with this mean."""
    whole = int(expected)
    return whole if whole == expected else whole + int(rng.random() < expected - whole)
