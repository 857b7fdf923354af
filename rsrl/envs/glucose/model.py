"""The UVA/Padova model of type 1 diabetes, by RK4 at one minute, for ``LANES`` bodies at once.

Every loop over lanes has a fixed length, fixed offsets and no call, so it compiles to vector
instructions, and a body's numbers do not depend on its lane or its neighbours.
"""

import numpy as np

from rsrl.core.checks import Array
from rsrl.envs.glucose.patients import Physiology
from rsrl.envs.glucose.units import PMOL_PER_UNIT, STEP_MINUTES
from rsrl.envs.jit import Record, arithmetic

LANES = 32  # bodies stepped together, so that the loops over them vectorise
EATING_RATE = 5.0  # g/min
FASTEST_UPTAKE = 2.0  # per minute; RK4 is unstable beyond 2.78

STATES = 13  # the model's differential equations
SOLID, LIQUID, GUT = 0, 1, 2  # carbohydrate in the stomach and the intestine, mg
PLASMA, TISSUE, SKIN = 3, 4, 5  # glucose, mg/kg
DEPOT, MONOMER, BLOOD, LIVER = 6, 7, 8, 9  # insulin, pmol/kg
ON_UPTAKE, DELAYED, ON_PRODUCTION = 10, 11, 12  # insulin's action, pmol/L

BODIES = np.dtype(
    [
        ("state", float, (STATES, LANES)),
        ("point", float, (STATES, LANES)),  # at which RK4 takes the next slope,
        ("total", float, (STATES, LANES)),  # and the state with the slopes so far
        ("sensitivity", float, LANES),
        ("plate", float, LANES),  # g served and not yet eaten
        ("bite", float, LANES),  # g eaten in this minute
        ("meal", float, LANES),  # mg: the stomach's content as eating began, and all eaten since
        # A step's input
        ("insulin", float, LANES),  # U/min
        ("served", float, (STEP_MINUTES, LANES)),  # g
        # A step's output: glucose under the skin, mg/dL
        ("mean", float, LANES),
        ("last", float, LANES),
    ],
    align=True,
)
WEIGHTS, REACHES = (1 / 6, 1 / 3, 1 / 3, 1 / 6), (0.5, 0.5, 1.0)  # of RK4's stages


