// The propensities of one variant, and their bounds over a box.

#pragma once

#include "generated/formulas.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"

// Some entries of an array, in the order in which a form reads them.
struct Picked {
    const Real* all;
    const i32* places;
    INLINE Real operator[](int k) const { return all[places[k]]; }
};

// A reaction's entry in `LAW_OPERANDS`, as `forms.py` writes it.
struct Law {
    const i32* entry;

    INLINE Law(int j) : entry(LAW_OPERANDS + ~RATE_OR_LAW[j]) {}
    INLINE int form() const { return entry[0]; }
    INLINE bool is_timed() const { return entry[1]; }
    INLINE bool is_backward() const { return entry[2] >= 0; }
    INLINE int reads() const { return entry[3]; }
    INLINE Picked rows(const Real* x) const { return {x, entry + 4}; }
    INLINE Picked coefficients(const Real* c) const { return {c, entry + 4 + reads()}; }
};

INLINE bool has_law(int j) { return FORMS > 0 && RATE_OR_LAW[j] < 0; }
INLINE Mask is_valid(Real propensity) { return (propensity >= 0) & (propensity < infinity()); }
INLINE Mask is_finite_in_lanes(Real value) { return op_abs(value) < infinity(); }

INLINE Real mass_action(int j, const Real* x, const Real* c) {
    Real product = c[RATE_OR_LAW[j]];
    UNROLL for (int k = j * ORDER; k < (j + 1) * ORDER; ++k) {
        if (FACTOR_ROWS[k] != CONSTANT_ROW) product *= x[FACTOR_ROWS[k]] - FACTOR_OFFSETS[k];
    }
    return product;
}

// Not in line, since a trial evaluates laws in several places, and their code may be long.
OUTLINE Real law_value(Law law, const Real* x, const Real* c, Real t) {
    Picked rows = law.rows(x), coefficients = law.coefficients(c);
    Real value = {};
    with_form(law.form(), [&](auto form) { value = form.propensity(rows, coefficients, law.is_backward(), t); });
    return value;
}

INLINE Real propensity(int j, const Real* x, const Real* c, Real t) {
    return has_law(j) ? law_value(j, x, c, t) : mass_action(j, x, c);
}

struct Interval {
    Real lowest, highest;
};

// Intervals may fail even where nothing that a law reads can move.
INLINE Interval propensity_bounds(int j, Real at_start, const Real* lower, const Real* upper, const Real* c, Real start,
                                  Real end) {
    if (!has_law(j)) return {mass_action(j, lower, c), mass_action(j, upper, c)};
    const Law law(j);
    Picked lows = law.rows(lower), highs = law.rows(upper), coefficients = law.coefficients(c);
    Real ends[2] = {};
    with_form(law.form(),
              [&](auto form) { form.bounds(ends, lows, highs, coefficients, law.is_backward(), start, end); });
    Mask stays = !is_finite_in_lanes(ends[1] - ends[0]);
    if (law.is_timed()) return {ends[0], ends[1]};
    for (int k = 0; k < law.reads(); ++k) stays = stays & (lows[k] == highs[k]);
    return {stays ? at_start : ends[0], stays ? at_start : ends[1]};
}
