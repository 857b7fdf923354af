"""The compiled loop of `TailTracker`. Importing this module imports Numba."""

import numba

from rsrl.core.checks import Array


@numba.njit(cache=True, nogil=True, error_model="numpy")
def advance(
    values: Array,
    n: int,
    state: tuple[float, ...],
    rho: float,
    method: str,
    steps: tuple[float, ...],
    self_tuned: bool,
) -> tuple[float, ...]:
    """Take values into the state that ``n`` earlier ones left; see `tracker.State`."""
    quantile, average, cvar, excess, square, largest, scale, hits = state
    a1, a, b1, b = steps
    convexified, averaged, inverse = method == "convexified", method == "averaged", 1 / rho
    a_n, b_n = 0.0, 0.0
    for x in values:
        n += 1
        if n <= 4096 or n % 64 == 0 or a_n == 0:  # powers are slow, and by now hardly change
            held = float(n if n <= 4096 else n - n % 64)
            a_n, b_n = a1 * held**-a, b1 * held ** (1 - b)
        share = 1 / n
        if rho == 1:  # the quantile is the minimum, which no step would reach
            quantile = average = min(quantile, x)
        over, hit = max(x - quantile, 0.0) * inverse, 1.0 if x > quantile or rho == 1 else 0.0
        if convexified:
            target = quantile + over
        elif averaged and rho < 1:
            target = x * inverse if x > average else 0.0
        else:
            target = x * inverse * hit
        cvar += b_n * share * (target - cvar)
        excess += share * (over - excess)
        square += share * (over * over - square)
        largest = max(largest, over)
        hits += hit
        quantile += a_n * (scale if self_tuned else 1.0) * (hit - rho)
        scale += share * ((min(over, 3 * inverse * scale) if scale > 0 else over) - scale)
        average += share * (quantile - average)
    return quantile, average, cvar, excess, square, largest, scale, hits
