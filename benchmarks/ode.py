"""Whether a model means here what it means to libRoadRunner: with many molecules, the means follow its ODE."""

import functools
import gzip
from typing import NamedTuple

import libsbml
import numpy as np
from scipy.integrate import solve_ivp

import gpu_rfd as rfd
from gpu_rfd.errors import VariantError
from gpu_rfd.expressions.tree import TIME, evaluate

TOLERANCE = 0.05  # of a species' largest amount, or of a sensitivity
_RUNS, _MOST_STEPS, _ABUNDANT = 16, 3e6, 100


class Verdict(NamedTuple):
    means: str  # "agree", "disagree" or "unsettled"
    sensitivities: str  # likewise, or "none" if there is no large one
    detail: str = ""


def sbml_text(path):
    return gzip.decompress(path.read_bytes()).decode()


def _moved(text, name, factor):
    """The document with one parameter scaled, or None if its value is computed."""
    document = libsbml.readSBMLFromString(text)
    model, (reaction, _, key) = document.getModel(), name.removesuffix(".initial").rpartition(".")
    parameter = (model.getReaction(reaction).getKineticLaw() if reaction else model).getParameter(key)
    if parameter is None or (not reaction and model.getInitialAssignment(key)):
        return None
    parameter.setValue(parameter.getValue() * factor)
    return libsbml.writeSBMLToString(document)


def solution(text, species, times, tolerance=1e-9):
    """Amounts as (time, species)."""
    import roadrunner

    roadrunner.Logger.disableLogging()
    solver = roadrunner.RoadRunner(text)
    scale = min(1, max(abs(solver.model.getFloatingSpeciesAmounts()), default=1) or 1)
    solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = tolerance, 1e-3 * tolerance * scale
    solver.integrator.maximum_num_steps = 10**6
    try:
        return np.array(solver.simulate(times=times.tolist(), selections=species))
    except RuntimeError:
        if tolerance > 1e-6:
            raise
        return solution(text, species, times, 30 * tolerance)


def drift_gap(path, system_size, t_end):
    """How far the propensities' own ODE is from the peer's, as a share of a species' peak. None if there are events.

    It is what the means tend to, so it shows the meaning even where no affordable size gets there.
    """
    model, times = rfd.load(path, system_size=(size := 1e9 * system_size)), np.linspace(0, t_end, 11)
    if model.events:
        return None
    jumps = [jump for reaction in model.reactions for jump in model.jumps(reaction)]
    species = list(dict.fromkeys(name for jump in jumps for name in model.changes(jump.reaction)))
    changes = np.array([[model.changes(jump.reaction).get(name, 0) for jump in jumps] for name in species])
    start = {name: value[0] for name, value in model.scope.initial_values([{}]).items()}

    def drift(t, counts):
        values = start | dict(zip(species, np.maximum(counts, 0), strict=True))
        rates = evaluate([jump.propensity for jump in jumps], lambda leaf: t if leaf is TIME else values[leaf.value])
        return changes @ np.array([np.broadcast_to(rate, counts.shape[1:]) for rate in rates])

    options = {"t_eval": times, "vectorized": True, "rtol": 1e-6, "atol": 1, "max_step": t_end / 100}
    ours = solve_ivp(drift, (0, t_end), [start[name] for name in species], "BDF", **options).y.T
    exact = size * solution(sbml_text(path), species, times)
    return float((np.abs(ours - exact) / np.maximum(np.abs(exact).max(axis=0), 1e4)).max())


def _settled(path, size, times):
    """The first system size at which a tenfold one changes no abundant species' mean beyond the tolerance."""
    before = None
    while True:
        model = rfd.load(path, system_size=size)
        species = list(dict.fromkeys(name for reaction in model.reactions for name in model.changes(reaction)))
        result = rfd.simulate(model, times, observables=species, runs=_RUNS, seed=1)
        mean, stderr = result.expectation.values / size, result.expectation_stderr.values / size
        abundant, peak = mean.max(axis=0) * size >= _ABUNDANT, mean.max(axis=0)
        if before is not None and abundant.any():
            gap = np.abs(mean - before[0]) - 4 * np.hypot(stderr, before[1])
            if (gap <= TOLERANCE * peak)[:, abundant].all() and (stderr <= TOLERANCE * peak)[:, abundant].all():
                return model, size, np.array(species)[abundant].tolist(), mean[:, abundant], stderr[:, abundant]
        if 10 * result.steps > _MOST_STEPS or mean.max() * size > 1e12:
            return None
        before, size = (mean, stderr), 10 * size


def compare_with_ode(path, system_size, t_end):
    times, text = np.linspace(0, t_end, 11), sbml_text(path)
    if not (settled := _settled(path, system_size, times)):
        return Verdict("unsettled", "unsettled")
    model, size, species, mean, stderr = settled
    exact = solution(text, species, times)
    gaps = (np.abs(mean - exact) - 4 * stderr).max(axis=0) / np.maximum(mean, np.abs(exact)).max(axis=0)
    if gaps.max() > TOLERANCE:
        return Verdict("disagree", "unsettled", f"{species[gaps.argmax()]} is off by {gaps.max():.0%} at size {size:g}")

    ask = functools.partial(rfd.sensitivity, model, [t_end], observables=species, step=0.02, runs=_RUNS, seed=1)
    try:
        result = ask().isel(time=0)
    except VariantError:  # an initial amount has no room below
        result = ask(difference="forward2").isel(time=0)
    effect = (result.sensitivity * result.value).values / (size * mean.max(axis=0)[:, None])
    clear = np.nan_to_num(np.abs(effect) * (np.abs(result.sensitivity) > 10 * result.stderr).values)
    verdict = Verdict("agree", "none")
    for p in np.argsort(-clear.max(axis=0))[:3]:
        entry = result.isel(observable=clear[:, p].argmax(), parameter=p)
        name, share = entry.parameter.item(), (entry["step"] / entry.value).item()
        if clear[:, p].max() > 0.1 and (texts := [_moved(text, name, 1 + sign * share) for sign in (1, -1)])[0]:
            above, below = (solution(moved, [entry.observable.item()], times)[-1, 0] for moved in texts)
            slope = size * (above - below) / (2 * entry["step"].item())
            if abs(entry.sensitivity - slope) > TOLERANCE * abs(slope) + 5 * entry.stderr:
                found = f"{entry.observable.item()} by {name} is {entry.sensitivity.item():.4g}, not {slope:.4g}"
                return Verdict("agree", "disagree", f"{found}, at size {size:g}")
            verdict = Verdict("agree", "agree")
    return verdict
