// The layout for many variants and for large networks: Algorithm 3 with lazy bounds.
// In CUDA, every thread of a team carries the run's clock and stream.

#pragma once

#include "shared/clock.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/random.hpp"
#include "shared/rows.hpp"
#include "shared/team.hpp"
#include "shared/waiting.hpp"
#include "variants_across_lanes/candidates.hpp"
#include "variants_across_lanes/effects.hpp"
#include "variants_across_lanes/firing.hpp"
#include "variants_across_lanes/laws.hpp"
#include "variants_across_lanes/state.hpp"
#include "variants_across_lanes/sum_tree.hpp"
#include "variants_across_lanes/upkeep.hpp"

constexpr int SLOTS_PER_TEAM = 1;

// Takes up to STRETCH trials of the run in a slot. Returns how many, or -1 if the run fails.
INLINE int take_trials(Slot slot, bool is_new) {
    const Job& job = slot.job;
    State state(slot);
    Draws draws;
    draws.start_from({{slot.stream(0), slot.stream(1), slot.stream(2), slot.stream(3)}});
    const auto tie_breaker = [&draws] { return Stream<real, word>::tie_breaker(draws.key()); };
    Candidates candidates = {state.tree()};
    Clock<real> now = {slot.dial(NOW_HIGH), slot.dial(NOW_LOW)};
    const Clock<real> next_output = {slot.dial(OUTPUT_HIGH), slot.dial(OUTPUT_LOW)};
    const real end = slot.last_time();
    if (is_new) renew_intervals(state, {Upkeep::START});
    if (TRACKERS > 0 && is_new) track_all(state.tables, 0);
    if constexpr (STORES > 0) look_at_all_stores(state, is_new);
    bool may_have_lost = true;  // molecules that completions await

    Arrival<real> arrival;
    real &total = candidates.total, mean_wait;
    const auto take_total = [&] { total = state.tree().total(), mean_wait = waiting_time(real(1), total); };
    take_total();
    candidates.select_afresh(draws);
    i64 accepted = 0;
    int trials = 0, streak = slot.entry(STREAK), next_look = 0;
    for (;; ++trials) {
        if (trials == STRETCH) {
            arrival.time = now;  // which is past no output that has yet to be recorded
            break;
        }

        // Cancellations, events, and the waiting time.
        if (SEEN_COUNTS > 0 && may_have_lost) cancel_all_lost(state, tie_breaker(), 1);
        may_have_lost = false;
        if (EVENTS > 0 && !(now.high < state.quiet_until)) {
            const bool looks_ahead = trials >= next_look;
            if (attend_to_events(state, now.high, end, tie_breaker(), looks_ahead))
                take_total(), candidates.select_afresh(draws);
            if (looks_ahead && state.quiet_until == -infinity()) next_look = trials + 8;
        }
        arrival = arrival_time(now, state.window, draws.exponential() * mean_wait, total);
        if constexpr (STORES > 0) arrival.stop_at(state.next_due);
        if (!(total < infinity()) && !(TIMED_LAWS && state.window.can_shrink(now.high))) state.fail(BAD_PROPENSITY);
        if (TIMED_TRIGGERS && !(arrival.time.high < state.quiet_until))
            arrival.stop_at(first_flip_of_all(state, now.high, smaller(arrival.time.high, end)));
        if (TIMED_LAWS && state.common(CONSTANT_ROW).narrowed > 0) {  // or else the lower bounds show that all is well
            if (const real when = first_invalid_of_all(state.tables, now.high, smaller(arrival.time.high, end));
                when < infinity()) {
                now.high = when;
                state.fail(BAD_PROPENSITY);
            }
        }
        if (STORES > 0 && state.is_full) state.fail(BAD_PENDING);
        if (arrival.time.is_past(next_output) || state.failure != NONE) break;
        now = arrival.time;

        // Selection, the rejection test, and new intervals where they are needed.
        const auto [candidate, residual] = candidates.take(draws);
        Upkeep upkeep = {Upkeep::NOTHING};
        bool wasted = false;
        if (STORES > 0 && state.next_due <= now.high) {
            if constexpr (STORES > DELAYS) state.quiet_until = -infinity();
            if constexpr (DELAYS > 0) {
                upkeep.reason = Upkeep::COMPLETION, upkeep.suspect_bits = complete_all_due(state, now.high);
                if constexpr (TRACKERS > 0) track_all(state.tables, now.high);
                may_have_lost = true;
            }
        } else if (!CLOCK_MAY_STOP || arrival.is_candidate) {
            const Reaction reaction(job, candidate);
            if (fire(state, candidate, reaction, residual, now.high, draws.for_effects(), accepted,
                     upkeep.suspect_bits)) {
                streak = 0;
                may_have_lost = moves_a_contested(candidate);
                if (reaction.is_tracked()) track_all(state.tables, now.high);
                if (upkeep.suspect_bits || burst_count(candidate))
                    upkeep.reason = Upkeep::CHANGES_MADE, upkeep.fired = candidate;
            } else {
                wasted = TIMED_LAWS && reaction.has_law() && reaction.law().is_timed();
                if (job.is_self_sizing) upkeep.too_wide = state.charge_rejection(reaction);
                // The state may have stopped for good, and only tight bounds can tell.
                if (++streak == LONGEST_STREAK) upkeep = {Upkeep::STREAK}, streak = 0;
            }
        }
        if constexpr (TIMED_LAWS) {
            const real patience = real(job.window_patience);
            upkeep.window_moved = state.window.charge(now.high, wasted, total == infinity(), patience);
            if (upkeep.window_moved) state.window.renew(now.high, true, total == infinity(), patience);
        }
        const bool is_due = upkeep.reason != Upkeep::NOTHING || upkeep.window_moved || upkeep.too_wide >= 0;
        const bool has_renewed = is_due && renew_intervals(state, upkeep);
        if (has_renewed) take_total();
        if (draws.move_on() || has_renewed) candidates.select_afresh(draws);
    }

    const int failure = state.failure;
    const auto count = [&state](int row, int variant) {
        return state.tables.at(row, COUNT)[variant] + state.common(row).shift;
    };
    const auto present = [&state](int row) { return !is_count(row) || state.common(row).top != 0; };
    const i64 output = failure == NONE ? slot.record(arrival.time, job.variants, count, present) : slot.entry(OUTPUT);
    NO_UNROLL for (int row = 0; failure != NONE && row < ROWS; ++row)
        state.unshift(row);  // so the host reads whole counts
    const Stream<real, word> stream = draws.stream();
    converge();
    if (is_leader()) {  // keeps all that the next stretch needs
        for (int field = 0; field < 4; ++field) slot.stream(field) = stream.state[field];
        slot.dial(NOW_HIGH) = now.high;
        slot.dial(NOW_LOW) = now.low;
        slot.dial(WINDOW_START) = state.window.start;
        slot.dial(WINDOW_WIDTH) = state.window.width;
        slot.dial(WINDOW_WASTE) = state.window.waste;
        slot.entry(STREAK) = streak;
        slot.entry(FAILURE) = failure;
        slot.tally(TRIALS) += trials;
        slot.tally(ACCEPTED) += accepted;
        slot.tally(RENEWALS) += state.renewals;
        slot.await_output(output);
    }
    converge();
    return failure == NONE ? trials : -1;
}

// Takes about `trials` trials in a slot. Returns whether there is more to do.
INLINE bool advance(Slot slot, i64 trials) {
    while (trials > 0) {
        const bool is_new = slot.entry(RUN) < 0;
        if (is_new && !slot.begin_next()) return false;
        trials -= is_new * REACTIONS;
        const int taken = take_trials(slot, is_new);
        if (taken < 0) return false;
        trials -= taken + 1;
    }
    return true;
}
