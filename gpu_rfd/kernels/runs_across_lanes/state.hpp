// The state of a team's runs, with their bounds and their rejection test.
//
// On the CPU each lane holds one run with all its variants. A GPU thread has registers for only a few, so there
// the threads of a team share out the variants of one run, and each carries the run's clock and stream.

#pragma once

#include "generated/formulas.hpp"
#include "runs_across_lanes/selection.hpp"
#include "runs_across_lanes/state_change.hpp"
#include "shared/clock.hpp"
#include "shared/effects.hpp"
#include "shared/events.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/rows.hpp"
#include "shared/slots.hpp"
#include "shared/stores.hpp"
#include "shared/team.hpp"

constexpr int THREAD_VARIANTS = PADDED / THREADS_PER_TEAM;

#if UNROLLS_VARIANTS
#define EACH_VARIANT UNROLL for (int variant = 0; variant < THREAD_VARIANTS; ++variant)
#else
#define EACH_VARIANT NO_UNROLL for (int variant = 0; variant < THREAD_VARIANTS; ++variant)
#endif

// Where a thread's own variant stands among those of the run.
INLINE int column_of(int variant) { return variant * THREADS_PER_TEAM + lane_index(); }

// Each of these is over the threads that share a run.
INLINE Real highest_in_run(Real bound) { return THREADS_PER_TEAM > 1 ? splat(largest_bound(bound)) : bound; }
INLINE Real earliest_in_run(Real time) { return THREADS_PER_TEAM > 1 ? splat(smallest(time)) : time; }
INLINE Mask anywhere_in_run(Mask mask) { return THREADS_PER_TEAM > 1 ? splat(any(mask)) != 0 : mask; }

// Where runs have coefficients of their own, those of a team's runs lie side by side.
constexpr int COEFFICIENT_SPACING = SLOT_COEFFICIENTS ? SLOTS_PER_TEAM : 1;

struct VariantCoefficients {
    const real* first;
    INLINE VariantCoefficients(const real* coefficients, int variant)
        : first(coefficients + column_of(variant) * COEFFICIENT_SPACING) {}
    INLINE Real operator[](int index) const {
        const real& coefficient = first[index * PADDED * COEFFICIENT_SPACING];
        return SLOT_COEFFICIENTS ? runs_at(coefficient) : splat(coefficient);
    }
};

INLINE real& stored(const Job& job, i64 slot, int row, int column) {
    return job.workspace[(row * PADDED + column) * job.slots + slot];
}
INLINE real* slot_coefficients(Slot first) {
    return &stored(first.job, 0, ROWS, 0) + first.index * SLOT_COEFFICIENTS * PADDED;
}

INLINE Stores stores_of(Slot first, int variant) {
    return {first.job, first.index * PADDED + column_of(variant), PADDED};
}

// After a variant's rows come its *terms*, which a trial keeps up to date. A propensity that `has_rate` is that times
// a row or a term. Any other has a term for its ceiling, which is the propensity itself unless that depends on time.
#if LOOKS_UP
// For each reaction, in reals from the first of a variant's values and of its coefficients.
constexpr struct Offsets {
    i64 of_term[REACTIONS] = {}, of_rate[REACTIONS] = {};
    constexpr Offsets() {
        for (int j = 0; j < REACTIONS; ++j)
            of_term[j] = place_of(j) * LANES, of_rate[j] = rate_of(j) * PADDED * COEFFICIENT_SPACING;
    }
} OFFSETS;
#endif

// `value(j)` in the lanes whose candidate j is a law of time, and anything in the others.
template <class F>
INLINE Real of_timed(const Selection& selection, F value) {
    Real found = {};
    bool is_first = true;
    UNROLL for (int j = 0; j < REACTIONS; ++j) {
        if (is_timed(j)) found = is_first ? value(j) : selection.has_chosen(j) ? value(j) : found, is_first = false;
    }
    return found;
}

