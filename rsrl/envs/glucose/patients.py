"""The 30 virtual patients. Their parameters are simglucose's: see ``patients.LICENSE``."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field
from importlib.resources import files
from typing import NamedTuple

from rsrl.core.checks import InputError, check_choice
from rsrl.envs.glucose.units import PMOL_PER_UNIT, STEP_MINUTES

LARGEST_BOLUS_GRAMS = 250.0  # one step can cover this much carbohydrate


class Physiology(NamedTuple):
    """Parameters of the UVA/Padova model, under simglucose's names. Rates are per minute."""

    BW: float  # body weight, kg
    # The gut
    kmax: float
    kmin: float
    b: float
    d: float
    kabs: float
    f: float
    # Glucose: production, use by the brain, the kidneys, exchange, use by tissue, the skin
    kp1: float
    kp2: float
    kp3: float
    Fsnc: float
    ke1: float
    ke2: float
    k1: float
    k2: float
    Vm0: float
    Vmx: float
    Km0: float
    Vg: float
    ksc: float
    # Insulin: absorption, clearance, action
    kd: float
    ka1: float
    ka2: float
    m1: float
    m2: float
    m30: float
    m4: float
    Vi: float
    p2u: float
    ki: float
    # The fasting steady state, and the infusion that holds it
    u2ss: float
    Gpb: float
    Gtb: float
    Ib: float
    Ipb: float
    Ilb: float
    isc1ss: float
    isc2ss: float


@dataclass(frozen=True)
class Patient:
    """A virtual patient and their pump settings."""

    name: str
    carb_ratio: float  # grams of carbohydrate that one unit covers
    correction_factor: float  # mg/dL by which one unit lowers glucose
    physiology: Physiology = field(repr=False)

    @property
    def basal(self) -> float:
        """The insulin rate that holds fasting glucose steady, in U/min."""
        return self.physiology.u2ss * self.physiology.BW / PMOL_PER_UNIT

    @property
    def max_insulin(self) -> float:
        """The pump's highest rate, in U/min."""
        return round(LARGEST_BOLUS_GRAMS / self.carb_ratio / STEP_MINUTES, 2)


def _read_patients() -> dict[str, Patient]:
    text = files("rsrl.envs.glucose").joinpath("patients.csv").read_text(encoding="utf-8")
    return {
        row["Name"]: Patient(
            row["Name"],
            float(row["CR"]),
            float(row["CF"]),
            Physiology(*(float(row[name]) for name in Physiology._fields)),
        )
        for row in csv.DictReader(text.splitlines())
    }


_BY_NAME = _read_patients()
PATIENTS = tuple(_BY_NAME)


def load_patient(name: str) -> Patient:
    """One of ``PATIENTS``, by name.

    >>> patient = load_patient("adult#001")
    >>> round(patient.basal, 4), patient.carb_ratio, patient.max_insulin
    (0.0211, 10.0, 5.0)
    """
    check_choice("patient", name, PATIENTS)
    return _BY_NAME[name]


def load_cohort(names: str | Sequence[str]) -> tuple[Patient, ...]:
    """The patients in a list of names, or the one of a name."""
    listed = list(names) if isinstance(names, list | tuple) else [names]
    if not listed:
        raise InputError("the list of patients is empty; name at least one, such as 'adult#001'")
    return tuple(load_patient(name) for name in listed)  # type: ignore[arg-type]
