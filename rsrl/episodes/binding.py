"""A policy of any kind, made ready to run on a simulator."""

from typing import NamedTuple

import numpy as np

from rsrl.backends.normalizers import statistics
from rsrl.core.checks import Array, InputError
from rsrl.draws.tape import Tapes
from rsrl.episodes.outcomes import Episodes
from rsrl.episodes.simulator import Simulator
from rsrl.episodes.stepping import Rules
from rsrl.policies.base import BatchPolicy, PolicyLike
from rsrl.policies.external import ExternalPolicy


class BoundPolicy(NamedTuple):
    """A policy under test, with its one vector of parameters."""

    policy: BatchPolicy
    parameters: Array
    rules: Rules

    def run(self, simulator: Simulator, tapes: Tapes, watch: int = 0) -> Episodes:
        return simulator.run(self.policy, self.parameters, tapes, self.rules._replace(watch=watch))


def bind(policy: PolicyLike, simulator: Simulator, deterministic: bool) -> BoundPolicy:
    """Make a policy ready. An rsrl agent binds itself, and any other is called from outside."""
    bound = own(policy, simulator) if (own := getattr(type(policy), "_bind", None)) else None
    if bound is None:
        if any(each.count < 1 for each in statistics(simulator.env, ["obs_rms"])):
            raise InputError(
                "this environment's NormalizeObservation has no statistics yet, so the policy "
                "would not see what it trained on; set its obs_rms to the one from training, or "
                "leave the wrapper out"
            )
        spaces = simulator.env.observation_space, simulator.env.action_space
        bound = BoundPolicy(
            ExternalPolicy(policy, *spaces, simulator.normalizer), np.zeros(0), Rules()
        )
    if not deterministic and not bound.policy.stochastic:
        raise InputError(
            "deterministic=False cannot apply: this policy has one mode; leave it out "
            "(on the command line, it is --stochastic)"
        )
    simulator.admit(bound.policy)
    return bound._replace(rules=Rules(deterministic=deterministic))
