// The layout for small networks, whose state stays in registers.
//
// The bound of a reaction is the largest of its exact propensities, renewed at every trial (section 3.2 of
// the paper). Lazy bounds would not pay, because some lane would renew them at almost every trial.

#pragma once

#include "runs_across_lanes/selection.hpp"
#include "runs_across_lanes/state.hpp"
#include "shared/clock.hpp"
#include "shared/effects.hpp"
#include "shared/events.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/lookahead.hpp"
#include "shared/random.hpp"
#include "shared/rows.hpp"
#include "shared/slots.hpp"
#include "shared/stores.hpp"
#include "shared/target.hpp"
#include "shared/team.hpp"
#include "shared/waiting.hpp"

// Takes trials until some lane has an output to record or fails. That trial is put off, to be proposed again.
// `runs` are as the stretch before has left them, unless they are new.
INLINE Stretch take_trials(Slot first, Mask running, Lookahead<Real, Word>& draws, Runs& runs, bool are_new) {
    const Job& job = first.job;
    const real* __restrict__ coefficients = SLOT_COEFFICIENTS ? slot_coefficients(first) : job.coefficients;
    const Clock<Real> next_output = {runs_at(first.dial(OUTPUT_HIGH)), runs_at(first.dial(OUTPUT_LOW))};
    if (are_new || !HAS_BLOCKS) {  // a state in registers is loaded anew, which frees them for the recording
        runs.exchange(first, [](auto& held, auto& stored) { held = stored; });
        EACH_VARIANT runs.x[variant][CONSTANT_ROW] = splat(1);
        if constexpr (STORES > 0) EACH_VARIANT open_stores(runs.x[variant]);
        runs.keep_parts(coefficients);
    }
    Stretch stretch = {};
    Mask invalid = {}, is_full = {};
    const unsigned running_bits = lane_bits(running);
    Real total;
    u64 stale = are_new ? ~u64(0) : 0;
    for (;; ++stretch.trials, draws.move_on()) {
        const auto tie_breaker = [key = draws.key()] { return Stream<Real, Word>::tie_breaker(key); };
        runs.track_all(coefficients);
        runs.cancel_all_lost(first, tie_breaker, 1, running);
        if constexpr (EVENTS > 0) {
            EACH_VARIANT settle_events(runs.x[variant], VariantCoefficients{coefficients, variant}, runs.now.high,
                                       stores_of(first, variant), tie_breaker, real(job.count_limit), running,
                                       stretch.failure);
            runs.track_all(coefficients);
            runs.cancel_all_lost(first, tie_breaker, -1, running);
        }

        runs.compute_terms(coefficients, stale);
        Selection selection;
        total = drawn_total<Real, Word>(selection.add_up([&](int j) { return runs.bound(coefficients, j); }));
        leave_in_memory(selection.left_sums);

        Arrival<Real> arrival = arrival_time(runs.now, runs.window, waiting_time(draws.exponential(), total), total);
        if constexpr (STORES > 0) is_full = runs.stop_at_next_due(real(job.room), arrival);
        if constexpr (TIMED_TRIGGERS) {
            const Real horizon = smaller(arrival.time.high, splat(first.last_time()));
            EACH_VARIANT arrival.stop_at(
                earliest_in_run(first_flip(runs.x[variant], VariantCoefficients{coefficients, variant}, runs.now.high,
                                           running ? horizon : runs.now.high, stretch.failure)));
        }
        if (TIMED_LAWS && (lane_bits(!runs.is_safe()) & running_bits)) {
            const Real horizon = smaller(arrival.time.high, splat(first.last_time()));
            Real when = splat(infinity());
            EACH_VARIANT when = smaller(when, first_invalid(runs.x[variant], VariantCoefficients{coefficients, variant},
                                                            runs.now.high, running ? horizon : runs.now.high));
            when = earliest_in_run(when);
            invalid = invalid | (when < infinity());
            runs.now.high = when < infinity() ? when : runs.now.high;
        }
        stretch.arrival = arrival.time;
        Mask attention = arrival.time.is_past(next_output) | invalid | is_full;
        if constexpr (EVENTS > 0 || EFFECTS_MAY_FAIL) attention = attention | (stretch.failure != 0);
        if ((lane_bits(attention) & running_bits) || stretch.trials == STRETCH) break;
        runs.now = arrival.time;
        // An idle lane goes on with any numbers, which a ring takes without harm, and a tournament does not.
        const Real due_by = SEEN_COUNTS > 0 ? (running ? runs.now.high : splat(-infinity())) : runs.now.high;
        if constexpr (DELAYS > 0) EACH_VARIANT complete_due(runs.x[variant], stores_of(first, variant), due_by);

        const Real residual = selection.select(draws.r2().times(total));
        stale = selection.stale_blocks();
        if constexpr (CLOCK_MAY_STOP) arrival.is_candidate = settled(arrival.is_candidate);
        Mask wasted = {};
        if constexpr (TIMED_LAWS)
            wasted = arrival.is_candidate & settled(selection.has_chosen_any([](int j) { return is_timed(j); }));
        const Real u = draws.for_effects();
        const auto before_firing = [&](int variant, Real propensity, Real level) {
            if constexpr (EFFECTS_MAY_FAIL || SEEN_COUNTS > 0) level = running ? level : splat(infinity());
            const auto fires_reaction = [&](int j) {
                return (selection.has_chosen(j) ? level : splat(infinity())) < propensity;
            };
            if constexpr (BURSTS + DELAYS > 0)
                take_effects(runs.x[variant], VariantCoefficients{coefficients, variant}, runs.now.high, u,
                             stores_of(first, variant), fires_reaction, stretch.failure);
        };
        runs.fire(coefficients, selection, residual, arrival.is_candidate, stretch.accepted, wasted, invalid,
                  before_firing);
        if constexpr (TIMED_LAWS)
            runs.renew_window(coefficients, wasted, total, real(job.window_patience), running, invalid);
    }
    // An infinite total stalls the clock, and a count cannot cross the limit's margin in one stretch.
    // So these checks can wait until here.
    Real most = {};
    EACH_VARIANT { UNROLL for (int row = 0; row < COUNTS; ++row) most = larger(most, runs.x[variant][row]); }
    fail_where(most >= real(job.count_limit), BAD_OVERFLOW, stretch.failure);
    fail_where(TIMED_LAWS ? invalid : Mask(invalid | !(total < infinity())), BAD_PROPENSITY, stretch.failure);
    stretch.failure = highest_in_run(stretch.failure);
    if constexpr (STORES > 0) fail_where(anywhere_in_run(is_full), BAD_PENDING, stretch.failure);
    stretch.needs_attention = stretch.arrival.is_past(next_output) | (stretch.failure != 0);
    runs.exchange(first, [](auto& held, auto& stored) { stored = held; });
    converge();
    return stretch;
}

struct TightBounds {
    using Draws = Lookahead<Real, Word>;
    Runs runs;
    bool are_new = true;

    static INLINE int variants(const Job&) { return VARIANTS; }
    INLINE Stretch trials(Slot first, Mask running, Draws& draws) {
        const Stretch stretch = take_trials(first, running, draws, runs, are_new);
        are_new = false;
        return stretch;
    }

    static INLINE real& state(Slot first, int index, int row, int column) {
        return stored(first.job, first.index + index, row, column);
    }

    static INLINE void load_start(Slot first, int index) {
        const Slot slot = {first.job, first.index + index};
        for (int column = lane_index(); column < PADDED; column += THREADS_PER_TEAM) {
            const real *initial = slot.initial() + column, *coefficients = slot.coefficients() + column;
            for (int row = 0; row < CONSTANT_ROW; ++row) state(first, index, row, column) = initial[row * PADDED];
            for (int c = 0; c < SLOT_COEFFICIENTS; ++c)
                slot_coefficients(first)[(c * PADDED + column) * SLOTS_PER_TEAM + index] = coefficients[c * PADDED];
        }
    }
};

INLINE bool advance(Slot first, i64 budget) { return advance_runs<TightBounds>(first, budget); }
