"""What every tail estimator returns."""

from dataclasses import dataclass

from rsrl.core.display import Displayed, Table, number, span

Z95 = 1.959963984540054  # the normal quantile of a two-sided 95% interval
HEADER = ["", "Estimate", "95% interval"]


@dataclass(frozen=True)
class TailEstimate(Displayed):
    """VaR and CVaR at one tail mass, and how far to trust them.

    Attributes:
        value_at_risk: where the tail begins.
        cvar: the mean over the tail.
        cvar_interval: a 95% confidence interval for ``cvar``.
        rho: the tail's mass.
        calls: how many values the estimate is made from.
        ess: the effective number of those that lie in the tail.
        warnings: reasons not to trust the estimate; empty when none was found.
    """

    value_at_risk: float
    cvar: float
    cvar_interval: tuple[float, float]
    rho: float
    calls: int
    ess: float
    warnings: tuple[str, ...] = ()

    def _tables(self) -> list[Table]:
        rows = [HEADER, ["Value at risk", number(self.value_at_risk), ""]]
        rows.append(["CVaR", number(self.cvar), span(self.cvar_interval)])
        title = f"Tail of mass {self.rho:g}, from {self.calls:,} values"
        return [Table(title, rows, self.warnings)]


@dataclass(frozen=True)
class Exceedance(Displayed):
    """The probability that a loss passes a threshold, and how far to trust it.

    Attributes:
        probability: the estimate of ``P(loss > threshold)``.
        interval: a 95% confidence interval for it.
        threshold: the loss to pass.
        calls: how many values the estimate is made from.
        ess: the effective number of those that passed.
        warnings: reasons not to trust the estimate; empty when none was found.
    """

    probability: float
    interval: tuple[float, float]
    threshold: float
    calls: int
    ess: float
    warnings: tuple[str, ...] = ()

    def _tables(self) -> list[Table]:
        rows = [HEADER, ["Probability", number(self.probability), span(self.interval)]]
        return [Table(f"Above {self.threshold:g}, from {self.calls:,} values", rows, self.warnings)]


def figure_of(estimate: TailEstimate | Exceedance) -> tuple[float, float, float]:
    """The CVaR or the probability, and the ends of its interval."""
    if isinstance(estimate, TailEstimate):
        return estimate.cvar, *estimate.cvar_interval
    return estimate.probability, *estimate.interval
