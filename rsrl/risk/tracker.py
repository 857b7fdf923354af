"""The tail of a stream, in constant memory."""

import json
import math
from typing import Literal, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from rsrl.core.checks import (
    InputError,
    check_choice,
    check_count,
    check_number,
    check_rho,
    check_values,
)
from rsrl.core.limits import parse_limited
from rsrl.core.results import Z95, TailEstimate
from rsrl.risk.sample import FEWEST_IN_TAIL, Tail, mirrored

FORMAT = 1
EXACT = 100  # the estimate is the sample's own until its tail holds this many values
UNSETTLED = 4  # standard deviations by which the count past the quantile may miss rho n
CHUNK = 1 << 16  # values copied at a time, so that memory stays flat


class State(NamedTuple):
    """What the recursions carry, for values measured from the tracker's centre, in its unit."""

    quantile: float = 0.0
    average: float = 0.0  # of the quantiles so far
    cvar: float = 0.0
    excess: float = 0.0  # the mean of (x - quantile)+ / rho,
    square: float = 0.0  # the mean of its square,
    largest: float = 0.0  # its largest value,
    scale: float = 0.0  # and its mean with outliers capped
    hits: float = 0.0  # how many values passed the quantile


class TailTracker:
    """VaR and CVaR of a stream of independent values, by stochastic approximation.

    The quantile follows ``q += a_n (1(x > q) - rho)``, and CVaR follows ``c += b_n (y - c)``:

    - ``"convexified"``: ``y = q + (x - q)+ / rho``, and
    - ``"standard"``: ``y = x 1(x > q) / rho`` (Bercu, Costa and Gadat, "Stochastic approximation
      algorithms for superquantiles estimation");
    - ``"averaged"``: the same, with the mean of the past quantiles for ``q`` (Costa and Gadat,
      "Non-asymptotic study of a recursive superquantile estimation algorithm").

    By default the recursions start from the exact tail of the first ``100 / rho`` values, and take
    their origin and step size from the data. ``steps=(a1, a, b1, b)`` runs them as published
    instead: from zero, with ``a_n = a1 / n**a`` and ``b_n = b1 / n**b``.

    Raises:
        InputError: an argument is out of range, or the steps would not converge.

    >>> tracker = TailTracker(rho=0.1)
    >>> tracker.update(np.random.default_rng(0).exponential(size=1_000_000))
    >>> round(tracker.estimate().cvar, 1)  # 1 + log(10)
    3.3
    """

    def __init__(
        self,
        rho: float = 0.01,
        tail: Tail = "upper",
        method: Literal["convexified", "standard", "averaged"] = "convexified",
        steps: tuple[float, float, float, float] | None = None,
    ) -> None:
        check_rho(rho)
        check_choice("tail", tail, ("upper", "lower"))
        check_choice("method", method, ("convexified", "standard", "averaged"))
        self.rho, self.tail, self.method = float(rho), tail, method
        self.steps = None if steps is None else _check_steps(steps)
        self._warm_up = 0 if self.steps else math.ceil(EXACT / self.rho)
        self._n, self._centre, self._unit, self._state = 0, 0.0, 1.0, State()
        self._worst = np.empty(0)  # during the warm-up, largest first

    def update(self, values: ArrayLike) -> None:
        """Take in a number or a sequence. How a stream is cut into calls changes nothing.

        Raises:
            InputError: there is no value, or one is not finite. Then none is taken in.
        """
        array = check_values("values", np.atleast_1d(values) if np.isscalar(values) else values)
        for start in range(0, len(array), CHUNK):
            losses = array[start : start + CHUNK] * (1 if self.tail == "upper" else -1)
            early = losses[: max(self._warm_up - self._n, 0)]
            if len(early):
                self._worst = np.sort(np.append(self._worst, early))[::-1][: EXACT + 1].copy()
                self._n += len(early)
                self._start_from_sample()
            if len(early) < len(losses):
                from rsrl.risk.recursions import advance

                late = (losses[len(early) :] - self._centre) / self._unit
                settings = self.rho, self.method, self._schedule(), self.steps is None
                self._state = State(*advance(late, self._n, tuple(self._state), *settings))
                self._n += len(late)

    def estimate(self) -> TailEstimate:
        """The tail so far, with the interval of the recursion's central limit theorem.

        Returns:
            The estimate, with a warning if the stream is short, unsettled or heavy-tailed.

        Raises:
            InputError: it has seen no values.
        """
        if self._n == 0:
            raise InputError("the tracker has seen no values; call update first")
        state = self._state
        smooth = self.steps is None or self.method == "averaged"
        value_at_risk = self._centre + self._unit * (state.average if smooth else state.quantile)
        cvar = self._centre + self._unit * state.cvar
        half = Z95 * self._unit * math.sqrt(max(self._variance(), 0))
        interval, ess = (cvar - half, cvar + half), self._n * self.rho
        upper = TailEstimate(
            value_at_risk, cvar, interval, self.rho, self._n, ess, self._warnings()
        )
        return upper if self.tail == "upper" else mirrored(upper)

    def to_json(self) -> str:
        """Return the whole state, from which `from_json` goes on exactly."""
        settings = {name: getattr(self, name) for name in ("rho", "tail", "method", "steps")}
        origin = {"n": self._n, "centre": self._centre, "unit": self._unit}
        rest = {"state": self._state._asdict(), "worst": self._worst.tolist()}
        return json.dumps({"format": FORMAT, "settings": settings} | origin | rest)

    @classmethod
    def from_json(cls, text: str | bytes) -> Self:
        """Return the tracker that wrote this text with `to_json`.

        Raises:
            InputError: the text is damaged, or of another format.
        """
        try:
            text = text.removeprefix("\ufeff") if isinstance(text, str) else text
            saved = parse_limited("it", json.loads, text)
            if saved["format"] != FORMAT:
                raise ValueError(f"it has format {saved['format']!r}, and this rsrl reads {FORMAT}")
            tracker = cls(*(saved["settings"][key] for key in ("rho", "tail", "method", "steps")))
            tracker._n = check_count("n", saved["n"], 0)
            tracker._centre = check_number("centre", saved["centre"], -math.inf)
            tracker._unit = check_number("unit", saved["unit"], above=True)
            numbers = check_values("state", [saved["state"][key] for key in State._fields])
            tracker._state = State(*numbers.tolist())
            if tracker._n and tracker._warm_up:
                tracker._worst = check_values("worst", saved["worst"])
        except (KeyError, TypeError, ValueError) as error:
            reason = f"it has no {error}" if isinstance(error, KeyError) else error
            raise InputError(f"cannot read this as the text of to_json: {reason}") from None
        return tracker

    def _start_from_sample(self) -> None:
        n, worst = self._n, self._worst
        self._centre = float(worst[min(int(n * self.rho * (1 + 1e-12)), len(worst) - 1)])
        over = worst[worst > self._centre] - self._centre
        typical = float(np.median(over)) if len(over) else 0.0
        self._unit = typical or abs(self._centre) or 1.0
        over = over / self._unit / self.rho
        excess, square = float(over.sum()) / n, float(over @ over) / n
        scale = float(np.minimum(over, 4 / self.rho).sum()) / n
        largest = float(over.max(initial=0))
        self._state = State(0.0, 0.0, excess, excess, square, largest, scale, n * self.rho)

    def _schedule(self) -> tuple[float, ...]:
        """By default the quantile's first step is Newton's, ``(CVaR - VaR) / (rho n)``."""
        return self.steps or (self._warm_up ** (-1 / 3) / self.rho, 2 / 3, 1.0, 1.0)

    def _variance(self) -> float:
        a1, a, b1, b = self._schedule()
        state, odds = self._state, (1 - self.rho) / self.rho
        quantile, gap = state.average, state.cvar - state.average
        variance = state.square - state.excess**2  # of (x - quantile)+ / rho
        more = odds * quantile * (quantile + 2 * gap)  # what x 1(x > quantile) / rho has besides
        if self.method == "averaged":
            variance += more
        elif self.method == "standard":
            # The limit has all of it if b < a, and none if b > a, but is reached slowly. So weigh
            # it by the two recursions' rates, with rho / (CVaR - VaR) for the density.
            lag = b1 / a1 * self._n ** (a - b) * (state.excess if self.steps else 1) / self.rho
            variance += more * lag / (1 + lag)
        if b < 1:
            return variance * b1 / 2 / self._n**b
        offset = 2 * odds * quantile * gap if self.method == "averaged" else 0
        return (b1 * variance - offset) * b1 / (2 * b1 - 1) / self._n

    def _warnings(self) -> tuple[str, ...]:
        state, expected = self._state, self._n * self.rho
        warnings = check_rho(self.rho)
        if expected < FEWEST_IN_TAIL:
            return (
                *warnings,
                f"the stream is too short for rho={self.rho:g}: its tail holds about "
                f"{expected:.3g} of {self._n:,} values, and {FEWEST_IN_TAIL} are needed",
            )
        drifted = self.steps is None and abs(state.quantile - state.average) > state.excess
        if state.excess and (
            drifted or abs(state.hits - expected) > UNSETTLED * math.sqrt(expected)
        ):
            warnings += (
                "the quantile has not settled: the stream drifts, its values are not "
                "independent, or the steps do not suit it; use sample_tail on a recent window",
            )
        usual = max((math.log(expected) + 4) ** 2 / (2 * expected), 0.15)  # of an exponential tail
        if state.largest**2 > usual * state.square * self._n:
            warnings += (
                "one value carries much of the variance, so the tail may be too heavy for the "
                "interval to hold; try fit_tail",
            )
        return warnings


def _check_steps(steps: tuple[float, ...]) -> tuple[float, ...]:
    numbers = check_values("steps", steps).tolist()
    if len(numbers) == 4:
        a1, a, b1, b = numbers
        if a1 > 0 and 0.5 < a < 1 and 0.5 < b <= 1 and b1 > (0.5 if b == 1 else 0):
            return a1, a, b1, b
    raise InputError(
        "steps must be (a1, a, b1, b) with positive gains, 1/2 < a < 1 and 1/2 < b <= 1, and "
        f"b1 > 1/2 if b is 1; got {steps!r}"
    )