def fasting_bodies(p: Physiology, sensitivity: Array) -> Array:
    """Enough blocks of ``LANES`` bodies for each value of ``sensitivity``, before any meal."""
    bodies = np.zeros(-(-len(sensitivity) // LANES), BODIES)
    state = [0, 0, 0, p.Gpb, p.Gtb, p.Gpb, p.isc1ss, p.isc2ss, p.Ipb, p.Ilb, 0, p.Ib, p.Ib]
    bodies["state"] = np.array(state)[:, None]
    bodies["sensitivity"] = np.resize(sensitivity, (len(bodies), LANES))
    bodies["last"] = p.Gpb / p.Vg
    return bodies


@arithmetic
def _exp(x: float) -> float:
    """exp for use in a logistic function, which it gets right to 1e-7; libm's is not vectorised."""
    y = min(max(x, -20.0), 20.0) * (1 / 64)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(6):
        y *= y
    return y


@arithmetic
def _emptying_rate(p: Physiology, stomach: float, meal: float) -> float:
    """The stomach empties fast when full, slowly from ``b`` of the meal, fast again from ``d``."""
    left = stomach / max(meal, 1e-9)
    full = _exp((left - p.b) * (5 / (1 - p.b)))
    unfinished = _exp((left - p.d) * (5 / p.d))
    return p.kmax - (p.kmax - p.kmin) * (unfinished - full) / ((1 + full) * (1 + unfinished))


@arithmetic
def _stage(body: Record, stage: int, state: int, i: int, slope: float) -> None:
    """Take one state's slope into a stage of RK4. The last stage's point is the next state."""
    start = body.state[state, i]
    total = (body.total[state, i] if stage else start) + WEIGHTS[stage] * slope
    if stage < 3:
        body.total[state, i], body.point[state, i] = total, start + REACHES[stage] * slope
    else:
        body.state[state, i] = total


@arithmetic
def _equations(p: Physiology, body: Record, stage: int) -> None:
    """The model. Each group reads only its own states and those of later groups."""
    x = body.point if stage else body.state
    for i in range(LANES):
        plasma, tissue = max(x[PLASMA, i], 0.0), x[TISSUE, i]
        absorbed = p.f * p.kabs / p.BW * x[GUT, i]
        # Sensitivity scales both effects of insulin above basal, so fasting glucose stays put.
        suppression = p.kp3 * (p.Ib + body.sensitivity[i] * (x[ON_PRODUCTION, i] - p.Ib))
        capacity = p.Vm0 + p.Vmx * body.sensitivity[i] * x[ON_UPTAKE, i]
        produced = max(p.kp1 - p.kp2 * plasma - suppression, 0.0)
        excreted = p.ke1 * max(plasma - p.ke2, 0.0)
        exchanged = p.k1 * plasma - p.k2 * tissue
        net = absorbed + produced - p.Fsnc - excreted - exchanged
        _stage(body, stage, PLASMA, i, net if x[PLASMA, i] >= 0 else 0.0)
        # exchanged - capacity * tissue / saturation. An overdose makes that stiff: the larger
        # divisor then slows the approach to the same balance, to a rate that RK4 can follow.
        saturation = p.Km0 + tissue
        divisor = max(saturation, capacity / FASTEST_UPTAKE)
        _stage(body, stage, TISSUE, i, (exchanged * saturation - capacity * tissue) / divisor)
        _stage(body, stage, SKIN, i, p.ksc * (plasma - x[SKIN, i]))

    for i in range(LANES):
        solid, liquid, gut = x[SOLID, i], x[LIQUID, i], x[GUT, i]
        emptied = _emptying_rate(p, solid + liquid, body.meal[i]) * liquid
        _stage(body, stage, SOLID, i, 1000 * body.bite[i] - p.kmax * solid)
        _stage(body, stage, LIQUID, i, p.kmax * solid - emptied)
        _stage(body, stage, GUT, i, emptied - p.kabs * gut)

    for i in range(LANES):
        depot, monomer, blood, liver = x[DEPOT, i], x[MONOMER, i], x[BLOOD, i], x[LIVER, i]
        infused, delayed = body.insulin[i] * (PMOL_PER_UNIT / p.BW), x[DELAYED, i]
        entering = p.ka1 * depot + p.ka2 * monomer + p.m1 * liver
        _stage(body, stage, DEPOT, i, infused - (p.ka1 + p.kd) * depot)
        _stage(body, stage, MONOMER, i, p.kd * depot - p.ka2 * monomer)
        _stage(body, stage, BLOOD, i, entering - (p.m2 + p.m4) * blood)
        _stage(body, stage, LIVER, i, p.m2 * blood - (p.m1 + p.m30) * liver)
        _stage(body, stage, ON_UPTAKE, i, p.p2u * (blood / p.Vi - p.Ib - x[ON_UPTAKE, i]))
        _stage(body, stage, DELAYED, i, p.ki * (blood / p.Vi - delayed))
        _stage(body, stage, ON_PRODUCTION, i, p.ki * (delayed - x[ON_PRODUCTION, i]))


@arithmetic
def _eat(body: Record, minute: int) -> None:
    for i in range(LANES):
        plate = body.plate[i] + body.served[minute, i]
        bite = min(plate, EATING_RATE)
        begins = (bite > 0) & (body.bite[i] == 0)
        meal, stomach = body.meal[i], body.state[SOLID, i] + body.state[LIQUID, i]
        body.meal[i] = (stomach if begins else meal) + 1000 * bite
        body.plate[i], body.bite[i], body.served[minute, i] = plate - bite, bite, 0.0


@arithmetic
def simulate(p: Physiology, body: Record) -> None:
    """Take a block of bodies through one step: from ``insulin`` and ``served`` to glucose."""
    for minute in range(STEP_MINUTES):
        _eat(body, minute)
        _equations(p, body, 0)
        _equations(p, body, 1)
        _equations(p, body, 2)
        _equations(p, body, 3)
        for i in range(LANES):
            body.last[i] = body.state[SKIN, i] / p.Vg
            body.mean[i] = (body.mean[i] if minute else 0.0) + body.last[i] / STEP_MINUTES
