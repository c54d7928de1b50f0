"""Exact answers, and comparisons in standard errors."""

import dataclasses
import re
import subprocess
import sys

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import expm_multiply

import gpu_rfd as rfd
from gpu_rfd.options import Options
from gpu_rfd.planning.design import Design
from gpu_rfd.planning.experiment import Experiment
from gpu_rfd.planning.planner import make_plan

COMMAND = [sys.executable, "-m", "gpu_rfd"]


def run_command(*args, **options):
    return subprocess.run([*COMMAND, *map(str, args)], capture_output=True, text=True, **options)


def assert_no_complaint(command):
    """A slow machine may say that it waits for the compiler, and how far it has come, and nothing else."""
    complaints = re.sub(r"(?m)^(Waiting for .* to compile this model's kernel|After \d+ s: .*)\.\n", "", command.stderr)
    assert (command.returncode, complaints) == (0, ""), command.stderr


def assert_within(estimate, exact, stderr, limit=4.0):
    estimate, exact, stderr = map(np.asarray, (estimate, exact, stderr))
    assert (np.abs(estimate - exact) <= limit * stderr).all(), f"{estimate} is not {exact} ± {limit} × {stderr}"


def assert_mean(result, exact, limit=4.0):
    assert_within(result.expectation.squeeze(), exact, result.sd.squeeze() / np.sqrt(result.runs), limit)


def variance_with_error(samples):
    squares = (samples - samples.mean(axis=0)) ** 2
    return samples.var(axis=0, ddof=1), squares.std(axis=0) / np.sqrt(len(samples))


def assert_sample(samples, mean, sd):
    """`samples` is (run, ...)."""
    assert_within(samples.mean(axis=0), mean, np.asarray(sd) / np.sqrt(len(samples)))
    variance, error = variance_with_error(samples)
    assert_within(variance, np.square(sd), error)


def birth_death_mean(t, c1=100.0, c2=1.0, start=100):
    return start * np.exp(-c2 * np.asarray(t)) + c1 / c2 * (1 - np.exp(-c2 * np.asarray(t)))


def transition_rates(start, reactions, most=200, jump=lambda state: state):
    """The states (state, species), from `start` on, and the generator of their master equation.

    `reactions` are pairs of a state change and a function of the counts. `jump` applies events.
    """
    states, position, flows = [tuple(start)], {tuple(start): 0}, []
    for source, state in enumerate(states):
        for change, propensity in reactions:
            after = tuple(jump(tuple(np.add(state, change).tolist())))
            if min(np.add(state, change)) >= 0 and max(after) <= most and (rate := propensity(*state)) > 0:
                if position.setdefault(after, len(states)) == len(states):
                    states.append(after)
                flows += [(rate, position[after], source), (-rate, source, source)]
    rates, rows, columns = zip(*flows, strict=True)
    return np.array(states), scipy.sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)


def master_equation(start, reactions, times, **options):
    """The states and their probabilities (time, state)."""
    states, generator = transition_rates(start, reactions, **options)
    first = np.eye(1, len(states))[0]
    return states, np.array([expm_multiply(generator * t, first) for t in times])


def exact_means(*args, **options):
    states, probabilities = master_equation(*args, **options)
    return probabilities @ states


def assert_same_paths(model, times, backend, question=rfd.sensitivity, **options):
    options = {"runs": 7, "seed": 3, "paths": True} | options
    ours, reference = (question(model, times, backend=name, **options) for name in (backend, "reference"))
    np.testing.assert_array_equal(ours.paths, reference.paths)
    for tally in ("steps", "acceptance_rate", "bound_updates"):
        assert ours.attrs[tally] == reference.attrs[tally]
    assert ours.attrs["backend"] == backend
    return ours


def sfc32(state, count):
    """Its first outputs, as Doty-Humphrey defines it."""
    a, b, c, counter = state
    for _ in range(count):
        yield (word := (a + b + counter) % 2**32)
        a, b, c, counter = b ^ b >> 9, 9 * c % 2**32, ((c << 21 | c >> 11) + word) % 2**32, counter + 1


def group_of(model, times=(1,), design=None, changes=(), **options):
    """The only group of a design. `changes` are to the experiment."""
    experiment = Experiment.of(model, np.array(times, float), Options(**options), seed=1)
    [group] = make_plan(dataclasses.replace(experiment, **dict(changes)), design or Design()).groups
    return group