struct Runs {
    Clock<Real> now = {};
    Window<Real> window = {};
    Real x[THREAD_VARIANTS][ROWS + TERMS];
    Real highest[REACTIONS];                     // of the ceilings in all variants, if there are blocks
    Real kept[THREAD_VARIANTS][KEPT_PARTS + 1];  // the parts of the bounds that change only with the window

    // `copy(held, stored)` either loads or stores.
    template <class Copy>
    INLINE void exchange(Slot first, Copy copy) {
        copy(now.high, runs_at(first.dial(NOW_HIGH)));
        if constexpr (!DOUBLE_PRECISION) copy(now.low, runs_at(first.dial(NOW_LOW)));
        if constexpr (TIMED_LAWS) {
            copy(window.start, runs_at(first.dial(WINDOW_START)));
            copy(window.width, runs_at(first.dial(WINDOW_WIDTH)));
            copy(window.waste, runs_at(first.dial(WINDOW_WASTE)));
        }
        EACH_VARIANT {
            UNROLL for (int row = 0; row < CONSTANT_ROW; ++row)
                copy(x[variant][row], runs_at(stored(first.job, first.index, row, column_of(variant))));
        }
    }

    INLINE void track_all(const real* coefficients) {
        if constexpr (TRACKERS > 0)
            EACH_VARIANT track(x[variant], VariantCoefficients{coefficients, variant}, now.high);
    }

    INLINE void keep_parts(const real* coefficients) {
        if constexpr (KEPT_PARTS > 0)
            EACH_VARIANT all_kept_parts(kept[variant], VariantCoefficients{coefficients, variant}, window.start,
                                        window.end());
    }

    INLINE void renew_window(const real* coefficients, Mask wasted, Real total, real patience, Mask running,
                             Mask& invalid) {
        const Mask is_unbounded = settled(total == infinity()),
                   is_over = window.charge(now.high, wasted, is_unbounded, patience);
        if (!any_here(is_over & running)) return;
        invalid = invalid | (is_unbounded & !window.can_shrink(now.high));
        window.renew(now.high, is_over, is_unbounded, patience);
        keep_parts(coefficients);
    }

    // Those of each block that has its bit in `stale`, with the bounds of its reactions. See `blocks.py`.
    template <int Block = 0>
    INLINE void compute_terms(const real* coefficients, u64 stale) {
        const auto is_in_block = [](int j) { return HAS_BLOCKS && block_of(j) == Block; };
        leave_in_memory(x);
        if (!HAS_BLOCKS || stale >> Block % 64 & 1) {
            Real found[REACTIONS] = {};
            EACH_VARIANT {
                terms_of_block<Block>(x[variant] + ROWS, kept[variant], x[variant],
                                      VariantCoefficients{coefficients, variant}, window.start, window.end());
                UNROLL for (int j = 0; j < REACTIONS; ++j) {
                    if (is_in_block(j)) found[j] = larger(found[j], x[variant][place_of(j)]);
                }
            }
            UNROLL for (int j = 0; j < REACTIONS; ++j) {
                if (is_in_block(j)) highest[j] = found[j];
            }
        }
        leave_in_memory(x);
        if constexpr (Block + 1 < BLOCKS) compute_terms<Block + 1>(coefficients, stale);
    }

    // Where no law of time can turn negative during the window.
    INLINE Mask is_safe() const {
        Mask found = all_lanes();
        EACH_VARIANT found = found & (x[variant][PLACE_OF_SAFETY] != 0);
        return found;
    }

    INLINE Real ceiling(VariantCoefficients c, int variant, int j) const {
        return has_rate(j) ? c[rate_of(j)] * x[variant][place_of(j)] : x[variant][place_of(j)];
    }

    INLINE Real bound(const real* coefficients, int j) const {
        if constexpr (HAS_BLOCKS) return highest[j];
        Real found = ceiling({coefficients, 0}, 0, j);
        UNROLL_SOME for (int variant = 1; variant < THREAD_VARIANTS; ++variant) found =
            larger(found, ceiling({coefficients, variant}, variant, j));
        return highest_in_run(found);
    }

