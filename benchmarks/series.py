"""How well single series are fitted, and how fast they are filtered. Name sections to run only those."""

import sys
import time
import warnings

import numpy as np

import gpu_rfd as rfd
from benchmarks.measuring import alternately, figure, in_parallel, report, table
from tests import series_cases as cases

_DATA_SETS, _FRESH_SEED = 100, 20270102
_SEEDS = 10


def influenza():
    """Influenza, beside its exact likelihood"""
    scores, rows = [], []
    for seed in range(_FRESH_SEED, _FRESH_SEED + _SEEDS):
        found = rfd.log_likelihood(cases.SCHOOL, cases.INFLUENZA, seed=seed, **cases.IN_BED)
        of_value = (found.log_likelihood - cases.AT_ITS_VALUES) / found.log_likelihood_stderr
        scores.append([of_value, *(found.gradient - cases.ITS_GRADIENT / found.value) / found.gradient_stderr])
        started, bounds = time.perf_counter(), {"beta": (0.2, 20), "gamma": (0.05, 5)}
        fit = rfd.fit(cases.SCHOOL, cases.INFLUENZA, bounds, seed=seed, **cases.IN_BED)
        distance = np.abs(np.log(fit.estimate.values / cases.MAXIMUM) / cases.STANDARD_ERRORS).max()
        errors = np.sqrt(np.diag(fit.covariance)) / fit.estimate.values / cases.STANDARD_ERRORS
        rows.append([distance, 100 * np.abs(errors - 1).max(), time.perf_counter() - started])
    header = ["Fits", "Standard errors from the maximum", "% off in the standard errors", "Seconds"]
    shown = [[label, *map(figure, pick(rows, axis=0))] for label, pick in (("Median", np.median), ("Worst", np.max))]
    spread, largest = np.sqrt(np.mean(np.square(scores))), np.abs(scores).max()
    return (
        f"The log-likelihood and its gradient are {spread:.2f} of their error bars from the exact ones in the root "
        f"mean square, and at most {largest:.1f}.\n\n{table(header, shown)}"
    )


def _outbreak(random):
    """Return a model, the true values of two parameters, what is measured, and the times.

    Those who are ill show both rates. New cases hardly show the recovery, so with them the reporting is fitted.
    """
    size, gamma = int(random.uniform(300, 1500)), random.uniform(0.2, 0.5)
    text = f"J: S + I => 2 I; beta*S*I/{size}; I =>; gamma*I; S = {size - 5}; I = 5; beta = 1; gamma = {gamma}; p = 1"
    truth, times = {"beta": gamma * random.uniform(2, 4)}, np.arange(1, 16) * round(0.5 / gamma)
    if random.random() < 0.5:
        return text, truth | {"gamma": gamma}, "poisson(I + 0.1)", times
    return text, truth | {"p": 0.3}, "poisson(p*new_firings(J))", times


def _cell(random):
    truth = {"k": np.exp(random.uniform(np.log(5), np.log(40))), "g": random.uniform(0.3, 1.5)}
    formula, times = str(random.choice(["X", "normal(X, 2)"])), np.cumsum(random.uniform(0.1, 0.5, 40))
    return "=> X; k; X =>; g*X; X = 0; k = 1; g = 1", truth, formula, times


def _measured(random, formula, value):
    """Add the noise with NumPy, to the value of the formula's first argument."""
    noises = {"poisson": random.poisson, "normal": lambda mean: random.normal(mean, 2)}
    return noises[formula.partition("(")[0]](value) if "(" in formula else value


