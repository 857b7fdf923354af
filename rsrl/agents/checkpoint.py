"""An agent's state as a NumPy archive of arrays and JSON, with no pickle."""

import io
import json
import os
import zipfile
import zlib
from dataclasses import asdict, astuple
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from rsrl.agents.multiplier import RANGE, Multiplier
from rsrl.agents.progress import Gait, Progress
from rsrl.agents.schedule import RESOLVED_TAIL, Schedule
from rsrl.agents.settings import POLICIES, Settings
from rsrl.core.checks import Array, Info, InputError, LimitError
from rsrl.core.files import newer_format, write_atomically
from rsrl.core.limits import MAX_FILE, check_archive, parse_limited, read_limited
from rsrl.episodes.layout import Layout
from rsrl.optimize.descent import Descent
from rsrl.optimize.spsa import SPSA
from rsrl.optimize.steps import Adam
from rsrl.policies import spaces
from rsrl.policies.base import Policy
from rsrl.policies.moments import USUAL_FLOOR, Moments
from rsrl.policies.networks import Linear
from rsrl.policies.residual import Fingerprint, domain
from rsrl.risk.sampling.proposal import Proposal
from rsrl.risk.sampling.sampler import TailSampler

FORMAT = 3  # 1 has no `layout` and no `observation_floor`; for 2, see `_migrated`
FILE_NAME = "agent.npz"  # in a run's folder
_DAMAGE = (ValueError, LookupError, TypeError, EOFError, OSError, RuntimeError, AttributeError)


class State(NamedTuple):
    """Everything that an agent is, except its environment."""

    settings: Settings
    policy: Policy
    descent: Descent
    progress: Progress
    action_rng: np.random.Generator  # for predict, so that it never disturbs training
    layout: Layout  # of the normals that training steers
    fingerprint: Fingerprint | None = None  # of the base, if the policy is a residual

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.settings, self.progress)


def write(path: str | os.PathLike[str], state: State) -> None:
    if Path(path).is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {Path(path, FILE_NAME)}")
    policy, spsa, sampler = state.policy, state.descent.spsa, state.descent.sampler
    header = {
        "kind": "rsrl agent",
        "format": FORMAT,
        "settings": asdict(state.settings),
        "observation_space": spaces.describe(policy.observation_space),
        "action_space": spaces.describe(policy.action_space),
        "constants": policy.constants,
        "progress": asdict(state.progress),
        "layout": asdict(state.layout),
        "spsa": {"averaged": spsa.averaged, "spread": spsa.spread, "iteration": spsa.iteration},
        "adam_count": spsa.adam.count,
        "observation_count": policy.moments.count if policy.moments else 0,
        "components": sampler.components,
        "sampler": {"threshold": sampler.threshold, "fresh": sampler.fresh},
        "generators": [rng.bit_generator.state for rng in (state.descent.rng, state.action_rng)],
    }
    if state.fingerprint:
        header["base"] = {key: rows.tolist() for key, rows in state.fingerprint._asdict().items()}
    arrays: Info = {
        "parameters": spsa.average,
        "iterate": spsa.x,
        "adam": np.stack([spsa.adam.first, spsa.adam.second]),
        "proposal_means": sampler.proposal.means,
        "proposal_shares": sampler.proposal.shares,
        "tail_points": sampler.points,
        "tail_importance": sampler.importance,
    }
    if policy.moments:
        arrays["observation_moments"] = np.stack([policy.moments.mean, policy.moments.variance])
        arrays["observation_floor"] = policy.moments.floor
    buffer = io.BytesIO()
    np.savez_compressed(buffer, header=json.dumps(header, allow_nan=False), **arrays)
    write_atomically(path, buffer.getvalue())


