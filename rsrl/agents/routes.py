"""A search among routes, for a policy that only chooses, at a few observations that recur.

A better route differs in several choices at once, and each change alone makes things worse, so no
gradient leads there. As in Go-Explore (Ecoffet and others, 2021), the search keeps the best policy
through each observation, and varies those. The promising ones race for the best tail.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.agents.plateaus import traced
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.rollout import Rules
from rsrl.episodes.simulator import SEEDS, Simulator
from rsrl.policies.networks import Linear
from rsrl.risk.sample import tail_threshold

SEARCHING = 0.85  # of the remaining steps, at most; the rest may go to checking the winner
FEWEST_RACES = 3  # over all the scenarios, that those steps must pay for
MOST_OBSERVATIONS = 256  # distinct ones; and each must come up
RECURRENCE = 8  # this often in a batch, on average
TAIL_SCENARIOS, FEWEST_SCENARIOS = 25, 256  # of the race: in its tail, and in all
BROOD = 64  # variations in a round
PATIENCE = 60  # rounds that find nothing better, before the search ends
HEATS = 8, 48  # the scenarios of a race's first two stages
CHECK = 4  # blocks of fresh scenarios, at most, on which the winner meets the old policy,
CERTAINTY = 2.3  # and the standard errors by which it must be ahead there
FIRMNESS = 8.0  # the winner's least lead, in standard deviations of a perturbed score
CHANGES = 0.5, 8.0  # the range of a variation's size, in units of the scores' spread
CALM = -1  # in place of a scenario's number: the one whose normals are all 0

# From a row of parameters and a scenario's number for each episode, and whether to trace them.
Run = Callable[[Array, Array, bool], Episodes]


class Route(NamedTuple):
    """A policy, with its return in the calm scenario, and the observations that it met there."""

    x: Array
    calm: float
    path: list[int]


def reroute(state: State, simulator: Simulator, last: Episodes, mean_weight: float) -> None:
    """Take a better route if there is one, where the search applies and the steps allow it."""
    settings, policy, descent, progress, *_ = state
    if (
        state.fingerprint
        or settings.max_failure_rate
        or policy.layout.real
        or not (progress.short and isinstance(policy, Linear))
    ):
        return
    seen, spsa, rng = traced(last, policy.inputs)[0], descent.spsa, descent.rng
    size = max(round(TAIL_SCENARIOS / settings.rho), FEWEST_SCENARIOS)
    race = size * progress.length
    budget = progress.first_plan - progress.steps - 2 * race  # a block of the check may overrun
    distinct = len(np.unique(seen, axis=0))
    if budget < FEWEST_RACES * race or not 0 < distinct <= min(
        MOST_OBSERVATIONS, len(seen) / RECURRENCE
    ):
        return
    z = rng.standard_normal(((1 + CHECK) * size + 1, state.layout.size))
    z[CALM], seeds = 0, rng.integers(SEEDS, size=len(z))

    def run(parameters: Array, scenarios: Array, watched: bool) -> Episodes:
        seeds[CALM] = rng.integers(SEEDS)  # what is not steered may happen not to be calm
        rules = Rules(settings.episode_steps, settings.discount, False, watch=int(watched))
        tapes = state.layout.tapes(z[scenarios], seeds[scenarios])
        return simulator.run(policy, parameters, tapes, rules)

    search = Search(policy, run, settings.rho, mean_weight, rng, float(last.discounted.min()))
    best = search.best(spsa.x, size, SEARCHING * budget)
    fresh = size + np.arange(CHECK * size).reshape(CHECK, size)
    if best is not None and search.confirms(best, spsa.x, fresh, budget):
        spsa.x = spsa.average = search.firm(best, spsa.perturbation(settings))
        spsa.averaged, progress.rerouted, progress.parted = 0, True, progress.steps + search.steps
    progress.steps += search.steps


@dataclass
class Search:
    """Maximises ``(1 - mean_weight) CVaR + mean_weight mean`` over a fixed set of scenarios."""

    policy: Linear
    simulate: Run
    rho: float
    mean_weight: float
    rng: np.random.Generator
    worst: float  # of all returns so far: what a diverged episode gets
    steps: int = 0
    known: dict[bytes, int] = field(default_factory=dict)  # a number for each observation
    through: dict[int, Route] = field(default_factory=dict)  # the best route by that number

    def best(self, x: Array, size: int, budget: float) -> Array | None:
        """What beats ``x`` on the first ``size`` scenarios, if about ``budget`` steps find it."""
        (leader,), returns = self._explore(x[None]), self._returns(x, np.arange(size))
        hardness, raced, stale = np.zeros(size), set(), 0
        while self.steps < budget and stale < PATIENCE and 0 < len(self.known) <= MOST_OBSERVATIONS:
            before = [route.calm for route in self.through.values()]
            brood = self._explore(self._vary(leader))
            stale = (stale + 1) * (before == [route.calm for route in self.through.values()])
            for route in sorted(brood, key=lambda route: -route.calm):
                if route.calm <= self._score(returns) or self.steps >= budget:
                    break
                if (key := self.policy.act(*self._at_known(route.x)).tobytes()) not in raced:
                    raced.add(key)
                    if (better := self._race(route, returns, hardness)) is not None:
                        leader, returns, stale = route, better, 0
        return None if np.array_equal(leader.x, x) else leader.x

    def confirms(self, new: Array, old: Array, blocks: Array, budget: float) -> bool:
        """Whether ``new`` is clearly the better, on scenarios that had no part in choosing it."""
        returns = np.zeros((2, 0))
        for block in blocks:
            returns = np.hstack([returns, [self._returns(x, block) for x in (new, old)]])
            gains = self._terms(returns[0]) - self._terms(returns[1])
            if gains.mean() > CERTAINTY * gains.std() / np.sqrt(len(gains)):
                return True
            if gains.mean() <= 0 or self.steps >= budget:
                break
        return False

    def _terms(self, returns: Array) -> Array:
        """Each episode's term of the score, by Rockafellar and Uryasev's formula."""
        level = -tail_threshold(-returns, np.ones(len(returns)), self.rho)
        tail = level + np.minimum(returns - level, 0) / self.rho
        return (1 - self.mean_weight) * tail + self.mean_weight * returns

    def _score(self, returns: Array) -> float:
        return float(self._terms(returns).mean())

    def _run(self, parameters: Array, scenarios: Array, watched: bool) -> tuple[Episodes, Array]:
        done = self.simulate(parameters, scenarios, watched)
        self.steps += int(done.steps.sum())
        self.worst = min(self.worst, float(done.discounted.min()))
        return done, np.where(done.diverged, self.worst, done.discounted)

    def _returns(self, x: Array, scenarios: Array) -> Array:
        return self._run(np.tile(x, (len(scenarios), 1)), scenarios, False)[1]

    def _explore(self, parameters: Array) -> list[Route]:
        """Run each in the calm scenario, and keep it wherever it is as good as the best."""
        done, returns = self._run(parameters, np.full(len(parameters), CALM), True)
        routes = [Route(x, float(calm), []) for x, calm in zip(parameters, returns, strict=True)]
        for row, root in zip(*traced(done, self.policy.inputs), strict=True):
            place = self.known.setdefault(row.tobytes(), len(self.known))
            routes[root].path.append(place)
            if routes[root].calm >= self.through.get(place, routes[root]).calm:
                self.through[place] = routes[root]
        return routes

    def _at_known(self, x: Array) -> tuple[Array, Array]:
        observations = np.frombuffer(b"".join(self.known)).reshape(len(self.known), -1)
        return np.tile(x, (len(observations), 1)), observations

    def _vary(self, leader: Route) -> Array:
        """Kept routes, with other scores at a few observations. Half are the leader's elsewhere."""
        rng, count = self.rng, len(self.known)
        place, inputs = self.policy.last_layer(leader.x, self._at_known(leader.x)[1])
        inverse, brood = np.linalg.pinv(inputs), np.tile(leader.x, (BROOD, 1))

        def scores(x: Array) -> Array:
            found = inputs @ x[place].reshape(-1, inputs.shape[1]).T
            found -= found.mean(axis=1, keepdims=True)
            return found / (found.std() or 1.0)

        leading = scores(leader.x)
        for child, at in zip(brood, rng.integers(count, size=BROOD), strict=True):
            parent = self.through[at] if rng.random() < 0.75 else leader
            wanted = scores(parent.x)
            if rng.random() < 0.5:
                aside = np.isin(np.arange(count), parent.path, invert=True)
                wanted[aside] = leading[aside]
            changed = rng.random(count) < count ** -rng.uniform(0.25, 1)
            changed[at] |= rng.random() < 0.5
            size = np.exp(rng.uniform(*np.log(CHANGES)))
            wanted += size * changed[:, None] * rng.standard_normal(wanted.shape)
            child[place] = (inverse @ wanted).T.ravel()
        return brood

    def _race(self, route: Route, leading: Array, hardness: Array) -> Array | None:
        """Its returns, if they beat the ``leading`` ones. Most lose after a few episodes.

        It must do better in a sample of the leader's tail. Then come the scenarios that were
        hardest for others, while the rest are taken to be calm.
        """
        size, target = len(leading), self._score(leading)
        tail = np.lexsort((self.rng.random(size), leading))[:TAIL_SCENARIOS]
        first = self.rng.permutation(tail)[: HEATS[0]]
        rest = np.setdiff1d(np.arange(size), first)
        rest = rest[np.argsort(-hardness[rest], kind="stable")]
        returns = np.full(size, route.calm)
        for heat in (first, *np.split(rest, HEATS[1:])):
            returns[heat] = self._returns(route.x, heat)
            hardness[heat] = np.maximum(hardness[heat], route.calm - returns[heat])
            if self._score(returns) <= target or returns[first].sum() <= leading[first].sum():
                return None
        return returns

    def firm(self, x: Array, perturbation: float) -> Array:
        """The same choices, by leads that a perturbation seldom overturns."""
        place, inputs = self.policy.last_layer(x, self._at_known(x)[1])
        scores = inputs @ x[place].reshape(-1, inputs.shape[1]).T
        ranked = (np.sort(scores[:, each.scores]) for each in self.policy.layout.choices)
        leads = [each[:, -1] - each[:, -2] for each in ranked if each.shape[1] > 1]
        least = np.min(leads / np.linalg.norm(inputs, axis=1))
        firm = x.copy()
        firm[place] *= FIRMNESS * perturbation / max(least, 1e-6)
        return firm
