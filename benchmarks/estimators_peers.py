"""What rsrl's estimator is compared with: OpenTURNS, and the main paper's recursion as printed."""

import numpy as np
import openturns as ot

ot.Log.Show(ot.Log.NONE)
ot.TBB.Disable()


def openturns_probability(problem, method, share, per_level, most_calls, seed):
    """OpenTURNS's estimate of ``P(loss > true VaR)``, its standard error, and the calls made.

    ``share`` is the fraction of each level's points that sets the next level. A run that raises
    an error, or that climbs beyond ``most_calls``, gives NaN.
    """
    calls = 0

    def loss(z):
        nonlocal calls
        calls += len(z)
        if calls > most_calls:
            raise RuntimeError("the climb does not arrive")
        return problem(np.asarray(z))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(problem.dim, 1, func_sample=loss)
    law = ot.JointDistribution([ot.Normal()] * problem.dim)  # far quicker than ot.Normal(1000)
    output = ot.CompositeRandomVector(function, ot.RandomVector(law))
    threshold = problem.offset + problem.scale * problem.value_at_risk
    event = ot.ThresholdEvent(output, ot.Greater(), threshold)
    if method == "cross-entropy":
        algorithm = ot.StandardSpaceCrossEntropyImportanceSampling(event, share)
    else:
        algorithm = ot.SubsetSampling(event)
        algorithm.setConditionalProbability(share)
    algorithm.setMaximumOuterSampling(1)
    algorithm.setBlockSize(per_level)
    try:
        algorithm.run()
    except (RuntimeError, TypeError, ValueError):
        return np.nan, np.nan, calls
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getStandardDeviation(), calls


def printed_recursion(problem, gains, calls, seed):
    """VaR by Algorithm 1 of "Extreme Risk Measures", one run per gain, side by side.

    The schedules and the mixing weight are those of the paper's Table 1, and a gain multiplies
    the loss's standard deviation. Three things are supplied so that it runs at all: VaR starts at
    the loss's mean, not at minus infinity; the surrogate's covariance is diagonal; and its
    variances are kept positive and its weights finite.
    """
    rng, rho, runs = np.random.default_rng(seed), problem.rho, len(gains)
    pilot = problem(rng.standard_normal((1000, problem.dim)))
    level, gains = np.full(runs, pilot.mean()), gains * (pilot.std() or 1.0)
    first, second = np.zeros((runs, problem.dim)), np.ones((runs, problem.dim))
    for t in range(1, calls // 2 + 1):
        deviation = np.sqrt(np.clip(second - first**2, 1e-4, 25))
        noise = rng.standard_normal((2, runs, problem.dim))
        points = np.clip(first + deviation * noise, -30, 30)
        logs = 0.5 * np.sum(noise**2 - points**2, axis=2) + np.log(deviation).sum(axis=1)
        ratios = np.exp(np.minimum(logs, 20))
        nominal = rng.random(runs) < 0.4
        points[0, nominal], ratios[0, nominal] = noise[0, nominal], 1
        above = problem(points.reshape(2 * runs, -1)).reshape(2, runs) >= level
        level = level + gains / t**0.9 * ratios[0] * (above[0] - rho)
        step, inside = np.minimum(0.1 / t**0.55 * ratios[1], 1)[:, None], above[1][:, None]
        first = first + step * np.where(inside, points[1], -first)
        second = second + step * np.where(inside, points[1] ** 2, -second)
    return level
