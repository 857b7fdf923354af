"""Environments: rsrl's own, and the scenarios, noise and failure rules of any."""

import gymnasium

from rsrl.envs.scenario import draw_scenario
from rsrl.envs.wrappers.disturbances import ActionDelay, Push, SensorDropout
from rsrl.envs.wrappers.hard_cases import HardCases
from rsrl.envs.wrappers.noise import ActionNoise, ObservationNoise
from rsrl.envs.wrappers.parameters import ParameterNoise

__all__ = [
    "ActionDelay",
    "ActionNoise",
    "HardCases",
    "ObservationNoise",
    "ParameterNoise",
    "Push",
    "SensorDropout",
    "draw_scenario",
]

gymnasium.register("rsrl/Glucose-v0", "rsrl.envs.glucose.env:GlucoseEnv")
gymnasium.register("rsrl/Simglucose-v0", "rsrl.envs.glucose.simglucose:SimglucoseEnv")
gymnasium.register("rsrl/Portfolio-v0", "rsrl.envs.portfolio:PortfolioEnv")
