"""Pairs of episodes, with and without each disturbance, that show whether it does anything."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from rsrl.core.watchdog import Breakdown
from rsrl.draws.tape import Tapes
from rsrl.envs.scenario import layers
from rsrl.envs.wrappers.parameters import ParameterNoise
from rsrl.envs.wrappers.switches import Disturbance, Switch, switched
from rsrl.episodes.binding import BoundPolicy
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.probes import alike, summing
from rsrl.episodes.simulator import SEEDS, Simulator

PAIRS = 8  # the most for one disturbance; the first pair that differs settles the matter


class Effects:
    """Runs the pairs for one policy.

    Attributes:
        episodes, steps: how many they have taken.
    """

    def __init__(self, bound: BoundPolicy, simulator: Simulator) -> None:
        self._bound, self._simulator = bound, simulator
        self._scenarios = np.random.default_rng(0).standard_normal((PAIRS, simulator.dim))
        self.episodes = self.steps = 0

    def warnings(self) -> tuple[str, ...]:
        """One for each disturbance that changed no observation, no reward and no ending."""
        as_it_is = cache(self._run)

        def differs(wrapper: Disturbance, switch: Switch, pair: int) -> bool:
            with switched(wrapper, switch.on):
                disturbed = self._run(pair) if switch.on else as_it_is(pair)
            with switched(wrapper, switch.off):
                calm = self._run(pair)
            return disturbed is None or calm is None or not alike(disturbed, calm)

        return tuple(
            f"{switch.name} changed nothing in {PAIRS} pairs of episodes with and without it, so "
            "the policy is not put to that test; disturb something that the simulation uses, or "
            "leave it out"
            for wrapper, switch in self._switches()
            if not any(differs(wrapper, switch, pair) for pair in range(PAIRS))
        )

    def _switches(self) -> Iterator[tuple[Disturbance, Switch]]:
        """rsrl's own simulators heed every action and push, but not every parameter of a model."""
        kind = ParameterNoise if self._simulator.fast else Disturbance
        for layer in layers(self._simulator.env):
            if isinstance(layer, kind):
                yield from ((layer, switch) for switch in layer.switches())

    def _run(self, pair: int) -> Episodes | None:
        """One episode, on the instance whose wrappers are switched. None if it raised."""
        (policy, parameters, _), simulator = self._bound, self._simulator
        tapes = Tapes.of(self._scenarios[pair : pair + 1], np.array([SEEDS + pair]))
        try:
            done = simulator.run_here(policy, parameters, tapes, summing(self._bound, simulator))
        except Breakdown:
            raise
        except Exception:  # if the switch was not the cause, the episodes that count will raise it
            return None
        self.episodes, self.steps = self.episodes + 1, self.steps + int(done.steps.sum())
        return done
