// What comes before any number is drawn: which reactions are exact, and whether a leap is short enough.
// As in `cpu_reference/leap.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/laws.hpp"
#include "leaps/rates.hpp"
#include "leaps/state.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"

// The expected firings of the reactions that may leap, in the variant that has most.
struct Firings {
    Real of_all, of_watched;

    INLINE Mask are_few(int j) const {
        const Mask all_are = of_all < real(FEW_FIRINGS);
        return CHANGES_WATCHED[j] ? Mask(all_are | (of_watched < real(FEW_FIRINGS))) : all_are;
    }

    static INLINE Real most_growth(Real firings) {
        const Real growth = smaller(larger(SAFETY * FEW_FIRINGS / firings, splat(CAUTIOUS_GROWTH)), splat(MOST_GROWTH));
        return firings < real(FEW_FIRINGS) ? growth : splat(MOST_GROWTH);
    }
    INLINE Real most_growth() const { return smaller(most_growth(of_all), most_growth(of_watched)); }
};

// Evaluates each variant's rates, and marks the reactions that have bursts or change a scarce count.
INLINE Firings start_trial(Variants variants, Scratch& scratch, Real now, Real length, Real& failure) {
    Firings most = {};
    Mask has_bad_law = {}, has_bad_rule = {};
    EACH(row, COUNTS) scratch.least[row] = splat(infinity());
    for (const Variant& variant : variants)
        EACH(row, COUNTS) scratch.least[row] = smaller(scratch.least[row], variant.x[row]);
    for (Variant& variant : variants) {
        if constexpr (VARIABLES > 0) rule_values(variant.at_start.of_rules, variant.x, variant.c, now);
        Real* counts = scratch.middle;
        EACH(row, COUNTS) {
            const Real count = larger(scratch.least[row], variant.x[row] * (real(1) / FAR_MORE));
            counts[row] = IS_UNREAD[row] ? splat(infinity()) : count;
        }
        EACH(k, VARIABLES) has_bad_rule = has_bad_rule | !is_finite_in_lanes(variant.at_start.of_rules[k]);
        Firings firings = {};
        EACH(j, REACTIONS) {
            Real rate = propensity(j, variant.x, variant.c, now);
            has_bad_law = has_bad_law | !is_valid(rate);
            Mask exact = HAS_BURSTS[j] ? all_lanes() : Mask{};
            each_change(j, [&](int row, real change) { exact = exact | (counts[row] < SCARCE * magnitude(change)); });
            variant.at_start.of_reactions[j] = rate = exact ? marked_exact(rate) : rate;
            firings.of_all += if_leaping(rate);
            if (CHANGES_WATCHED[j]) firings.of_watched += if_leaping(rate);
        }
        most = {larger(most.of_all, firings.of_all), larger(most.of_watched, firings.of_watched)};
    }
    fail_where(has_bad_law, BAD_PROPENSITY, failure);
    fail_where(has_bad_rule, BAD_RULE, failure);
    return {most.of_all * length, most.of_watched * length};
}

struct Judgement {
    Real worst = {}, sum = {};  // of the errors over what is allowed. The sum shows whether any is undefined
    Mask is_quiet = all_lanes();
    Mask has_leaping = {};  // whether any reaction has

    INLINE void add(Real part) { worst = larger(part, worst), sum += part; }
    INLINE Real excess() const { return sum == sum ? worst : splat(infinity()); }
};

// The ends of a count's interval, or of a continuous variable's.
INLINE void surround(Scratch& scratch, const Real* x, int row, Real reach) {
    scratch.lower[row] = larger(x[row] - reach, Real{}), scratch.upper[row] = x[row] + reach;
}
INLINE void surround(Scratch& scratch, const Real* x, int row, Real least, Real most) {
    scratch.lower[row] = x[row] + op_min(least, Real{}), scratch.upper[row] = x[row] + op_max(most, Real{});
}

INLINE void judge_stiffness(Judgement& judgement, const Variant& variant, Scratch& scratch, Real now, Real length) {
    const Real *values = variant.x + FIRST_VARIABLE, *rates = variant.at_start.of_rules;
    const auto nudge = [&](int k) { return NUDGE * (op_abs(values[k]) + op_abs(rates[k]) * length); };
    EACH(k, VARIABLES) scratch.middle[k] = values[k] + nudge(k);
    all_nudged_rules(scratch.rates.of_rules, scratch.middle, variant.x, variant.c, now);
    EACH(k, VARIABLES) {
        const Real relaxed = (scratch.rates.of_rules[k] - rates[k]) * length / nudge(k);
        judgement.add(is_finite_in_lanes(relaxed) ? relaxed * relaxed : Real{});
    }
}

