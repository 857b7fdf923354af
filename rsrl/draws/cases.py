"""Cases: episodes in which the draws that a failure needed are held, and all others are fresh.

Replaying a failure exactly proves little about another policy, since any change dodges one chaotic
episode. A case keeps the cause, and lets the luck vary.
"""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from rsrl.core.checks import Array, Info, InputError, LimitError
from rsrl.core.files import newer_format
from rsrl.core.limits import load_limited
from rsrl.draws.scripts import Script, Stream
from rsrl.draws.sources import IN_ORDER, Address, Sources
from rsrl.draws.tape import ADDRESSED, Tapes

CASES, FORMAT = "cases.json", 1
ROBOT_START = "initial_position", "initial_velocity"  # parts that only a batched robot declares


@dataclass(frozen=True, eq=False)
class Case:
    """The held draws of one failure, as standard normals, up to the step at which it failed.

    Attributes:
        parts: the size of each part of the scenario, held or not, where the audit ran.
        scenario: the parts that are held.
        noise: by noise wrapper, a row for the reset and then one for each step.
        reset, steps: by call of ``np_random``, its draws in the reset; and its rows, as for noise.
        stream: in place of those two, if the failure came from a seeded generator.
    """

    parts: Mapping[str, int]
    scenario: Mapping[str, Array] = field(default_factory=dict)
    noise: Mapping[str, Array] = field(default_factory=dict)
    reset: Mapping[str, Array] = field(default_factory=dict)
    steps: Mapping[str, Array] = field(default_factory=dict)
    stream: Stream | None = None

    @property
    def size(self) -> int:
        """How many draws it holds."""
        tables = self.scenario, self.noise, self.reset, self.steps
        count = sum(values.size for table in tables for values in table.values())
        return count + (len(self.stream.states) if self.stream else 0)

    @property
    def sites(self) -> set[str]:
        """The calls of ``np_random`` whose draws it holds."""
        seeded = (site for site, *_ in self.stream.states) if self.stream else ()
        return {*self.reset, *self.steps, *seeded} - self.noise.keys()

    def check_fit(self, parts: Mapping[str, int], noises: Mapping[str, int]) -> None:
        """Refuse an environment that lacks a held part of the scenario, or a held wrapper."""
        wanted = {name: len(z) for name, z in self.scenario.items() if name not in ROBOT_START}
        wanted |= {name: rows.shape[1] for name, rows in self.noise.items()}
        for name, size in wanted.items():
            if {**parts, **noises}.get(name) != size:
                raise InputError(
                    f"the audit's cases hold {size} value(s) of {name}, which this environment "
                    "does not draw; pass the audit's environment, with all its disturbances"
                )

    def to_data(self) -> Info:
        data: Info = {"parts": dict(self.parts)}
        for name in _DIMENSIONS:
            data[name] = {key: values.tolist() for key, values in getattr(self, name).items()}
        if self.stream:
            states = [
                [*address, state["state"]["state"], state["has_uint32"], state["uinteger"]]
                for address, state in self.stream.states.items()
            ]
            data["stream"] = {"seed": self.stream.seed, "states": states}
        return data

    @classmethod
    def from_data(cls, data: Info) -> Self:
        tables = {
            name: {key: _normals(values, dimensions) for key, values in data[name].items()}
            for name, dimensions in _DIMENSIONS.items()
        }
        parts = {name: int(size) for name, size in data["parts"].items()}
        if any(parts[name] != len(z) for name, z in tables["scenario"].items()):
            raise ValueError("a held part has the wrong size")
        stream = _stream(**data["stream"]) if "stream" in data else None
        return cls(parts, **tables, stream=stream)


_DIMENSIONS = {"scenario": 1, "noise": 2, "reset": 1, "steps": 2}


class CauseCases(NamedTuple):
    """The cases of one cause, with its sources' names and its share of the failures."""

    sources: tuple[str, ...]
    share: float
    cases: tuple[Case, ...]


