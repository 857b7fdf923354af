"""How what a release recorded is compared with what the present code gives."""

import numpy as np
from release.surface import leaves

MIGRATED = tuple(f"header.progress.{x}" for x in ("ladder", "adapts", "searched", "rerouted"))


def assert_close(found, expected):
    """Another processor may round a float32 observation the other way."""
    np.testing.assert_allclose(np.array(found, float), np.array(expected, float), 1e-5, 1e-6)


def assert_went_on(agent, before, expected):
    """Training need not take the path that a release would have, but it goes the same way."""
    moved, then = agent.parameters - before, np.array(expected) - before
    assert moved @ then > 0.5 * np.linalg.norm(moved) * np.linalg.norm(then) > 0


def current(keys):
    """Those that are not of the training methods which an agent's format 3 migrates from."""
    return [key for key in keys if not key.startswith(MIGRATED)]


def changed(then, now):
    """The keys whose values were lost or altered. A later format may be written."""
    kept = leaves(now)
    lost = [k for k, value in leaves(then) if (k, value) not in kept and not k.endswith("format")]
    return current(lost)
