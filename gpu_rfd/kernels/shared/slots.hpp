// Hands out runs and records their outputs, for the kernels in which each lane has a slot.
//
// A `Stepper` has the `Draws` that its `trials` take, and knows where the `state` of each of its `variants` lies.
// Its `load_start` begins a run in one slot. An instance lasts for as long as the slots keep their runs.

#pragma once

#include "shared/clock.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/random.hpp"
#include "shared/rows.hpp"
#include "shared/team.hpp"

constexpr int SLOTS_PER_TEAM = LANES / THREADS_PER_TEAM;

// The team's runs, which lie side by side in memory from `first` on.
INLINE Real& runs_at(const real& first) { return *(Real*)&first; }
INLINE Word& runs_at(const word& first) { return *(Word*)&first; }

// What became of some trials in a row.
struct Stretch {
    int trials;
    Real accepted, failure;
    Mask needs_attention;
    Clock<Real> arrival;  // of the trial that was put off
};

// Gives each idle slot a new run, while there are any. Returns which lanes are running.
template <class Stepper>
INLINE Mask refill(Slot first) {
    const Job& job = first.job;
    alignas(Real) real running[SLOTS_PER_TEAM];
    for (int index = 0; index < SLOTS_PER_TEAM; ++index) {
        const Slot slot = {job, first.index + index};
        const bool is_idle = slot.entry(RUN) < 0;
        running[index] = !is_idle || slot.begin_next();
        if (is_idle && running[index]) Stepper::load_start(first, index);
    }
    return runs_at(*running) != 0;
}

struct Attended {
    bool has_idle_slot, has_failed;
};

// Records the outputs that a stretch has reached in the slots of `due`, and adds to their tallies.
template <class Stepper>
INLINE Attended attend_to(Slot first, Mask due, const Stretch& stretch, Real trials, Real accepted) {
    Attended found = {};
    for (u64 slots = lane_bits(due) % (u64(1) << SLOTS_PER_TEAM); slots != 0; slots &= slots - 1) {
        const int index = SLOTS_PER_TEAM > 1 ? lowest_bit(slots) : 0;
        const Slot slot = {first.job, first.index + index};
        const i64 taken = lane(trials, index), fired = lane(accepted, index), failure = lane(stretch.failure, index);
        if (is_leader()) slot.tally(TRIALS) += taken, slot.tally(ACCEPTED) += fired, slot.entry(FAILURE) = failure;
        found.has_failed |= failure != NONE;
        if (failure != NONE) continue;
        const Clock<real> arrival = {lane(stretch.arrival.high, index), lane(stretch.arrival.low, index)};
        const auto count = [first, index](int row, int column) { return Stepper::state(first, index, row, column); };
        const i64 output = slot.record(arrival, Stepper::variants(first.job), count, [](int) { return true; });
        converge();
        if (is_leader()) slot.await_output(output);
        converge();
        found.has_idle_slot |= slot.entry(RUN) < 0;
    }
    return found;
}

// Takes about `budget` trials in the slots from `first` on. Returns whether there is more to do.
template <class Stepper>
INLINE bool advance_runs(Slot first, i64 budget) {
    Real trials = {}, accepted = {};  // not yet added to the tallies
    for (Mask running = refill<Stepper>(first); any(running); running = refill<Stepper>(first)) {
        Stream<Real, Word> stream;
        UNROLL for (int field = 0; field < 4; ++field) stream.state[field] = runs_at(first.stream(field));
        typename Stepper::Draws draws;
        draws.start_from(stream);
        Stepper stepper;
        Attended found;
        bool returns;
        do {
            const Stretch stretch = stepper.trials(first, running, draws);
            budget -= stretch.trials + 1;
            trials += real(stretch.trials);
            accepted += stretch.accepted;
            // A run whose stores are full only pauses, so all tallies must be up to date before a return.
            returns = budget <= 0 || (STORES > 0 && any(running & (stretch.failure != 0)));
            const Mask due = returns || stretch.trials == STRETCH ? running : Mask(running & stretch.needs_attention);
            found = attend_to<Stepper>(first, due, stretch, trials, accepted);
            trials = due ? Real{} : trials;
            accepted = due ? Real{} : accepted;
        } while (!returns && !found.has_failed && !found.has_idle_slot);
        stream = draws.stream();
        if (is_leader())
            UNROLL for (int field = 0; field < 4; ++field) runs_at(first.stream(field)) = stream.state[field];
        if (returns || found.has_failed) return !found.has_failed;
    }
    return false;
}
