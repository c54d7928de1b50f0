// Rates where counts are real numbers, as in `cpu_reference/real_rates.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/laws.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "stiff_leaps/state.hpp"

INLINE void set_amount(Scratch& scratch, int row, Real value) {
    scratch.y[row] = value;
    scratch.present[row] = is_count(row) ? larger(Real{}, value) : value;
}

INLINE Real on_path(const Variant& variant, int row, Real share) {
    return variant.x[row] + share * (variant.velocity[row] + share * variant.bend[row]);
}

// Sets the state in which rates are taken to one on the variant's path, or to its own if `share` is null.
OUTLINE void visit(Scratch& __restrict__ scratch, const Variant& variant, const Real* share) {
    EACH(row, ROWS) set_amount(scratch, row, share && row < AMOUNTS ? on_path(variant, row, *share) : variant.x[row]);
}

OUTLINE Real rule_value(int k, const Real* x, const Real* c, Real t) { return one_rule(k, x, c, t); }

INLINE Real plain_rate(int flow, Scratch& scratch, const Variant& variant, Real t, bool is_halved) {
    const Real* c = variant.c;
    if (flow >= REACTIONS) return rule_value(flow - REACTIONS, scratch.present, c, t);
    Real product = splat(1), least = {}, value;
    const auto multiply = [&](Real factor) { product *= factor, least = smaller(least, factor); };
    if (has_law(flow)) {
        Mask are_there = all_lanes();
        each_change(flow, [&](int row, real change) {
            if (change > 0) return;
            const Real count = scratch.y[row];
            are_there = are_there & (count >= -change);
            const Real seen = change == -1 && !is_halved ? count + variant.blur[row] : count;
            scratch.present[row] = larger(splat(-change), seen);
            if (change == -1) multiply(count / scratch.present[row]);
            else multiply(count < 0 ? count : smaller(larger(count + (change + 1), Real{}), splat(1)));
        });
        value = law_value(flow, scratch.present, c, t);
        value = is_finite_in_lanes(value) | are_there ? value : Real{};
        each_change(flow, [&](int row, real change) {
            if (change < 0) set_amount(scratch, row, scratch.y[row]);
        });
    } else {
        value = c[RATE_OR_LAW[flow]];
        UNROLL for (int k = flow * ORDER; k < (flow + 1) * ORDER; ++k) {
            const int row = FACTOR_ROWS[k];
            if (row != CONSTANT_ROW) multiply(FACTOR_IS_CONSUMED[k] ? scratch.y[row] : scratch.present[row]);
        }
    }
    return value * (least < 0 ? -op_abs(product) : product);
}

// What averaging a law over the noise of its counts adds to it.
OUTLINE Real blurring(int j, Scratch& scratch, const Variant& variant, Real t, Real plain) {
    Real added = {};
    NO_UNROLL for (int slope = SLOPE_STARTS[j]; slope < SLOPE_STARTS[j + 1]; ++slope) {
        const int row = SLOPE_ROWS[slope];
        if (!is_count(row)) continue;
        const Real count = scratch.y[row], variance = variant.spread[row] * count;
        if (!any_here(variance > 0)) continue;
        const Real down = smaller(op_sqrt(variance), count), up = variance / down, share_high = down / (down + up);
        Real mean = {};
        NO_UNROLL for (int side = 0; side < 2; ++side) {
            set_amount(scratch, row, side ? count + up : count - down);
            mean += (side ? share_high : 1 - share_high) * plain_rate(j, scratch, variant, t, true);
        }
        set_amount(scratch, row, count);
        added += variance > 0 ? mean - plain : Real{};
    }
    return added;
}

// In the state that was last visited.
INLINE Real rate(int flow, Scratch& scratch, const Variant& variant, Real t, bool is_halved) {
    const Real plain = plain_rate(flow, scratch, variant, t, is_halved);
    return is_halved && flow < REACTIONS && has_law(flow) ? plain + blurring(flow, scratch, variant, t, plain) : plain;
}

OUTLINE void all_rates(Real* rates, Scratch& scratch, const Variant& variant, Real t, bool is_halved) {
    EACH(flow, FLOWS) rates[flow] = rate(flow, scratch, variant, t, is_halved);
}

INLINE Real if_finite(Real value) { return is_finite_in_lanes(value) ? value : Real{}; }

// Leaves the line through the variant's own state in the scratch.
OUTLINE void linearise(Scratch& scratch, const Variant& variant, Real t, Real moment, bool is_halved) {
    Line& line = scratch.line;
    visit(scratch, variant, nullptr);
    all_rates(line.rates, scratch, variant, t, is_halved);
    Real *nudged = scratch.velocity, *inverse = scratch.bend;
    EACH(row, AMOUNTS) {
        const Real x = variant.x[row], slight = NUDGE * (op_abs(x) + variant.floors[row]);
        nudged[row] = x + (is_count(row) ? x == op_floor(x) ? larger(splat(1), slight) : slight : slight);
        inverse[row] = 1 / (nudged[row] - variant.x[row]);
    }
    EACH(flow, FLOWS) {
        each_slope(flow, [&](int slope, int row) {
            set_amount(scratch, row, nudged[row]);
            line.slopes[slope] =
                if_finite((rate(flow, scratch, variant, t, is_halved) - line.rates[flow]) * inverse[row]);
            set_amount(scratch, row, variant.x[row]);
        });
        line.trends[flow] = Real{};
        if (!IS_TIMED[flow]) continue;
        const Real later = rate(flow, scratch, variant, t + moment, is_halved);
        line.trends[flow] = if_finite((later - line.rates[flow]) / (t + moment - t));
    }
}

// By how much a flow's rate changes along the line, if the amounts move.
INLINE Real rise(const Line& line, int flow, const Real* move) {
    Real sum = {};
    each_slope(flow, [&](int slope, int row) { sum += line.slopes[slope] * move[row]; });
    return sum;
}
