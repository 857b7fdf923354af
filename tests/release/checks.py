"""How what a release recorded is compared with what the present code gives."""

import numpy as np
from release.surface import leaves


def assert_close(found, expected):
    """Another processor may round a float32 observation the other way."""
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), 1e-5, 1e-6)


def changed(then, now):
    """The keys whose values were lost or altered. A later format may be written."""
    kept = leaves(now)
    return [k for k, value in leaves(then) if (k, value) not in kept and not k.endswith("format")]
