"""Any policy, made ready to run on a simulator."""

from typing import Any, NamedTuple

import numpy as np

from rsrl.agents import spaces
from rsrl.agents.agent import CVaRSPSA
from rsrl.agents.foreign import Foreign
from rsrl.agents.policies import Startable
from rsrl.agents.rollout import Episodes, Rules
from rsrl.agents.simulator import Simulator
from rsrl.risk.checks import Array, InputError


class Subject(NamedTuple):
    """A policy under test, with its one vector of parameters."""

    policy: Startable
    parameters: Array
    rules: Rules

    def run(self, simulator: Simulator, scenarios: Array, seeds: Array) -> Episodes:
        parameters = np.tile(self.parameters, (len(seeds), 1))
        return simulator.run(self.policy, parameters, scenarios, seeds, self.rules)


def subject_of(policy: Any, simulator: Simulator, deterministic: bool) -> Subject:
    own: Startable
    env = simulator.env
    if isinstance(policy, CVaRSPSA) and type(policy).predict is CVaRSPSA.predict:
        simulator.refuse_normalizer()
        spaces.check_fit(policy._state.policy, env)
        if policy._residual:
            policy._residual.check()
        own, parameters = policy._acting, policy.parameters
        can_draw = policy._state.policy.stochastic
    else:
        own = Foreign(policy, env.observation_space, env.action_space, simulator.normalizer)
        parameters, can_draw = np.zeros(0), own.stochastic
    if not deterministic and not can_draw:
        raise InputError("deterministic=False cannot apply: this policy has one mode; leave it out")
    return Subject(own, parameters, Rules(deterministic=deterministic))
