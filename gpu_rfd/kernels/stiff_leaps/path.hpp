// The path of one variant: how it is planned, judged and followed. As in `cpu_reference/stiff_*.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/laws.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/team.hpp"
#include "stiff_leaps/algebra.hpp"
#include "stiff_leaps/rates.hpp"
#include "stiff_leaps/roles.hpp"
#include "stiff_leaps/state.hpp"

// The times of a leap. It ends at `last`, or just after, which may come before its length is up.
struct Span {
    Real start, length, last;

    INLINE Real ahead(Real most) const { return smaller(larger(last - start, Real{}), most); }
};

// From the line in the scratch. It returns the sign of the system's determinant.
OUTLINE Real plan(Scratch& __restrict__ scratch, Variant& variant, const Span& span, bool is_halved) {
    const Line& line = scratch.line;
    Real *weights = scratch.weights, *flows = scratch.flows, *push = scratch.push;
    EACH(flow, FLOWS) weights[flow] = factor_of(variant, flow) * span.length;
    EACH(j, REACTIONS) weights[j] = variant.is_exact[j] != 0 ? Real{} : weights[j];
    assemble(variant.system, line.slopes, weights, GAMMA);
    EACH(row, AMOUNTS) scratch.relaxed[row] = op_abs(variant.system[row] - 1) * (1 / GAMMA);
    EACH(entry, ENTRIES) variant.factors[entry] = variant.system[entry];
    const Real sign = factorise(variant.factors);
    if constexpr (TIMED_FLOWS) {
        EACH(flow, FLOWS) flows[flow] = line.trends[flow] * span.length;
        drift(variant.growth, weights, flows);
    }
    drift(variant.push, weights, line.rates);
    EACH(row, AMOUNTS) push[row] = variant.push[row];
    respond(variant.factors, push, TIMED_FLOWS ? variant.growth : nullptr, variant.velocity, variant.bend);

    const Real ahead = span.ahead(span.length), whole = splat(1);
    visit(scratch, variant, &whole);
    all_rates(flows, scratch, variant, span.start + ahead, is_halved);
    EACH(j, REACTIONS) {
        const Real firings = weights[j] * (line.rates[j] + flows[j]) / 2;
        variant.variance[j] = firings > 0 ? firings * variant.supply[j] : Real{};
    }
    EACH(row, AMOUNTS) push[row] = variant.velocity[row] + variant.bend[row];
    EACH(flow, FLOWS) flows[flow] -= line.rates[flow] + line.trends[flow] * ahead + rise(line, flow, push);
    drift(push, weights, flows);
    solve(variant.factors, push);
    EACH(row, AMOUNTS) variant.correction[row] = GAMMA * push[row];
    solve(variant.factors, push);
    EACH(row, AMOUNTS) variant.bend[row] += variant.correction[row] += (0.5 - GAMMA) * push[row];
    return sign;
}

// As `Path.ending_at`. It uses up the variant's system and its push.
OUTLINE void end_path_at(Scratch& __restrict__ scratch, Variant& variant, const Real& share, const Mask& where) {
    EACH(entry, ENTRIES) variant.system[entry] = share * variant.system[entry] + (1 - share) * real(entry < AMOUNTS);
    factorise(variant.system);
    if constexpr (TIMED_FLOWS) EACH(row, AMOUNTS) variant.growth[row] *= share;
    respond(variant.system, variant.push, TIMED_FLOWS ? variant.growth : nullptr, scratch.velocity, scratch.bend);
    EACH(row, AMOUNTS) {
        variant.velocity[row] = where ? scratch.velocity[row] + scratch.bend[row] : variant.velocity[row];
        variant.bend[row] = where ? share * variant.correction[row] : variant.bend[row];
    }
}

INLINE Real share_lost(Real relaxed) { return relaxed / (1 + relaxed); }

INLINE Real height_of(const Variant& variant, int row) {
    const Real x = variant.x[row];
    return larger(op_abs(x + (variant.velocity[row] + variant.bend[row])), op_abs(x)) + variant.floors[row];
}

INLINE Real size_of(const Variant& variant, int row) {
    return height_of(variant, row) + real(is_count(row) ? SCARCE : 0);
}

// The standard deviation of the bend that noise alone would cause.
INLINE Real noise_in_bend(const Scratch& scratch, const Variant& variant, int row) {
    const Real height = height_of(variant, row), lost = share_lost(scratch.relaxed[row]);
    const Real variance = larger(variant.unrest[row], is_count(row) ? (lost * lost) * (lost * lost) * height : Real{});
    return smaller(op_sqrt(variance), height * (real(1) / DEVIATIONS));
}

