"""A learnt correction to a frozen policy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rsrl.backends import codec
from rsrl.backends.batch import BatchEnv
from rsrl.core.checks import Array, InputError
from rsrl.policies.base import Actor, ParameterActor, Policy, PolicyLike
from rsrl.policies.external import ExternalPolicy, same_actions
from rsrl.policies.memory import Memory
from rsrl.policies.networks import Linear

HEAD_START = 0.1  # of the base's choice over the others, in scores: about what a perturbation adds
FINGERPRINT_SIZE = 8  # first observations: enough to tell two networks apart, and few to store
GAIN_UNIT = 4.0  # a base's action is mostly a small part of its range, so its gain must move faster


class Fingerprint(NamedTuple):
    """The base's actions on a few observations. A file keeps these, and never the base itself."""

    observations: Array
    actions: Array


@dataclass(frozen=True)
class Residual:
    """``gain * base(x) + network(x)``, from a gain of 1 and a network of 0.

    The base is deterministic. The gain, one for each action, is about the middle of the action's
    range: a small network cannot cancel a base's overreaction, but a gain can.

    Attributes:
        compiled: whether a plain base may run in compiled code, which rounds otherwise.
    """

    network: Linear
    base: ExternalPolicy
    fingerprint: Fingerprint
    compiled: bool = False

    @property
    def stochastic(self) -> bool:
        return self.network.stochastic

    def check(self) -> None:
        """Refuse a base that does not act as the one that the network was trained on."""
        if not same_actions(
            self.fingerprint.actions, _actions(self.base, self.fingerprint.observations)
        ):
            raise InputError(
                "base_policy does not act as it did when this agent was made; pass the same "
                "policy, with the same weights and normalisation, and with no hidden state or noise"
            )

    def start(self, parameters: Array, seeds: Array, deterministic: bool) -> Actor:
        return _ResidualActor(self, parameters, seeds, deterministic)

    def predict(
        self,
        parameters: Array,
        rows: Array,
        noise: Array | None,
        state: object,
        episode_start: object,
        masks: Array | None,
    ) -> tuple[Array, Array | None]:
        """The actions, and the base's state for each row; None if it keeps none."""
        states = np.full(len(rows), None) if state is None else np.array(state)
        if states.shape != (len(rows),):
            raise InputError(
                f"state does not fit {len(rows)} observation(s); pass what predict last returned"
            )
        if episode_start is not None:
            states[np.broadcast_to(np.asarray(episode_start, bool), len(rows))] = None
        actions, states = self.base.act(rows, states, masks)
        corrected = self.corrected(parameters, rows, noise, actions, masks)
        return corrected, None if all(state is Memory.EMPTY for state in states) else states

    def corrected(
        self, parameters: Array, rows: Array, noise: Array | None, base: Array, masks: Array | None
    ) -> Array:
        """The actions, given the base's. A choice that a mask forbids is never made."""
        network, layout = self.network, self.network.layout
        split = parameters.shape[1] - len(layout.real)
        own, gains = parameters[:, :split], parameters[:, split:]
        outputs, base = network.change(own, rows, noise), base_rows(self.base, base)
        if not layout.choices:
            return self._real(base, outputs, gains, slice(None)).astype(network.low.dtype)
        base, every = base.reshape(len(rows), -1), np.arange(len(rows))
        for column, scores, start in layout.choices:
            outputs[every, scores.start + base[:, column].astype(int) - start] += HEAD_START
        if masks is not None:
            outputs[~masks] = -np.inf
        actions = layout.actions(outputs)
        if real := layout.real:
            actions[:, layout.columns] = self._real(
                base[:, layout.columns], outputs[:, real], gains, real
            )
        return actions

    def _real(self, base: Array, change: Array, gains: Array, outputs: slice | list[int]) -> Array:
        network = self.network
        change = change + GAIN_UNIT * gains * (base - network.centre[outputs])
        # A base that oversteps the bounds may go on doing so, or its behaviour would change.
        low, high = np.minimum(network.low[outputs], base), np.maximum(network.high[outputs], base)
        return np.minimum(np.maximum(base + change, low), high)


class _ResidualActor(ParameterActor):
    def __init__(
        self, policy: Residual, parameters: Array, seeds: Array, deterministic: bool
    ) -> None:
        super().__init__(
            policy.corrected, parameters, seeds, policy.network.noise_size(deterministic)
        )
        self.policy = policy if policy.compiled and policy.base.plain else None
        self._base = policy.base.start(parameters, seeds, True)
        self.masked = self._base.masked

    def __call__(self, ids: Array, observations: Array, masks: Array | None = None) -> Array:
        own, base = self._parameters.take(ids, axis=0), self._base(ids, observations, masks)
        return self._act(own, observations, self._noise(ids), base, masks)

    def branch(self, rows: Array, seeds: Array) -> None:
        super().branch(rows, seeds)
        self._base.branch(rows, seeds)


def domain(network: Policy, on_base: bool) -> tuple[Array, Array, Array]:
    """An agent's first parameters and their bounds: the network's, and then a base's gains."""
    first, low, high = network.domain()
    gains = np.zeros(len(network.layout.real) if on_base else 0)
    return np.append(first, gains), np.append(low, gains - np.inf), np.append(high, gains + np.inf)


def begin(network: Policy, base_policy: PolicyLike, batch: BatchEnv) -> Residual:
    """A residual for a new agent."""
    if not isinstance(network, Linear):
        raise InputError(
            "base_policy cannot apply to an insulin controller; "
            "use policy='linear', 'gaussian' or 'mlp'"
        )
    base = ExternalPolicy(base_policy, network.observation_space, network.action_space)
    scenarios = np.random.default_rng(0).standard_normal(
        (FINGERPRINT_SIZE, 1, sum(batch.scenario.values()))
    )
    rows = np.vstack([batch.reset(z, np.array([i])).copy() for i, z in enumerate(scenarios)])
    return Residual(network, base, Fingerprint(rows, _actions(base, rows)))


def restore(
    network: Policy, base_policy: PolicyLike | None, fingerprint: Fingerprint | None
) -> Residual | None:
    """A saved agent's residual, if it has one."""
    if fingerprint is None:
        if base_policy is not None:
            raise InputError("this agent was trained without a base_policy; leave it out")
        return None
    if base_policy is None:
        raise InputError(
            "this agent is a correction to another policy, which its file does not hold; "
            "use CVaRSPSA.load(path, base_policy=...)"
        )
    assert isinstance(network, Linear)
    base = ExternalPolicy(base_policy, network.observation_space, network.action_space)
    residual = Residual(network, base, fingerprint)
    residual.check()
    return residual


def _actions(base: ExternalPolicy, rows: Array) -> Array:
    return base_rows(base, base.act(rows, np.full(len(rows), None))[0])


def base_rows(base: ExternalPolicy, actions: Array) -> Array:
    """A base's actions as numbers: it gives those of a Tuple or a Dict as they came."""
    if actions.dtype != object:
        return actions
    return np.array([codec.action_row(base.action_space, action) for action in actions])
