"""The sums of every back end, on random numbers, beside plain loops over the runs."""

import itertools
import os
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rfd as rfd
from cpu_reference.sums import Feature, Histogram, Recipe
from gpu_rfd.backends.cpu.backend import CpuBackend
from gpu_rfd.backends.kernel_sums import KernelSums
from gpu_rfd.backends.reference import ReferenceBackend

KNOTS, EDGES = np.array([0.0, 1, 4]), np.array([0.5, 2.5])


def random_case(seed):
    random = np.random.default_rng(seed)
    points, entries, variants, terms, columns, runs = map(
        int, random.integers([1, 2, 1, 2, 1, 3], [4, 70, 5, 5, 6, 40])
    )
    weights = random.integers(-2, 3, (points, terms, columns)).astype(float)
    weights[:, 0] = np.arange(columns) == 0
    histograms = [[Histogram([0, 1], [KNOTS, KNOTS + 1]), Histogram([1], [KNOTS], is_soft=False)], []][:points]
    products = list(itertools.combinations_with_replacement(Feature, 2))
    chosen = random.integers(variants, size=(terms, columns))
    recipe = Recipe(points, random.permutation(entries), chosen, weights, products, EDGES, histograms, trial_limit=7)
    values, corrections = random.integers(-1, 6, (2, runs, entries, variants)).astype(float)
    return recipe, values, corrections, random.integers(10, size=(2, runs, 3)), points * int(random.integers(1, 4))


def summed(backend, recipe, values, corrections, tallies, slots, cuts=()):
    sums = backend.sums(recipe, slots, values.shape[2])
    for start, stop in itertools.pairwise([0, *cuts, len(values)]):
        sums.add(start, values[start:stop], corrections[start:stop], tallies, skipped=start)
    totals = sums.on_host(slots)
    return totals._replace(origins=totals.origins[..., : sums.cells], products=totals.products[..., : sums.cells])


@given(st.integers(0, 2**32))
@settings(max_examples=20)
def test_the_reference_sums_what_it_says(seed):
    recipe, values, corrections, tallies, slots = case = random_case(seed)
    totals, slot = summed(ReferenceBackend(), *case), seed % slots
    point, runs = slot % recipe.points, slice(slot, None, slots)

    def columns(numbers):
        """(run, cell), as a weighted sum of all terms."""
        weights = recipe.weights[point].copy()
        weights[0] -= weights[1:].sum(axis=0)
        return np.einsum("retc,tc->rec", numbers[..., recipe.variants], weights).reshape(len(numbers), -1)

    entries = values[:, recipe.rows]
    plain, controlled = columns(entries), columns(entries + corrections)
    found = totals.products[slot, recipe.products.index((Feature.VALUE_SQUARED, Feature.CONTROLLED))]
    np.testing.assert_allclose(
        found, ((plain - plain[point]) ** 2 * (controlled - controlled[point]))[runs].sum(axis=0)
    )
    in_middle_bin = columns(((entries > 0.5) & (entries < 2.5)).astype(float))[runs]
    np.testing.assert_allclose(totals.bins[slot, :, 1, 1], (in_middle_bin**2).sum(axis=0))
    assert totals.tallies[slot, 3] == (tallies[:, runs, 0] > 7).any(axis=0).sum()
    if point == 0:  # a soft histogram keeps the mean of the values within its knots
        soft, hard = totals.histograms[slot, :, :9].reshape(-1, 3, 3), totals.histograms[slot, :, 9:]
        np.testing.assert_allclose(soft.sum(axis=2) @ KNOTS, entries[runs, 0].clip(0, 4).sum(axis=0))
        np.testing.assert_allclose(hard[:, 1], ((entries[runs, 1] >= 1) & (entries[runs, 1] < 4)).sum(axis=0))


@given(st.integers(0, 2**32))
@settings(max_examples=40)
def test_the_kernel_equals_the_reference_however_the_runs_are_cut(seed):
    case = random_case(seed)
    cuts = sorted(np.random.default_rng(seed).choice(range(1, len(case[1])), 2, replace=False).tolist())
    ours, theirs = summed(CpuBackend(threads=3), *case, cuts), summed(ReferenceBackend(), *case)
    for found, expected in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_neither_threads_nor_batches_change_a_bit():
    model, options = rfd.load("gene-expression"), {"runs": 700, "seed": 1, "step": 0.1, "backend": "cpu"}
    one, other = (rfd.sensitivity(model, [1, 5], **options, **how) for how in ({"threads": 1}, {"batch_size": 37}))
    assert one.variance_reduction == "on" and one.identical(other)


def test_a_variance_keeps_its_digits_beside_a_large_mean():
    model = rfd.from_antimony("=> X; 4; X = 0")
    result = rfd.simulate(model, [1], observables=["X", "X + 1e12"], runs=500, seed=1)
    assert result.sd.item(1) == pytest.approx(result.sd.item(0), rel=1e-12)


@pytest.mark.skipif(os.name == "nt", reason="A process cannot send itself Ctrl-C.")
def test_an_interrupt_while_runs_are_summed_loses_none_and_counts_none_twice(monkeypatch, tmp_path):
    add, model, options = KernelSums.add, rfd.load("birth-death"), {"seed": 1, "batch_size": 10, "backend": "cpu"}

    def interrupted(sums, first_run, *arrays):
        add(sums, first_run, *arrays)
        if first_run == 20:
            os.kill(os.getpid(), signal.SIGINT)

    monkeypatch.setattr(KernelSums, "add", interrupted)
    with pytest.raises(KeyboardInterrupt):
        rfd.simulate(model, [1], runs=100, checkpoint=tmp_path / "saved", **options)
    monkeypatch.undo()
    saved = rfd.simulate(model, [1], runs=30, checkpoint=tmp_path / "saved", progress=pytest.fail, **options)
    assert saved.identical(rfd.simulate(model, [1], runs=30, **options))