// Also marks the reactions that are exact for having few firings, and raises the bounds of all exact ones.
INLINE void judge(Judgement& judgement, const Job& job, Variant& variant, Scratch& scratch, Firings firings, Real now,
                  Real end) {
    const Real *x = variant.x, *c = variant.c;
    const Real length = end - now, last = larger(end - op_abs(end) * 0x1p-52, now);
    const real tolerance = 4 * (job.accuracy * job.accuracy);
    EACH(row, COUNTS) scratch.turnover[row] = scratch.error[row] = Real{};
    Mask leaps = {};
    EACH(j, REACTIONS) {
        Real& rate = variant.at_start.of_reactions[j];
        rate = firings.are_few(j) ? marked_exact(op_abs(rate)) : rate;
        scratch.bounds[j] = larger(-rate, scratch.bounds[j]);
        if (!may_leap(variant, j)) continue;
        leaps = leaps | !is_exact(rate);
        const Real expected = if_leaping(rate) * length;
        each_change(j, [&](int row, real change) { scratch.turnover[row] += magnitude(change) * expected; });
    }
    judgement.has_leaping = judgement.has_leaping | (variant.leaps = leaps);
    const bool laws_move = LAWS_DRIFT || any_here(leaps);
    if (!laws_move && VARIABLES == 0) return;

    EACH(row, COUNTS) {
        const Real turnover = scratch.turnover[row];
        scratch.reach[row] = turnover + real(DEVIATIONS) * op_sqrt(LARGEST_CHANGE[row] * turnover);
        surround(scratch, x, row, scratch.reach[row]);
    }
    EACH(k, VARIABLES) {
        const Real twice = 2 * variant.at_start.of_rules[k] * length;
        surround(scratch, x, FIRST_VARIABLE + k, twice, twice);
    }
    EACH(k, ROWS - FIRST_VALUE) scratch.lower[FIRST_VALUE + k] = scratch.upper[FIRST_VALUE + k] = x[FIRST_VALUE + k];

    Real waste = {};
    EACH(j, REACTIONS) {
        if (!laws_move) break;
        const Real rate = variant.at_start.of_reactions[j], at_start = op_abs(rate);
        const Interval ends = propensity_bounds(j, at_start, scratch.lower, scratch.upper, c, now, last);
        const Real spread = (ends.highest - ends.lowest) * length, leaping = is_exact(rate) ? Real{} : spread;
        waste += is_exact(rate) ? spread : Real{};
        each_change(j, [&](int row, real change) { scratch.error[row] += magnitude(change) * leaping; });
        const Real highest = is_exact(rate) & (ends.highest < infinity()) ? ends.highest : Real{};
        scratch.bounds[j] = larger(highest, scratch.bounds[j]);
    }
    Real moves[2 * VARIABLES + 1];
    all_rule_bounds(moves, scratch.lower, scratch.upper, x, c, now, last);
    EACH(k, 2 * VARIABLES) moves[k] *= length;

    judgement.add(waste);
    if (job.tau == 0) {
        EACH(row, COUNTS)
        judgement.add(scratch.error[row] / (tolerance * (x[row] + scratch.turnover[row] + real(SCARCE))));
        EACH(k, VARIABLES) {
            const Real least = moves[2 * k], most = moves[2 * k + 1];
            const Real size = op_abs(x[FIRST_VARIABLE + k]) + larger(most, -least);
            judgement.add(most - least == 0 ? Real{} : (most - least) / (tolerance * size));
        }
        judge_stiffness(judgement, variant, scratch, now, length);
    }
    if constexpr (EVENTS > 0) {
        EACH(row, COUNTS) surround(scratch, x, row, scratch.reach[row] + scratch.error[row]);
        EACH(k, VARIABLES) surround(scratch, x, FIRST_VARIABLE + k, moves[2 * k], moves[2 * k + 1]);
        Mask is_still = all_lanes();
        EACH(row, FIRST_VALUE) if (IS_WATCHED[row]) is_still = is_still & (scratch.lower[row] == scratch.upper[row]);
        const Mask is_quiet = triggers_quiet(scratch.lower, scratch.upper, x, c, now, last) != 0;
        judgement.is_quiet = judgement.is_quiet & (is_still | is_quiet);
    }
}
