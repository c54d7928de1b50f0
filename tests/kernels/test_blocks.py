"""With many variants, the CPU computes only the terms that a trial may have changed, and some of those quickly."""

import pytest

import gpu_rfd as rfd
from benchmarks.cuda import Flavour
from gpu_rfd.kernels.layouts import shape_for
from gpu_rfd.kernels.runs_across_lanes.blocks import blocks_of, stale_after
from gpu_rfd.lowering.lower import lower
from tests.support import assert_same_paths

READS_Y = rfd.Reaction("-> X", propensity="a*Y^1.5/(b + Y^1.5)")
DECAY = rfd.Reaction("X ->", rate="c")
WAYS_TO_CHANGE_Y = {
    "a firing": ([rfd.Reaction("-> Y", rate=1)], []),
    "a burst": ([rfd.Reaction("-> geometric(2) Y", rate=1)], []),
    "a completion": ([rfd.Reaction("->", rate=1, delay=0.3, then="-> Y")], []),
    "a completion's burst": ([rfd.Reaction("->", rate=1, delay=0.3, then="-> poisson(2) Y")], []),
    "an event": ([], [rfd.Event("X > 3", {"Y": "Y + 4"})]),
    "a delayed event": ([], [rfd.Event("time > 0.2", {"Y": 9}, delay=0.3)]),
}


@pytest.mark.parametrize("way", WAYS_TO_CHANGE_Y)
def test_a_law_follows_whatever_changes_the_count_that_it_reads(way):
    reactions, events = WAYS_TO_CHANGE_Y[way]
    model = rfd.Model({"X": 0, "Y": 1}, {"a": 30, "b": 8, "c": 1}, [READS_Y, DECAY, *reactions], events=events)
    result = assert_same_paths(model, [1, 3], "cpu", step=0.1, fluctuation=0, runs=2)
    assert result.group_size == 7 and (result.paths.sel(observable="Y") > 1).any()


def test_a_firing_leaves_the_blocks_that_it_does_not_touch():
    shares_the_power = rfd.Reaction("X -> X + Y", propensity="X*Y^1.5")
    network = lower(rfd.Model({"X": 0, "Y": 1}, {"a": 30, "b": 8, "c": 1}, [READS_Y, DECAY, shares_the_power]))
    blocks = blocks_of([network.propensity(j) for j in range(3)], network)
    assert [block.terms for block in blocks] == [[1], [0, 2]]
    assert stale_after(blocks, network) == [0b11, 0b11, 0b10]


@pytest.mark.parametrize(
    ("law", "is_quick"),
    [("X^n/(K^n + X^n)", True), ("max(1 - (X/K)^n, 0)", False), ("floor(X^n)", False), ("1 + (X^n > K)", False)],
)
def test_a_power_is_quick_only_where_its_last_bits_cannot_matter(law, is_quick):
    model = rfd.Model({"X": 1}, {"n": 1.5, "K": 8}, [rfd.Reaction("-> X", propensity=law)])
    formulas = shape_for(Flavour(lambda: model, fluctuation=0).shape.group, lanes=4).formulas()
    assert ("op_quick_power" in formulas) == is_quick
