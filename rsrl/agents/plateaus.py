"""Keeps a policy where perturbations still change its actions.

Descent pushes an action past its bound, or one choice ahead of the others, until no perturbation
changes it. No gradient leads back from there, so what suited the mean would stay for the tail.
"""

import numpy as np

from rsrl.agents.checkpoint import State
from rsrl.core.checks import Array
from rsrl.episodes.outcomes import Episodes
from rsrl.policies import residual
from rsrl.policies.networks import Linear

PULL = 0.3  # the share of the way back that an iteration goes
PATIENCE = 3  # iterations in a row whose sides are alike, before the policy retreats
STAND_INS = 8  # observations drawn for an episode that was not traced
RCOND = 1e-3  # of the fit: a direction that the observations hardly span is left alone


def projected(state: State, episodes: Episodes, x: Array) -> Array:
    """The optimiser's projection: ``x``, moved off any plateau that this batch has shown."""
    settings, policy, descent, progress, *_ = state
    if not isinstance(policy, Linear) or episodes.diverged.all():
        return x
    stuck = progress.idle if state.schedule.turning_to_tail else 0
    if not state.fingerprint:  # a residual's action is mostly its base's
        seen = _visited(episodes, policy.moments.mean, descent.spsa.iteration)
        x = _pulled_back(policy, x, seen, descent.spsa.perturbation(settings), stuck > 0)
    if stuck >= PATIENCE and progress.varied:  # a plateau that its own outputs do not show
        first = residual.domain(policy, bool(state.fingerprint))[0]
        x = x + PULL * (first - x)
    return x


def _visited(episodes: Episodes, centre: Array, seed: int) -> Array:
    """Observations that the policy acted on, or else normals with each episode's moments."""
    roots, steps, states = episodes.trace
    acted = (steps < episodes.steps[roots]) & ~episodes.diverged[roots]
    if acted.any() and states.shape[1] >= 2 * len(centre):  # an image is traced in brief
        return states[acted, : len(centre)].astype(float)
    sound = episodes[~episodes.diverged]
    means = sound.totals / sound.steps[:, None]
    spreads = np.sqrt(np.maximum(sound.squares / sound.steps[:, None] - means**2, 0))
    z = np.random.default_rng(seed).standard_normal((STAND_INS, *means.shape))
    return (centre + means + spreads * z).reshape(-1, len(centre))


def _pulled_back(
    policy: Linear, x: Array, observations: Array, perturbation: float, everywhere: bool
) -> Array:
    """``x``, with outputs that are out of a perturbation's reach moved towards it.

    An action that is out of reach at only some observations is left, unless ``everywhere``: a
    policy may well need that shape. The move is a least-squares fit of the last layer.
    """
    place, inputs = policy.last_layer(x, observations)
    outputs = inputs @ x[place].reshape(-1, inputs.shape[1]).T
    reach = perturbation * np.linalg.norm(inputs, axis=1, keepdims=True)  # a standard deviation
    excess = np.zeros(outputs.shape)
    real = policy.layout.real
    low, high = (bound[real] for bound in policy.output_bounds())
    beyond = outputs[:, real] - np.clip(outputs[:, real], low - reach / 2, high + reach / 2)
    excess[:, real] = beyond * (everywhere | (beyond > 0).all(axis=0) | (beyond < 0).all(axis=0))
    for choice in policy.layout.choices:
        scores = outputs[:, choice.scores]
        behind = np.minimum(scores - scores.max(axis=1, keepdims=True) + np.sqrt(2) * reach, 0)
        if everywhere or ((behind == 0).sum(axis=1) == 1).all():
            excess[:, choice.scores] = behind - behind.mean(axis=1, keepdims=True)
    if not excess.any():
        return x
    moved = x.copy()
    moved[place] -= PULL * np.linalg.lstsq(inputs, excess, RCOND)[0].T.ravel()
    return moved
