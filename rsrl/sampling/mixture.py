"""Proposals, and the sampler that mixes them with Monte Carlo."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

import numpy as np

from rsrl.core.checks import Array
from rsrl.draws.tape import Tapes
from rsrl.sampling.runner import Runner
from rsrl.sampling.space import Batch, Normals, Space

LARGEST_LOG = 600.0  # its exponential is finite, and no weight that small matters


class Sampler(Protocol):
    """A frozen way to draw episodes."""

    @property
    def max_weight(self) -> float: ...

    def sample(self, runner: Runner, count: int) -> Iterator[Batch]:
        """Spend about the steps of this many episodes, and give the batches as they come."""


class Proposal(Protocol):
    """A distribution of tapes, ``q``, whose density is known beside the true one, ``p``."""

    def draw(self, space: Space, expected: float, rng: np.random.Generator) -> Tapes:
        """Independent tapes; this many on average."""

    def ratios(self, normals: Normals) -> Array:
        """``q / p`` for any episodes. A draw that never came counts 1."""


class Role(NamedTuple):
    """What a proposal is in a mixture: its kind, and whether it aims at failures or the tail."""

    kind: str
    target: str


@dataclass(frozen=True)
class Mixture:
    """Monte Carlo and some proposals, each with its share of the episodes.

    An episode is weighed against them all, ``w = p / sum_k share_k q_k``: the balance heuristic of
    Veach and Guibas (1995). So no weight exceeds one over Monte Carlo's share.

    Attributes:
        shares: Monte Carlo's, and then each proposal's.
    """

    space: Space
    proposals: Mapping[Role, Proposal]
    shares: Array

    @classmethod
    def of(
        cls,
        space: Space,
        proposals: Mapping[Role, Proposal] | None = None,
        monte_carlo: float = 1.0,
        odds: Array | None = None,
    ) -> Self:
        """The proposals divide what Monte Carlo leaves by their ``odds``, or else equally."""
        if not proposals:
            return cls(space, {}, np.ones(1))
        odds = np.ones(len(proposals)) if odds is None else odds
        kept = {role: proposals[role] for role, x in zip(proposals, odds, strict=True) if x}
        others = (1 - monte_carlo) * odds[odds > 0] / odds.sum()
        return cls(space, kept, np.append(monte_carlo, others))

    @property
    def max_weight(self) -> float:
        return float(1 / self.shares[0])

    @classmethod
    def of_all(cls, mixtures: Sequence["Mixture"]) -> Self:
        """An equal share of each. Each one's space must have grown from that of the one before."""
        proposals = {
            role._replace(target=f"{role.target} {i}"): proposal
            for i, mixture in enumerate(mixtures)
            for role, proposal in mixture.proposals.items()
        }
        plain = sum(mixture.shares[0] for mixture in mixtures)
        shares = np.concatenate([[plain], *(mixture.shares[1:] for mixture in mixtures)])
        return cls(mixtures[-1].space, proposals, shares / len(mixtures))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Tapes, Array, float]:
        """At most ``count`` tapes in random order; which are Monte Carlo's; and their effort."""
        parts = [self.space.tapes(rounded(count * self.shares[0], rng), rng)]
        if not self.proposals:
            return parts[0], np.ones(count, bool), count
        for proposal, share in zip(self.proposals.values(), self.shares[1:], strict=True):
            parts.append(proposal.draw(self.space, count * share, rng))
        if not len(tapes := Tapes.join(parts)):  # screening may pass none of a very few
            return self.draw(count, rng)
        rows = rng.permutation(len(tapes))[:count]
        return tapes[rows], rows < len(parts[0]), count * len(rows) / len(tapes)

    def ratios(self, tapes: Tapes, steps: Array) -> Array:
        """Monte Carlo's ``q / p`` and each proposal's, a column each."""
        if not self.proposals or not len(tapes):
            return np.ones((len(tapes), len(self.shares)))
        parts = [
            np.column_stack([proposal.ratios(normals) for proposal in self.proposals.values()])
            for normals in self.space.normals(tapes, steps)
        ]
        return np.column_stack([np.ones(len(tapes)), np.vstack(parts)])

    def weights(self, tapes: Tapes, steps: Array) -> Array:
        return 1 / (self.ratios(tapes, steps) @ self.shares)

    def sample(self, runner: Runner, count: int) -> Iterator[Batch]:
        tapes, monte_carlo, effort = self.draw(count, runner.rng)
        allowance = count * runner.length if runner.strict else np.inf
        for rows, done in runner.pieces(tapes, 0, allowance, steered=~monte_carlo):
            weights, share = self.weights(tapes[rows], done.steps), len(done) / len(tapes)
            yield Batch(tapes[rows], done, weights, effort * share, monte_carlo[rows])


def rounded(expected: float, rng: np.random.Generator) -> int:
    """A whole number with this mean."""
    whole = int(expected)
    return whole if whole == expected else whole + int(rng.random() < expected - whole)


def sum_of_exponentials(logs: Array) -> Array:
    """The sum of the exponentials of each row, without overflow."""
    return np.exp(np.minimum(logs, LARGEST_LOG)).reshape(len(logs), -1).sum(axis=1)