    template <class TieBreaker>
    INLINE void cancel_all_lost(Slot first, TieBreaker tie_breaker, real sign, Mask running) {
        if constexpr (SEEN_COUNTS > 0)
            EACH_VARIANT cancel_lost(x[variant], stores_of(first, variant), tie_breaker, sign, running);
    }

    // Stops an arrival at the next completion in any variant. Returns where a store is nearly full.
    INLINE Mask stop_at_next_due(real room, Arrival<Real>& arrival) const {
        Real earliest = splat(infinity()), fullest = {};
        EACH_VARIANT look_at_stores(x[variant], earliest, fullest);
        arrival.stop_at(earliest_in_run(earliest));
        return fullest >= room;
    }

    INLINE Real ceiling_of_candidate(VariantCoefficients c, int variant, const Selection& selection) const {
#if LOOKS_UP
        const real* values = reinterpret_cast<const real*>(x[variant]);
        const Real term = selection.looked_up([values](i64 j, int lane) { return values[OFFSETS.of_term[j] + lane]; });
        const Real rate = selection.looked_up(
            [c](i64 j, int lane) { return c.first[OFFSETS.of_rate[j] + (SLOT_COEFFICIENTS ? lane : 0)]; });
        return selection.has_chosen_any([](int j) { return has_rate(j); }) ? rate * term : term;
#else
        return selection.of_candidate([&](int j) { return ceiling(c, variant, j); });
#endif
    }

    // The candidate's propensity in one variant. For a law of time it may be the ceiling, if that decides the test.
    INLINE Real propensity_of(VariantCoefficients c, int variant, const Selection& selection, Real residual,
                              Mask is_timed_candidate, Mask& invalid) const {
        Real exact[REACTIONS], propensity = ceiling_of_candidate(c, variant, selection);
        if constexpr (!TIMED_LAWS) return propensity;

        if constexpr (SQUEEZES) {
            const Real floor = of_timed(selection, [&](int j) { return x[variant][place_of_floor(j)]; });
            const Mask is_decided = (residual < floor) | ((residual >= propensity) & (floor >= 0));
            if (!any_here(is_timed_candidate & settled(!is_decided))) return propensity;
        }
        all_laws_of_time(exact, x[variant], c, now.high);
        propensity = is_timed_candidate ? of_timed(selection, [&](int j) { return exact[j]; }) : propensity;
        invalid = invalid | (is_timed_candidate & settled(!(propensity >= 0)));
        return propensity;
    }

    // The rejection test, and the state change where it passes. All variants share the residual.
    // `before_firing(variant, propensity, residual)` takes the effects.
    template <class BeforeFiring>
    INLINE void fire(const real* coefficients, const Selection& selection, Real residual, Mask is_candidate,
                     Real& accepted, Mask& wasted, Mask& invalid, BeforeFiring before_firing) {
        const StateChange change(selection);
        Mask fired[THREAD_VARIANTS];
        const Mask is_timed_candidate = wasted;
        if constexpr (CLOCK_MAY_STOP) residual = is_candidate ? residual : splat(infinity());
        EACH_VARIANT {
            const Real propensity =
                propensity_of({coefficients, variant}, variant, selection, residual, is_timed_candidate, invalid);
            const Mask fires = residual < propensity;
            if constexpr (TIMED_LAWS) wasted = wasted & settled(!fires);
            before_firing(variant, propensity, residual);
            if constexpr (UNROLLS_VARIANTS) fired[variant] = fires;
            else UNROLL for (int row = 0; row < COUNTS; ++row) change.apply(row, fires, x[variant][row]);
            if (variant == 0) accepted = half_added_where(fires, accepted, splat(2));  // the leader's is nominal
        }
        // Row by row, only one change takes up a register.
        if constexpr (UNROLLS_VARIANTS)
            UNROLL for (int row = 0; row < COUNTS; ++row)
                EACH_VARIANT change.apply(row, fired[variant], x[variant][row]);
        if constexpr (TIMED_LAWS && THREADS_PER_TEAM > 1) wasted = !anywhere_in_run(!wasted);
    }
};
