"""Numbers as a reader wants them, in the terminal and on a page."""

import math


def percent(fraction: float) -> str:
    if 0 < fraction < 1e-6:
        return f"{fraction:.2g}"
    nines = -math.floor(math.log10(1 - fraction)) if 0.99 < fraction < 1 else 0
    return f"{100 * fraction:.{max(3, min(nines + 1, 8))}g}%"


def number(value: float) -> str:
    if 1000 <= abs(value) < 1e9:
        return f"{value:,.1f}"
    return f"{value:.4g}"