def tapes_of(
    cases: Sequence[Case],
    parts: Mapping[str, int],
    noises: Mapping[str, int],
    seeds: Array,
) -> Tapes:
    """A tape for each of these cases of one cause, whose other draws come from its seed.

    ``parts`` and ``noises`` give the sizes of the environment's scenario and of its noise wrappers,
    in their order on a tape.
    """
    first = cases[0]
    reset = {name: len(z) for name, z in first.reset.items()}
    steps = {name: rows.shape[1] for name, rows in first.steps.items()}
    # Gymnasium's robots draw their start from np_random, in this order and from such normals.
    start = {x: first.parts[x] for x in ROBOT_START if x in first.parts and x not in parts}
    addresses = _addresses({IN_ORDER: sum(start.values())} | reset)
    table = Sources(sum(parts.values()), sum(noises.values()), addresses, _addresses(steps))

    rows = max((len(x) for case in cases for x in {**case.noise, **case.steps}.values()), default=0)
    windows = np.full((len(cases), rows, len(table.step_keys)), np.nan)
    scenarios = np.array([np.random.default_rng(x).standard_normal(table.dim) for x in seeds])
    for case, scenario, window in zip(cases, scenarios, windows, strict=True):
        _hold(scenario[None], [({**parts, **start}, case.scenario), (reset, case.reset)])
        _hold(window, [(noises, case.noise), (steps, case.steps)])
    tapes = Tapes.of(scenarios, ADDRESSED + seeds, 0, windows, table)
    if not any(case.stream for case in cases):
        return tapes
    pairs = zip(cases, seeds.tolist(), strict=True)
    scripts = [Script(case.stream, fresh_seed=~seed % 2**63) for case, seed in pairs]
    return replace(tapes, scripts=np.array(scripts, object))


def as_json(causes: Sequence[CauseCases]) -> str:
    listed = [x._asdict() | {"cases": [case.to_data() for case in x.cases]} for x in causes]
    return json.dumps({"kind": "rsrl cases", "format": FORMAT, "causes": listed}) + "\n"


def read(folder: str | os.PathLike[str]) -> list[CauseCases]:
    """The causes that an audit's folder keeps, in the order of its page.

    Raises:
        InputError: the folder keeps none, or its file is damaged or newer.
    """
    if not (path := Path(folder, CASES)).is_file():
        raise InputError(
            f"there is no {path}; pass the folder of an `rsrl audit`, and run that audit again if "
            "an earlier release made it"
        )
    try:
        record = load_limited(path, json.loads)
        if record["format"] <= FORMAT:
            return [_cause(**entry) for entry in record["causes"]]
    except LimitError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError):
        raise InputError(f"{path} is damaged, or is not rsrl's; run the audit again") from None
    raise newer_format(path, record["format"], FORMAT)


def _cause(sources: list[str], share: float, cases: list[Info]) -> CauseCases:
    if not 0 < share <= 1:
        raise ValueError(share)
    return CauseCases(tuple(map(str, sources)), share, tuple(map(Case.from_data, cases)))


def _normals(values: object, dimensions: int) -> Array:
    array = np.array(values, float)
    if array.ndim != dimensions or not np.isfinite(array).all():
        raise ValueError(f"expected finite numbers in {dimensions} dimension(s)")
    return array


def _stream(seed: int, states: list[list]) -> Stream:
    bits = np.random.default_rng(seed).bit_generator
    first, found = bits.state, {}
    for site, step, occurrence, position, has_spare, spare in states:
        inner = {**first["state"], "state": position}
        bits.state = {**first, "state": inner, "has_uint32": has_spare, "uinteger": spare}
        found[site, step, occurrence] = dict(bits.state)
    return Stream(seed, found)


def _addresses(counts: Mapping[str, int]) -> tuple[Address, ...]:
    return tuple(Address(name, i) for name, count in counts.items() for i in range(count))


def _hold(target: Array, groups: list[tuple[Mapping[str, int], Mapping[str, Array]]]) -> None:
    """Write held values into their columns. A group has the sizes of some columns, by name."""
    column = 0
    for sizes, held in groups:
        for name, size in sizes.items():
            if name in held:
                rows = np.atleast_2d(held[name])
                target[: len(rows), column : column + size] = rows
            column += size
