"""A batch whose glucose and CGM readings come from simglucose, and not from the kernel."""

from collections import defaultdict
from datetime import datetime, timedelta
from types import SimpleNamespace
from typing import TYPE_CHECKING

from rsrl.backends.batch import Step
from rsrl.backends.glucose import kernel
from rsrl.backends.glucose.batch import GlucoseBatch
from rsrl.core.checks import Array
from rsrl.envs.glucose.model import LANES
from rsrl.envs.glucose.units import START_MINUTE

if TYPE_CHECKING:
    from simglucose.patient.t1dpatient import T1DPatient
    from simglucose.simulation.env import T1DSimEnv

_START = datetime(2000, 1, 1) + timedelta(minutes=START_MINUTE)


class SimglucoseBatch(GlucoseBatch):
    """Keeps the observations, rewards and metrics of ``GlucoseBatch``."""

    def reset(self, scenarios: Array, seeds: Array) -> Array:
        observations = super().reset(scenarios, seeds)
        self._simulations = [self._simulation(i) for i in range(len(observations))]
        return observations

    def _advance(self, ids: Array, out: Step) -> None:
        run = self._run
        for i in ids:
            body, lane = run.bodies[i // LANES], i % LANES
            action = SimpleNamespace(basal=body["insulin"][lane], bolus=0.0)
            step = self._simulations[i].step(action)
            body["mean"][lane], run.episodes[i]["cgm"] = step.info["bg"], step.observation.CGM
        kernel.record(run, ids, 0, len(ids), out)

    def _simulation(self, i: int) -> "T1DSimEnv":
        from simglucose.actuator.pump import InsulinPump
        from simglucose.sensor.cgm import CGMSensor
        from simglucose.simulation.env import T1DSimEnv

        day = self.conditions
        sensor = CGMSensor.withName("GuardianRT")  # the one that reads every five minutes
        sensor._noise_generator = iter(day.sensor_error[i].tolist())
        return T1DSimEnv(
            _patient(self._patient.name, day.sensitivity[i]),
            sensor,
            InsulinPump.withName("Insulet"),
            _Meals(day.meal_minutes[i], day.meal_grams[i]),
        )


class _Meals:
    """A scenario in simglucose's sense. Its own would drop one of two meals in the same minute."""

    start_time = _START

    def __init__(self, minutes: Array, grams: Array) -> None:
        self._grams: defaultdict[datetime, float] = defaultdict(float)
        for minute, amount in zip(minutes, grams, strict=True):
            self._grams[_START + timedelta(minutes=minute)] += amount

    def get_action(self, time: datetime) -> SimpleNamespace:
        return SimpleNamespace(meal=self._grams.get(time, 0.0))


def _patient(name: str, sensitivity: float) -> "T1DPatient":
    """simglucose's patient, from its own table, with the effects of insulin above basal scaled."""
    from simglucose.patient.t1dpatient import T1DPatient

    stock = T1DPatient.withName(name)
    p = SimpleNamespace(**stock._params)  # far quicker to read than a pandas row
    p.kp1 += (sensitivity - 1) * p.kp3 * p.Ib
    p.kp3 *= sensitivity
    p.Vmx *= sensitivity
    return T1DPatient(p, init_state=stock.state)
