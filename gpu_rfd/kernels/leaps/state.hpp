// The memory of a team's runs. A lane is one run, and its variants take turns.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/poisson.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/rows.hpp"

struct Rates {
    Real of_reactions[REACTIONS], of_rules[VARIABLES + 1];
};

struct Variant {
    Real x[ROWS], c[ALL_COEFFICIENTS];
    Rates at_start;  // of the trial. Each reaction that is exact has its propensity negated
    Mask leaps;      // whether any reaction does
};

INLINE Real marked_exact(Real propensity) { return -larger(propensity, splat(0x1p-1000)); }  // a 0 too gets a sign
INLINE Mask is_exact(Real marked) { return marked < 0; }
INLINE Real if_leaping(Real marked) { return larger(marked, Real{}); }

// What a trial needs for one variant at a time, or for all of them together.
struct Scratch {
    Real least[ROWS];             // count in any variant
    Real bounds[REACTIONS];       // of the exact reactions
    Real uniforms[2][REACTIONS];  // for each half of a leap
    Real for_peaks[2];
    Normal normals[2][REACTIONS];
    Real lower[ROWS], upper[ROWS], turnover[ROWS], reach[ROWS], error[ROWS], middle[ROWS];
    Rates rates, renewed;
};

using Variants = VariantsOf<Variant>;

// Whether a reaction leaps in any lane. In a small network, finding out would take longer than it spares.
INLINE bool may_leap(const Variant& variant, int j) {
    return IS_UNROLLED || any_here(!is_exact(variant.at_start.of_reactions[j]));
}
