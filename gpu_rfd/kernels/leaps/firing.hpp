// How the state of one variant moves: by a leap, and by the candidate that ends it. As in `cpu_reference/leap.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/course.hpp"
#include "leaps/laws.hpp"
#include "leaps/poisson.hpp"
#include "leaps/rates.hpp"
#include "leaps/state.hpp"
#include "shared/effects.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"
#include "shared/stores.hpp"

// Leaves them in `scratch.rates`. In the `shortest` leaps, rules keep the rates of the start.
INLINE void rates_at_midpoint(const Variant& variant, Scratch& scratch, const Rates& at_start, Real now, Real span,
                              real shortest) {
    const Real half = span / 2;
    Real* middle = scratch.middle;
    EACH(row, ROWS) middle[row] = Real{};
    EACH(j, REACTIONS) {
        if (!any_here(variant.leaps)) break;
        if (!may_leap(variant, j)) continue;
        const Real expected = if_leaping(at_start.of_reactions[j]) * half;
        each_change(j, [&](int row, real change) { middle[row] += change * expected; });
    }
    EACH(k, VARIABLES) middle[FIRST_VARIABLE + k] = at_start.of_rules[k] * half;
    EACH(row, ROWS)
    middle[row] = is_count(row) ? larger(variant.x[row] + middle[row], Real{}) : variant.x[row] + middle[row];
    leaping_rates_at(scratch.rates, middle, variant, now + half, at_start);
    EACH(k, VARIABLES) scratch.rates.of_rules[k] = half <= shortest ? at_start.of_rules[k] : scratch.rates.of_rules[k];
}

// The extremes of the path lie between the two ends of a leap. `scratch.lower` holds the state before it.
INLINE void raise_peaks(Variant& variant, Scratch& scratch, int part, Real span) {
    Real values[PEAKS + 1], *means = scratch.renewed.of_reactions;
    EACH(j, REACTIONS) means[j] = variant.leaps & (span > 0) ? scratch.rates.of_reactions[j] * span : Real{};
    all_peaks(values, variant.x, scratch.lower, variant.c, means, scratch.for_peaks[part]);
    UNROLL for (int k = 0; k < PEAKS; ++k) variant.x[peak_row(k)] = values[k];
}

INLINE void fire_many(Variant& variant, const Scratch& scratch, int part, Real span, bool is_smooth) {
    Real* x = variant.x;
    EACH(j, REACTIONS) {
        if (!any_here(variant.leaps)) break;
        if (!may_leap(variant, j)) continue;
        const Real mean = span > 0 ? scratch.rates.of_reactions[j] * span : Real{};
        Real firings =
            poisson_quantile(scratch.uniforms[part][j], scratch.normals[part][j], mean, is_smooth && !CHANGES_WHOLE[j]);
        each_change(j, [&](int row, real change) {
            if (change < 0) firings = smaller(firings, op_floor(x[row] / -change));
        });
        each_change(j, [&](int row, real change) { x[row] += change * firings; });
    }
    EACH(k, VARIABLES) x[FIRST_VARIABLE + k] += span > 0 ? scratch.rates.of_rules[k] * span : Real{};
}

// In two `parts` if any variant is halved.
INLINE void leap(Variant& variant, Scratch& scratch, Real now, Real span, real shortest, int parts, bool is_halved) {
    const Real of_part = parts == 1 ? span : span / 2;
    rates_at_midpoint(variant, scratch, variant.at_start, now, is_halved ? of_part : span, shortest);
    for (int part = 0;; ++part) {
        if constexpr (PEAKS > 0) EACH(row, ROWS) scratch.lower[row] = variant.x[row];
        fire_many(variant, scratch, part, of_part, parts > 1);
        if constexpr (PEAKS > 0) raise_peaks(variant, scratch, part, of_part);
        if (part + 1 == parts) return;
        if (!is_halved) continue;
        leaping_rates_at(scratch.renewed, variant.x, variant, now + of_part, scratch.rates);
        rates_at_midpoint(variant, scratch, scratch.renewed, now + of_part, of_part, shortest);
    }
}

// Each lane has another candidate, so they are taken in turn.
INLINE void fire_one(Variant& variant, Candidate candidate, Mask is_candidate, Real now, Real u, const Stores& stores,
                     Real& failure) {
    unsigned fired_lanes = 0;
    for (unsigned lanes = lane_bits(is_candidate); lanes != 0; lanes &= lanes - 1) {
        const int at = lowest_bit(lanes), j = int(lane(candidate.reaction, at));
        const Mask passes = candidate.residual < propensity(j, variant.x, variant.c, now);
        fired_lanes |= lane_bits(passes & is_exact(variant.at_start.of_reactions[j])) & (1u << at);
    }
    if constexpr (BURSTS > 0) {
        const Mask fires = ((fired_lanes - Word{}) >> own_lanes() & 1) != 0;
        const auto fires_reaction = [&](int j) { return fires & (candidate.reaction == real(j)); };
        take_effects(variant.x, variant.c, now, u, stores, fires_reaction, failure);
    }
    for (; fired_lanes != 0; fired_lanes &= fired_lanes - 1) {
        const int at = lowest_bit(fired_lanes);
        real* x = reinterpret_cast<real*>(variant.x) + at;
        each_change(int(lane(candidate.reaction, at)), [x](int row, real change) { x[row * LANES] += change; });
    }
}
