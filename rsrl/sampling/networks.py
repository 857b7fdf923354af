"""Small learnt models. scikit-learn fits them, and they run as a few products of matrices."""

import warnings
from dataclasses import dataclass

import numpy as np

from rsrl.core.checks import Array
from rsrl.sampling.config import FITS


@dataclass(frozen=True)
class Network:
    """The mean output of some perceptrons with rectified units. A classifier's is a logit."""

    members: list[list[tuple[Array, Array]]]

    def __call__(self, inputs: Array) -> Array:
        inputs, total = inputs.astype(np.float32, copy=False), np.zeros(len(inputs))
        for *hidden, (weights, bias) in self.members:
            x = inputs
            for matrix, offsets in hidden:
                x = x @ matrix
                x += offsets
                np.maximum(x, 0, out=x)
            total += x @ weights[:, 0] + bias
        return total / len(self.members)


def fit_network(
    inputs: Array,
    targets: Array,
    rng: np.random.Generator,
    *,
    layers: int,
    penalty: float,
    members: int,
) -> Network:
    """A regression, or for targets of yes and no a classifier. Inputs are of order 1."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.neural_network import MLPClassifier, MLPRegressor
    from threadpoolctl import threadpool_limits

    kind = MLPClassifier if targets.dtype == bool else MLPRegressor
    targets = targets if targets.dtype == bool else targets.astype(np.float32)
    sizes, fitted = [FITS.hidden // 2**depth for depth in range(layers)], []
    # One thread is the quickest at this size, and rounds alike on any number of cores.
    with warnings.catch_warnings(), threadpool_limits(1, "blas"):
        warnings.simplefilter("ignore", ConvergenceWarning)  # only the order of outputs matters
        for seed in rng.integers(2**31, size=members).tolist():
            model = kind(hidden_layer_sizes=sizes, alpha=penalty, solver="lbfgs", random_state=seed)
            model.set_params(max_iter=FITS.epochs).fit(inputs.astype(np.float32), targets)
            parts = zip(model.coefs_, model.intercepts_, strict=True)
            fitted.append([(w.astype(np.float32), b.astype(np.float32)) for w, b in parts])
    return Network(fitted)