// The largest error over what is allowed, which is NaN if any is.
INLINE Real largest_excess(Scratch& scratch, const Variant& variant, const Span& span, real tolerance) {
    Real worst = {};
    EACH(row, AMOUNTS) {
        const Real noise = noise_in_bend(scratch, variant, row), allowed = tolerance * size_of(variant, row);
        const Real error = op_abs(variant.bend[row]) + ROUGHNESS * op_abs(variant.correction[row]) - noise;
        worst = op_max(error <= 0 ? Real{} : error / (allowed + real(DEVIATIONS - 1) * noise), worst);
        if (!is_count(row)) continue;
        const Real overdrawn = smaller(variant.x[row], Real{}) - on_path(variant, row, splat(1));
        worst = op_max(overdrawn / (allowed + real(DEVIATIONS)), worst);
    }
    if constexpr (TIMED_FLOWS) {  // a pulse may hide between the two ends
        visit(scratch, variant, nullptr);
        const Real *x = scratch.present, *c = variant.c;
        Real of_rules[2 * VARIABLES + 1];
        all_rule_bounds(of_rules, x, x, x, c, span.start, span.last);
        EACH(flow, FLOWS) {
            if (!IS_TIMED[flow]) continue;
            const int k = flow < REACTIONS ? 0 : flow - REACTIONS;
            const Interval ends = flow < REACTIONS ? propensity_bounds(flow, Real{}, x, x, c, span.start, span.last)
                                                   : Interval{of_rules[2 * k], of_rules[2 * k + (VARIABLES > 0)]};
            const Real hidden =
                ends.highest - ends.lowest - op_abs(scratch.line.trends[flow]) * (span.last - span.start);
            const Real least = flow < REACTIONS ? splat(1) : size_of(variant, FIRST_VARIABLE + k);
            const Real error = hidden * span.length / (op_abs(scratch.line.rates[flow]) * span.length + least);
            worst = is_finite_in_lanes(hidden) & (hidden > 0) ? op_max(worst, error / tolerance) : worst;
        }
    }
    return worst;
}

// Whether no trigger can change between two shares of the path, with so many deviations of the noise around it.
INLINE Mask is_quiet(Scratch& scratch, const Variant& variant, const Span& span, Real from, Real to, Real deviations) {
    Real *lower = scratch.y, *upper = scratch.upper;
    EACH(row, AMOUNTS) {
        if (!IS_WATCHED[row]) continue;
        const Real first = on_path(variant, row, from), second = on_path(variant, row, to);
        const Real noise = op_sqrt(variant.noise[row] * to);
        const Real reach = op_abs(variant.bend[row]) * ((to - from) * (to - from) / 4) + deviations * noise;
        lower[row] = smaller(first, second) - reach, upper[row] = larger(first, second) + reach;
        if (is_count(row)) lower[row] = larger(lower[row], Real{}), upper[row] = larger(upper[row], Real{});
    }
    const Real start = smaller(span.start + from * span.length, span.last),
               end = smaller(span.start + to * span.length, span.last);
    return triggers_quiet(lower, upper, variant.x, variant.c, start, end) != 0;
}

// Whether the noise that a leap so many times longer averages away could change a trigger.
INLINE Mask hides_an_event(Scratch& scratch, const Variant& variant, Real now, real longer) {
    Real *lower = scratch.y, *upper = scratch.upper;
    Mask hides_noise = {};
    EACH(row, ROWS) lower[row] = upper[row] = variant.x[row];
    EACH(row, COUNTS) {
        if (!IS_WATCHED[row]) continue;
        const Real count = larger(variant.x[row], Real{}), lost = share_lost(longer * scratch.relaxed[row]);
        const Real reach = larger(real(DEVIATIONS) * lost * op_sqrt(count + 1) - (SLIGHT_NOISE * count + 0.5), Real{});
        lower[row] = larger(count - reach, Real{}), upper[row] = count + reach;
        hides_noise = hides_noise | (reach > 0);
    }
    return hides_noise & (triggers_quiet(lower, upper, variant.x, variant.c, now, now) == 0);
}

// As `hiding_excess`.
INLINE Real hiding_excess(Scratch& scratch, const Variant& variant, Real now) {
    Real excess = {};
    NO_UNROLL for (real longer = MOST_GROWTH; longer >= 1; longer /= 2) {
        const Mask hides = hides_an_event(scratch, variant, now, longer);
        if (!any_here(hides)) break;
        const real root = 2 * STIFF_SAFETY / longer;
        excess = hides ? splat(root * root) : excess;
    }
    return excess;
}