def read(path: str | os.PathLike[str]) -> State:
    file = Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"there is no agent at {file}; pass a saved agent or a run's folder")
    content = read_limited(file, MAX_FILE)
    try:
        check_archive(str(file), content)
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = parse_limited(str(file), json.loads, arrays.pop("header").item())
        if header["kind"] != "rsrl agent":
            raise ValueError(header["kind"])
        if header["format"] <= FORMAT:
            return _restore(header, arrays)
    except LimitError:
        raise
    except (*_DAMAGE, MemoryError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(
            f"{file} is damaged, or is not an rsrl agent; pass a file that CVaRSPSA.save wrote"
        ) from error
    raise newer_format(file, header["format"], FORMAT)


def format_of(file: Path) -> int:
    """The format in which an agent was saved. A damaged file is left for `read` to explain."""
    try:
        content = read_limited(file, MAX_FILE)
        check_archive(str(file), content)
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            return int(json.loads(archive["header"].item())["format"])
    except (*_DAMAGE, zipfile.BadZipFile, zlib.error):
        return FORMAT


def _restore(header: Info, arrays: dict[str, Array]) -> State:
    def array(name: str, *shape: int) -> Array:
        return _finite(arrays[name], shape)

    settings = Settings(**header["settings"])
    observations = spaces.rebuild(header["observation_space"])
    actions = spaces.rebuild(header["action_space"])
    policy = POLICIES[settings.policy](observations, actions, header["constants"])
    if policy.moments:
        mean, variance = array("observation_moments", 2, len(policy.moments.mean))
        arrays.setdefault("observation_floor", np.full(len(mean), USUAL_FLOOR))
        floor = array("observation_floor", len(mean))
        policy.moments = Moments(header["observation_count"], mean, variance, floor)

    _, low, high = domain(policy, "base" in header)
    size = len(low)
    first, second = array("adam", 2, size)
    adam = Adam(first, second, header["adam_count"])
    x, average = array("iterate", size), array("parameters", size)
    spsa = SPSA(x, low, high, adam, average, **header["spsa"])

    (count, dim), remembered = arrays["proposal_means"].shape, len(arrays["tail_points"])
    proposal = Proposal(array("proposal_means", count, dim), array("proposal_shares", count))
    tail = array("tail_points", remembered, dim), array("tail_importance", remembered)
    sampler = TailSampler(proposal, header["components"], *tail, **header["sampler"])

    rng, action_rng = np.random.default_rng(0), np.random.default_rng(0)
    rng.bit_generator.state, action_rng.bit_generator.state = header["generators"]
    saved = header["progress"] if header["format"] > 2 else _migrated(header["progress"], settings)
    multiplier, gait = Multiplier(**saved.pop("multiplier", {})), Gait(**saved.pop("gait", {}))
    _check_starts(gait, policy, size)
    progress = Progress(**saved, multiplier=multiplier, gait=gait)
    fingerprint = _fingerprint(header["base"], policy) if "base" in header else None
    layout = (
        Layout(**header["layout"])
        if header["format"] > 1
        else Layout(dim, taped=settings.splitting)
    )
    if layout.size != dim or min(astuple(layout)) < 0:
        raise ValueError("the layout does not fit the proposal")
    descent = Descent(spsa, sampler, rng)
    return State(settings, policy, descent, progress, action_rng, layout, fingerprint)


def _migrated(saved: Info, settings: Settings) -> Info:
    """The progress of formats 1 and 2, which kept the noise and the multiplier in a ``ladder``."""
    kept = {k: x for k, x in saved.items() if k not in ("ladder", "adapts", "searched", "rerouted")}
    if not (ladder := saved.get("ladder")):
        return kept
    kept |= {"steerable": ladder["steerable"], "noise_scale": ladder["scale"]}
    kept["failing"] = ladder["share"]
    if ladder["scale"] > 1:  # it noted the tail that it was asked for, and worked on this one
        kept["reached"] = RESOLVED_TAIL
    if settings.max_failure_rate and ladder["checks"]:
        log = ladder["pressure"] - RANGE
        own = log, min(log, RANGE), ladder["gap"], ladder["checks"], ladder["weight"]
        kept["multiplier"] = asdict(Multiplier(*own))
    return kept


def _finite(values: Array, shape: tuple[int, ...]) -> Array:
    if np.shape(values) != shape or not np.isfinite(values).all():
        raise ValueError(f"expected finite numbers of shape {shape}")
    return values


def _check_starts(gait: Gait, policy: Policy, size: int) -> None:
    """A warm-up's starts, as ``warm_up.snapshot`` made them."""
    shapes: Info = {"x": (size,), "age": (), "walks": ()}
    if policy.moments:
        shapes |= {"count": (), "moments": (3, len(policy.moments.mean))}
    for attempt, own in ((gait.first, shapes), (gait.kept, shapes | {"score": ()})):
        for key, shape in own.items() if attempt else ():
            _finite(attempt[key], shape)


def _fingerprint(saved: Info, policy: Policy) -> Fingerprint:
    rows, actions = (np.array(saved[key], float) for key in Fingerprint._fields)
    each = () if isinstance(policy.action_space, gym.spaces.Discrete) else (policy.layout.width,)
    shapes = (len(rows), gym.spaces.flatdim(policy.observation_space)), (len(rows), *each)
    if not isinstance(policy, Linear):
        raise ValueError("this policy cannot be a residual")
    return Fingerprint(*map(_finite, (rows, actions), shapes))
