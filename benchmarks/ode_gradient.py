"""The gradient of a model's ODE from libRoadRunner, and how one of ours compares with it."""

from typing import NamedTuple

import libsbml
import numpy as np

from benchmarks.ode import sbml_text

NUDGES = (1e-3, 1e-5)  # of a parameter. The second serves where the first spans a kink, but has more rounding
CLOSE, STDERRS = 0.02, 4  # of an entry's largest size over time, and the standard errors of a table so large
_MATTERS = 0.01  # the change of a species, as a share of its peak, for a change of the logarithm by 1


class Gradient(NamedTuple):
    means: np.ndarray  # (time, species)
    responses: np.ndarray  # (time, species, parameter): by the logarithm. NaN if the peer has no such parameter


def _with_global_parameters(text):
    """Return the document with its local parameters made global, and the new id of each."""
    document = libsbml.readSBMLFromString(text)
    model, ids = document.getModel(), {}
    for reaction in model.getListOfReactions():
        law = reaction.getKineticLaw()
        for key in [parameter.getId() for parameter in law.getListOfParameters()] if law else ():
            ids[f"{reaction.getId()}.{key}"] = new = f"local{len(ids)}_{key}"
            parameter = model.createParameter()
            parameter.setId(new), parameter.setValue(law.getParameter(key).getValue()), parameter.setConstant(True)
            law.removeParameter(key) or law.removeLocalParameter(key)
            law.renameSIdRefs(key, new)
    return document, ids


def _make_instants_last(model):
    """libRoadRunner steps over a trigger such as `time == 5`, so that becomes `time >= 5`."""
    for event in model.getListOfEvents():
        trigger = event.getTrigger().getMath()
        if trigger.getType() == libsbml.AST_RELATIONAL_EQ and trigger.getChild(0).getType() == libsbml.AST_NAME_TIME:
            trigger.setType(libsbml.AST_RELATIONAL_GEQ)


def ode_gradient(path, species, parameters, times, nudge=NUDGES[0]):
    """Return central differences of libRoadRunner's solution, in the file's own amounts."""
    import roadrunner

    roadrunner.Logger.disableLogging()
    document, ids = _with_global_parameters(sbml_text(path))
    model = document.getModel()
    _make_instants_last(model)

    def loaded():
        return roadrunner.RoadRunner(libsbml.writeSBMLToString(document))

    def course(solver):
        scale = max(abs(solver.model.getFloatingSpeciesAmounts()), default=1) or 1
        solver.integrator.maximum_num_steps, solver.integrator.maximum_time_step = 10**6, times[-1] / 500
        solver.integrator.relative_tolerance, solver.integrator.absolute_tolerance = 1e-6 * nudge, 1e-14 * min(scale, 1)
        try:
            return np.array(solver.simulate(times=times.tolist(), selections=species))
        except RuntimeError:
            return np.full((len(times), len(species)), np.nan)

    shared, sets_starts = loaded(), model.getNumInitialAssignments() > 0

    def moved(parameter, value):
        if not sets_starts:
            shared.resetToOrigin()
            shared[parameter.getId()] = value
            return course(shared)
        own = parameter.getValue()
        parameter.setValue(value)
        solver = loaded()
        parameter.setValue(own)
        return course(solver)

    means = course(shared)
    responses = np.full((*means.shape, len(parameters)), np.nan)
    for p, name in enumerate(parameters):
        parameter = model.getParameter(ids.get(name, name.removesuffix(".initial")))
        if parameter is not None and not model.getInitialAssignment(parameter.getId()):
            above, below = (moved(parameter, parameter.getValue() * (1 + side * nudge)) for side in (1, -1))
            responses[..., p] = (above - below) / (2 * nudge)
    return Gradient(means, responses)


class Comparison(NamedTuple):
    compared: int  # the entries that matter, in ours or in the ODE's
    is_off: np.ndarray  # (time, species, parameter)
    is_silent: np.ndarray  # off, and neither `biased` nor `unresolved`
    worst: str = ""
    goes_negative: bool = False  # whether an amount of the ODE does, which no count can


def compared(result, exact, system_size, among=True):
    """Compare the entries `among` those of a result, which has the species and the parameters of `exact`."""
    ours, stderr = (np.asarray(result[name] * abs(result.value)) / system_size for name in ("sensitivity", "stderr"))
    ours = ours * np.sign(result.value.values)
    with np.errstate(all="ignore"):
        size, peak = np.abs(exact.responses).max(axis=0), np.abs(exact.means).max(axis=0)[:, None]
        matters = np.fmax(np.abs(exact.responses), np.abs(ours)) > _MATTERS * peak
        matters &= np.isfinite(size) & (result.value.values != 0)
        excess = np.where(matters, (np.abs(ours - exact.responses) - STDERRS * stderr) / (CLOSE * size), 0)
    is_off = among & matters & ~(excess <= 1)
    is_silent = is_off & ~(result.biased | result.unresolved).values
    if not is_off.any():
        return Comparison(int(matters.sum()), is_off, is_silent)
    at = np.unravel_index(
        np.where(is_silent if is_silent.any() else is_off, np.nan_to_num(excess, nan=1), 0).argmax(), ours.shape
    )
    entry = result.isel(time=at[0], observable=at[1], parameter=at[2])
    worst = (
        f"{entry.observable.item()} by {entry.parameter.item()} at {entry.time.item():.3g} is "
        f"{ours[at] * system_size:.4g} ± {stderr[at] * system_size:.2g}, not {exact.responses[at] * system_size:.4g}, "
        f"where its mean is {entry.expectation.item():.4g} for {exact.means[at[:2]] * system_size:.4g}"
    )
    goes_negative = bool((exact.means < -_MATTERS * peak.T).any())
    return Comparison(int(matters.sum()), is_off, is_silent, worst, goes_negative)
