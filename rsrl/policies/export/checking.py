"""An export is written only once it has given the agent's own actions."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from gymnasium.spaces import Box

from rsrl.backends import codec
from rsrl.core.checks import Array, InputError
from rsrl.core.files import write_atomically
from rsrl.policies.base import Policy
from rsrl.policies.export import ports
from rsrl.policies.export.builder import MEMORY, NEXT_MEMORY
from rsrl.policies.export.policies import build
from rsrl.policies.external import ExternalPolicy, probes
from rsrl.policies.loading.extras import in_brief
from rsrl.policies.loading.graph import open_session
from rsrl.policies.residual import Residual, base_rows

TOLERANCE = 1e-4  # of an action, or of the largest one if that is over 1
TIES = 0.005  # the share of choices that may differ, where two scores are equal but for rounding
ABREAST = 3  # the batch of the check. A traced network has only seen a batch of one
STAND_INS = 300  # observations, for an agent that has no environment


def export(
    policy: Policy | Residual, parameters: Array, predict: Callable, rows: Array | None, path: Path
) -> None:
    """Write the graph, if it agrees with ``predict`` on these observations, taken in order."""
    own = policy.network if isinstance(policy, Residual) else policy
    rows, reason = _stand_ins(own) if rows is None else rows, ""
    for by_rows in (False, True):  # a network may have its size of batch built in
        try:
            model = build(policy, parameters, by_rows)
            onnx.checker.check_model(model)
            content = model.SerializeToString()
            if not (reason := _disagreement(content, policy, own, predict, rows)):
                write_atomically(path, content)
                return
        except (InputError, OSError):
            raise
        except Exception as error:  # each exporter and runtime has its own
            reason = in_brief(error)
    if isinstance(policy, Residual):
        raise InputError(
            f"cannot export this agent with its base {type(policy.base.model).__name__}: {reason}. "
            "Load it with a function that calls the base, and the graph will take base_action"
        )
    raise InputError(f"cannot export this agent: {reason}. Deploy it with CVaRSPSA.load instead")


def _disagreement(
    content: bytes, policy: Policy | Residual, own: Policy, predict: Callable, rows: Array
) -> str:
    """How the graph differs from the agent, in words. Both carry their memory along."""
    session, rng = open_session(content), np.random.default_rng(0)
    inputs = {x.name: x.shape for x in session.get_inputs()}
    names = [name for name, _ in ports.named_parts(own.action_space, ports.ACTION)]
    remembered = {
        x: np.zeros((ABREAST, inputs[x][1]), np.float32) for x in inputs.keys() & {MEMORY}
    }
    state, base_memories, found, expected = None, np.full(ABREAST, None), [], []
    steps = np.resize(rows.astype(np.float32), (ABREAST, -(-len(rows) // ABREAST), rows.shape[1]))
    for batch in steps.swapaxes(0, 1):
        seen, masks = codec.observations(own.observation_space, batch), None
        given = _by_name(own.observation_space, ports.OBSERVATION, seen, np.float32)
        if ports.MASKS in inputs:
            masks = given[ports.MASKS] = _masks(own, rng)
        if base := _outside(policy, inputs):
            actions, base_memories = base.act(batch, base_memories, masks)
            parts = codec.actions(own.action_space, base_rows(base, actions))
            given |= _by_name(own.action_space, ports.BASE_ACTION, parts, None)
        results = session.run(names + [NEXT_MEMORY] * len(remembered), given | remembered)
        remembered = dict(zip(remembered, results[len(names) :], strict=True))
        actions, state = predict(seen, state, **{} if masks is None else {ports.MASKS: masks})
        found.append(_rows(results[: len(names)]))
        expected.append(_rows(codec.leaf_values(own.action_space, actions)))
    return _difference(own, np.vstack(found), np.vstack(expected))


def _difference(own: Policy, found: Array, expected: Array) -> str:
    gaps, real = np.abs(found - expected), own.layout.columns
    allowed = TOLERANCE * np.abs(expected[:, real]).max(initial=1)
    if not (gap := gaps[:, real].max(initial=0)) <= allowed:
        return f"its graph's actions differ from those of predict by up to {gap:.2g}"
    if (share := np.delete(gaps, real, axis=1).any(axis=1).mean()) > TIES:
        return f"its graph chooses otherwise than predict on {share:.1%} of the observations"
    return ""


def _outside(policy: Policy | Residual, inputs: dict[str, Any]) -> ExternalPolicy | None:
    """The base whose action the graph takes as an input, if there is one."""
    if not any(name.startswith(ports.BASE_ACTION) for name in inputs):
        return None
    assert isinstance(policy, Residual)
    return _outside(inner[0], inputs) if (inner := policy.base.agent) else policy.base


def _by_name(space: Any, name: str, whole: Any, dtype: type | None) -> dict[str, Array]:
    """Each array of a batch under its input's name; by default float32, or int64 for choices."""
    pairs = zip(ports.named_parts(space, name), codec.leaf_values(space, whole), strict=True)
    return {
        key: np.asarray(values, dtype or (np.float32 if isinstance(leaf, Box) else np.int64))
        for (key, leaf), values in pairs
    }


def _rows(parts: list[Array]) -> Array:
    return np.hstack([np.reshape(part, (ABREAST, -1)) for part in parts]).astype(float)


def _masks(own: Policy, rng: np.random.Generator) -> Array:
    """At random, with at least one value allowed of each choice."""
    masks = rng.random((ABREAST, len(own.low))) < 0.5
    for _, scores, _ in own.layout.choices:
        masks[np.arange(ABREAST), rng.integers(scores.start, scores.stop, ABREAST)] = True
    return masks


def _stand_ins(own: Policy) -> Array:
    """Observations with the moments of those in training; or else from all over the space."""
    if not (own.moments and own.moments.count):
        return probes(own.observation_space)
    z = np.random.default_rng(0).standard_normal((STAND_INS, len(own.moments.mean)))
    return own.moments.mean + np.sqrt(own.moments.variance) * z
