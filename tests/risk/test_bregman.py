import numpy as np
import pytest
from scipy import stats

from rsrl.risk import InputError, bregman_superquantile

VALUES = np.random.default_rng(0).lognormal(size=1000)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("scale", [1, 1e-200, 1e200])
@pytest.mark.parametrize(
    ("options", "power"),
    [
        ({"kind": "euclidean"}, 1),
        ({"kind": "geometric"}, 0),
        ({"kind": "harmonic"}, -1),
        ({"kind": "power", "power": 3}, 3),
        ({"kind": "power", "power": -2.5}, -2.5),
        ({"kind": np.sqrt}, 0.5),
    ],
)
def test_is_scipys_power_mean_of_the_tail(options, power, scale, tail):
    worst = np.sort(VALUES)[-50:] if tail == "upper" else np.sort(VALUES)[:50]
    estimate = bregman_superquantile(scale * VALUES, 0.05, tail=tail, **options)
    assert estimate.cvar / scale == pytest.approx(stats.pmean(worst, power))


def test_weights_count_as_repeats():
    counts = np.arange(len(VALUES)) % 3
    weighted = bregman_superquantile(VALUES, 0.05, weights=counts)
    assert weighted.cvar == pytest.approx(bregman_superquantile(VALUES.repeat(counts), 0.05).cvar)


def test_the_exponential_divergence_is_neither_subadditive_nor_homogeneous():
    """The counter-example of "Bregman superquantiles", for X uniform on (0, 1)."""
    uniform = (np.arange(100_000) + 0.5) / 100_000
    one, two, four = (bregman_superquantile(k * uniform, 0.05, np.exp).cvar for k in (1, 2, 4))
    exact = [np.log((np.exp(k) - np.exp(0.95 * k)) / (0.05 * k)) for k in (1, 2, 4)]
    assert [one, two, four] == pytest.approx(exact, abs=1e-9)
    assert two - 2 * one > 0
    assert four / (4 * one) == pytest.approx(1.000321, abs=1e-6)  # as the paper prints it


def test_the_geometric_interval_covers_where_cvar_is_infinite():
    """The log of a Pareto variable of index 1 is exponential."""
    rng, truth, runs = np.random.default_rng(0), np.e / 0.05, 300
    samples = stats.pareto(1).rvs((runs, 5000), random_state=rng)
    intervals = [bregman_superquantile(sample, 0.05).cvar_interval for sample in samples]
    covered = sum(low <= truth <= high for low, high in intervals)
    assert stats.binomtest(covered, runs, 0.95).pvalue > 0.001


def test_a_constant_is_itself():
    assert bregman_superquantile([3] * 100, 0.5, "harmonic").cvar_interval == (3, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 0, -1]}, r"values\[1\] is 0; a geometric"),
        ({"values": [1, 2, -1], "kind": "harmonic"}, r"values\[2\] is -1"),
        ({"values": [1, np.nan]}, r"values\[1\] is nan"),
        ({"kind": "power"}, "go together"),
        ({"power": 2}, "go together"),
        ({"kind": "power", "power": np.nan}, "power must be"),
        ({"kind": "geometrc"}, "did you mean"),
        ({"kind": np.negative}, "must increase"),
        ({"kind": np.sum}, "one number per value"),
        ({"kind": lambda x: np.exp(1000 * x)}, "gives inf"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        bregman_superquantile(**{"values": [1, 2, 3, 4], "rho": 0.5, **arguments})
