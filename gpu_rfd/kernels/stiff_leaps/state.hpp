// The memory of a team's runs. A lane is one run, and its variants take turns.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/rows.hpp"

constexpr int AMOUNTS = COUNTS + VARIABLES, FLOWS = REACTIONS + VARIABLES;

// `cpu_reference/stiff_leap.py` and `roles.py` say what these are.
struct Variant {
    Real x[ROWS], c[ALL_COEFFICIENTS];
    // These outlast a trial, and are 0 at the start.
    Real unrest[AMOUNTS], noise[AMOUNTS], floors[AMOUNTS], blur[COUNTS + 1];
    Real surplus[REACTIONS];  // of each factor over 1
    // The roles and the path.
    Real is_exact[REACTIONS], supply[REACTIONS], variance[REACTIONS];
    Real spread[COUNTS + 1];  // of a halved variant alone
    Real is_averaged[AMOUNTS], velocity[AMOUNTS], bend[AMOUNTS], correction[AMOUNTS];
    Real push[AMOUNTS], growth[AMOUNTS], system[ENTRIES], factors[ENTRIES];
};

using Variants = VariantsOf<Variant>;

struct Line {
    Real rates[FLOWS], trends[FLOWS], slopes[SLOPES + 1];
};

// What a trial needs for one variant at a time, or for all of them together.
struct Scratch {
    Line line;
    Real weights[FLOWS], flows[FLOWS];
    Real left[ENTRIES];
    Real y[ROWS], present[ROWS], upper[ROWS];  // a state, the same without negative counts, and another
    Real push[AMOUNTS], growth[AMOUNTS], velocity[AMOUNTS], bend[AMOUNTS];
    Real level[AMOUNTS], pool[AMOUNTS];
    Real relaxed[AMOUNTS];  // how many times each relaxes by itself within a leap
    Real bounds[REACTIONS], normals[2][REACTIONS];
};

// Calls `use(row, change)` for each amount that a flow changes.
template <class Use>
INLINE void each_change_of_flow(int flow, Use use) {
    if (flow < REACTIONS) each_change(flow, use);
    else use(FIRST_VARIABLE + flow - REACTIONS, real(1));
}

// Calls `use(slope, row)` for each amount that a flow reads.
template <class Use>
INLINE void each_slope(int flow, Use use) {
    EACH(k, SLOPE_STARTS[flow + 1] - SLOPE_STARTS[flow])
    use(SLOPE_STARTS[flow] + k, SLOPE_ROWS[SLOPE_STARTS[flow] + k]);
}