def _recovery(arguments):
    draw, index = arguments
    warnings.simplefilter("ignore", rfd.RfdWarning)
    random = np.random.default_rng([_FRESH_SEED, index])
    text, truth, formula, times = draw(random)
    model, state = rfd.from_antimony(text), formula.partition("(")[2][:-1].split(",")[0] or formula
    run = rfd.simulate(model.replace(parameters=truth), times, observables=state, runs=1, seed=index, paths=True)
    data = {"time": times, "y": _measured(random, formula, run.paths.values.ravel())}
    # Two decades, which hold the truth at a random place.
    bounds = {name: value * 10 ** (random.uniform(-1.5, -0.5) + np.array([0, 2])) for name, value in truth.items()}
    started, options = time.process_time(), {"kind": "series", "seed": 1 + index, "threads": 1}
    try:
        fit = rfd.fit(model, data, bounds, observables={"y": formula}, **options)
    except rfd.SimulationError:
        return [False, False, False, time.process_time() - started]
    covers = (fit.lower.values <= list(truth.values())) & (list(truth.values()) <= fit.upper.values)
    return [*covers, fit.converged.item(), time.process_time() - started]


def coverage():
    """Simulated outbreaks and cells"""
    rows = []
    for label, draw in (("Outbreaks", _outbreak), ("Cells", _cell)):
        first, second, converged, seconds = np.transpose(in_parallel(_recovery, [(draw, k) for k in range(_DATA_SETS)]))
        shares = (f"{each.mean():.0%}" for each in (first, second, converged))
        rows.append([label, *shares, f"{np.median(seconds):.1f}", f"{seconds.max():.0f}"])
    return table(["Series", "First parameter covers", "Second covers", "Converged", "Median seconds", "At most"], rows)


def _by_jsmfsb(particles):
    import jax
    import jax.numpy as jnp
    import jsmfsb

    def start(key, time, rates):
        return jax.random.poisson(key, jnp.array([50, 100])).astype(jnp.float32)

    def step(key, state, time, wait, rates):
        return jsmfsb.models.lv(rates).step_gillespie()(key, state, time, wait)

    def weigh(state, time, seen, rates):
        return jax.scipy.stats.norm.logpdf(seen - state, scale=10).sum()

    likelihood = jsmfsb.pf_marginal_ll(particles, start, 0, step, weigh, jsmfsb.data.lv_noise_10)
    return lambda seed: float(likelihood(jax.random.key(seed), jnp.array([1, 0.005, 0.6])))


def speed():
    """Wilkinson's predator–prey series, beside jsmfsb. Pin this to one core, as with `taskset -c 0`"""
    import jsmfsb

    reactions = "X => 2 X; a*X; X + Y => 2 Y; b*X*Y; Y =>; c*Y; "
    model = rfd.from_antimony(reactions + "X = poisson(50); Y = poisson(100); a = 1; b = 0.005; c = 0.6")
    data = dict(zip(("time", "X", "Y"), np.array(jsmfsb.data.lv_noise_10, float).T, strict=True))
    options = {"observables": {name: f"normal({name}, 10)" for name in "XY"}, "kind": "series", "threads": 1}

    def ours(particles, **changes):
        ask = options | {"runs": particles, "gradient": False} | changes
        return lambda seed: rfd.log_likelihood(model, data, seed=seed, **ask).log_likelihood.item()

    filters = {}
    for count in (1024, 8192, 32768):
        filters["jsmfsb, in single precision", count] = _by_jsmfsb(count)
        filters["gpu-rfd, in single precision", count] = ours(count, precision="single")
        filters["gpu-rfd", count] = ours(count)
    filters["gpu-rfd, with the gradient", 8192] = ours(8192, gradient=True)
    logs = {key: [] for key in filters}
    with warnings.catch_warnings(action="ignore", category=rfd.RfdWarning):
        calls = (lambda key=key: logs[key].append(filters[key](len(logs[key]))) for key in filters)
        seconds = alternately(*calls, rounds=5)
    rows = []
    for (label, particles), taken in zip(filters, seconds, strict=True):
        found = np.array(logs[label, particles])
        pooled = np.logaddexp.reduce(found) - np.log(len(found))
        error = np.exp(found - pooled).std(ddof=1) / np.sqrt(len(found))
        rows.append([label, f"{particles:,}", figure(particles / taken), f"{pooled:.2f} ± {error:.2f}"])
    return table(["Filter", "Particles", "Particles a second", "Log-likelihood"], rows)


if __name__ == "__main__":
    report([influenza, speed, coverage], sys.argv[1:])