// How much of the path, up to `most`, may be followed before a trigger needs a look.
OUTLINE Real quiet_share(Scratch& __restrict__ scratch, const Variant& variant, const Span& span, Real most) {
    Real still = splat(infinity()), faint = splat(infinity());
    EACH(row, ROWS) scratch.y[row] = scratch.upper[row] = variant.x[row];
    EACH(row, AMOUNTS) {
        if (!IS_WATCHED[row]) continue;
        const Real speed = op_abs(variant.velocity[row]) + 2 * op_abs(variant.bend[row]);
        const Real unseen = larger(UNSEEN_NOISE * op_abs(variant.x[row]), splat(0.5));
        still = smaller(NUDGE * size_of(variant, row) / speed, still);
        faint = smaller(unseen * unseen / variant.noise[row], faint);
    }
    Real from = {}, width = most;
    NO_UNROLL for (int probe = 0; probe < QUIET_SEARCH && any_here(from < most); ++probe) {
        const Real to = smaller(from + width, most);
        const Mask is_loud = to > faint, is_searching = from < most;
        const Mask is_clear = is_quiet(scratch, variant, span, from, to, is_loud ? splat(2) : Real{});
        const Mask is_point = !is_clear & !is_loud & (width <= still);
        Mask has_changed = {};
        if (any_here(is_searching & is_point))
            has_changed = is_point & !is_quiet(scratch, variant, span, to, to, Real{});
        most = is_searching & has_changed ? to : is_searching & !is_clear & is_loud & (8 * width <= from) ? from : most;
        width = is_clear | is_point ? 2 * width : (to - from) / 2;
        from = is_searching & (is_clear | is_point) ? to : from;
    }
    return from;
}

OUTLINE void move(Scratch& __restrict__ scratch, Variant& variant, const Real& share, const Real* normals) {
    Real* push = scratch.push;
    EACH(row, AMOUNTS) push[row] = Real{};
    EACH(j, REACTIONS) {
        const Real noise = op_sqrt(variant.variance[j] * share) * normals[j];
        each_change(j, [&](int row, real change) { push[row] += change * noise; });
    }
    respond(variant.factors, push, nullptr, scratch.velocity, scratch.bend);
    EACH(row, AMOUNTS) {
        const Real bend = scratch.bend[row], planned = share * (variant.velocity[row] + share * variant.bend[row]);
        const Real noise = scratch.velocity[row] + share * bend;
        variant.x[row] += share > 0 ? planned + noise : Real{};
        if (IS_WATCHED[row])
            variant.noise[row] +=
                share > 0 ? (noise * noise / share - variant.noise[row]) * (real(1) / MEMORY) : Real{};
        variant.unrest[row] += share > 0 ? (bend * bend - share * variant.unrest[row]) * (real(1) / MEMORY) : Real{};
    }
}

// Each lane fires its own reaction, by its own size.
OUTLINE void fire(Scratch& __restrict__ scratch, Variant& variant, const Real& reaction, const Real& size) {
    Real *push = scratch.push, *changes = scratch.growth, *x = variant.x, largest = {};
    EACH(row, AMOUNTS) changes[row] = Real{};
    for (unsigned lanes = lane_bits(size != 0); lanes != 0; lanes &= lanes - 1) {
        const int at = lowest_bit(lanes);
        real* of_lane = reinterpret_cast<real*>(changes) + at;
        each_change(int(lane(reaction, at)),
                    [&](int row, real change) { of_lane[row * LANES] = change * lane(size, at); });
    }
    EACH(row, AMOUNTS) largest = larger(op_abs(push[row] = changes[row]), largest);
    respond(variant.factors, push, nullptr, scratch.velocity, scratch.bend);
    EACH(row, AMOUNTS) {
        const Real felt = op_abs(scratch.velocity[row]) + op_abs(scratch.bend[row]);
        const Real slight = smaller(felt, SLIGHT / 2 * op_abs(x[row]));
        variant.unrest[row] += size != 0 ? slight * slight * (real(1) / MEMORY) : Real{};
        push[row] = variant.is_averaged[row] * changes[row];
    }
    respond(variant.factors, push, nullptr, scratch.velocity, scratch.bend);
    Mask is_slight = size != 0;
    EACH(row, AMOUNTS) {
        const Real most = SLIGHT * (op_abs(x[row]) + variant.floors[row]) + real(2 * is_count(row)) * largest;
        is_slight = is_slight & (op_abs(scratch.velocity[row]) <= most);
    }
    EACH(row, AMOUNTS) {
        const Real after =
            x[row] + (is_slight & (variant.is_averaged[row] != 0) ? scratch.velocity[row] : changes[row]);
        const Real whole = op_floor(after + 0.5);
        x[row] = (changes[row] != 0) & (op_abs(after - whole) < WHOLE) ? whole : after;
    }
}
