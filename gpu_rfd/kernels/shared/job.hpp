// What the host hands to a kernel. This is the one definition: `job.py` reads the struct and the enums from here.

#pragma once

#include "shared/clock.hpp"
#include "shared/lanes.hpp"
#include "shared/random.hpp"
#include "shared/stops.hpp"
#include "shared/team.hpp"

// Every field is 8 bytes wide, so all compilers lay it out alike.
struct Job {
    u64 key;
    i64 first_run;
    i64 runs;
    i64 slots;  // a slot holds one run at a time
    i64 variants;
    i64 padded;     // the variants, with the spare lanes that repeat the last one
    i64 slot_size;  // of the workspace
    i64 outputs;
    i64 readouts;
    i64 width;           // of a row of the records, which holds the variants of all groups
    i64 period;          // the runs after which their starts repeat
    i64 initial_stride;  // from one run's table to the next, or 0 if all share one
    i64 coefficient_stride;
    i64 capacity;   // of a ring of pending completions, in entries
    i64 ring_size;  // from one ring to the next
    double room;    // the entries at which a ring counts as full
    double start;   // of the clock, which is negative in a burn-in
    double fluctuation;
    double is_self_sizing;  // 1 or 0
    double cushion;
    double window_patience;
    double count_limit;
    double trial_limit;  // a run that takes more is abandoned
    double accuracy;     // of leaps, as are the next three
    double tau;          // or 0
    double most_leaps;
    i64 halved;
    const double* stops;       // [output][Stop]
    const real* initial;       // [run][row][variant]
    const real* coefficients;  // [run][coefficient][variant]
    const i32* readout_starts;
    const i32* readout_rows;
    const double* readout_weights;
    const i32* reaction_indices;  // variants across lanes only, as are the next seven
    const real* reaction_amounts;
    const i32* law_operands;
    const u64* dependent_bits;  // [row][word], if there are few reactions
    const i32* dependent_starts;
    const i32* dependents;
    const real* min_width;
    const real* renewal_costs;
    const real* resolved_below;  // [row], for stiff leaps
    i64* claimed;                // how many runs have been handed out
    i64* ledger;                 // [Entry][slot]
    real* clocks;                // [Dial][slot]
    word* streams;               // [4][slot]
    real* workspace;             // the state, laid out as the kernel likes
    real* pending;               // [slot][variant][store][ring_size]
    double* records;  // [run][output][readout][width], from the group's first variant on. It is zero at first
    i64* tallies;     // [run][Tally]
};

// What is kept for each slot, as whole numbers and as times, and for each run.
enum Entry { RUN, OUTPUT, FAILURE, STREAK };  // RUN is -1 in an idle slot
enum Dial { NOW_HIGH, NOW_LOW, WINDOW_START, WINDOW_WIDTH, WINDOW_WASTE, LEAP_LENGTH, LAG, OUTPUT_HIGH, OUTPUT_LOW };
enum Tally { TRIALS, ACCEPTED, RENEWALS, TALLIES };  // the last counts the others
// `RunError`'s causes. The last counts the others.
enum Failure {
    NONE,
    BAD_PROPENSITY,
    BAD_OVERFLOW,
    BAD_ASSIGNMENT,
    BAD_CASCADE,
    BAD_TRIGGER,
    BAD_BURST,
    BAD_DELAY,
    BAD_PENDING,
    BAD_RULE,
    BAD_STIFFNESS,
    CAUSES
};

// The code of a failure, with the reaction or the store that is its culprit.
INLINE constexpr int blaming(Failure cause, int culprit) { return cause + CAUSES * culprit; }

// Keeps the first failure of each lane.
INLINE void fail_where(Mask mask, int code, Real& failure) {
    failure = mask & (failure == 0) ? splat(real(code)) : failure;
}

// What both layouts keep about a slot between launches. Only one lane of a team may write to it.
struct Slot {
    const Job& job;
    i64 index;

    INLINE i64& entry(Entry field) const { return job.ledger[field * job.slots + index]; }
    INLINE real& dial(Dial field) const { return job.clocks[field * job.slots + index]; }
    INLINE word& stream(int field) const { return job.streams[field * job.slots + index]; }
    INLINE i64& tally(Tally field) const { return job.tallies[entry(RUN) * TALLIES + field]; }
    INLINE const real* initial() const { return job.initial + entry(RUN) % job.period * job.initial_stride; }
    INLINE const real* coefficients() const {
        return job.coefficients + entry(RUN) % job.period * job.coefficient_stride;
    }
    INLINE real last_time() const { return real(job.stops[STOP_FIELDS * (job.outputs - 1)]); }  // which all runs share

    INLINE Clock<real> output_time(i64 output) const {
        const double time = time_of_stop(job.stops, output, job.first_run + entry(RUN));
        return {real(time), real(time - real(time))};
    }

    INLINE void await_output(i64 output) const {
        entry(OUTPUT) = output;
        if (output == job.outputs || (tally(TRIALS) > job.trial_limit && entry(FAILURE) == NONE)) {
            entry(RUN) = -1;
        } else {
            const Clock<real> time = output_time(output);
            dial(OUTPUT_HIGH) = time.high, dial(OUTPUT_LOW) = time.low;
        }
    }

    INLINE void begin(i64 run) const {
        entry(RUN) = run;
        entry(STREAK) = 0;
        dial(NOW_HIGH) = dial(WINDOW_START) = real(job.start);
        dial(NOW_LOW) = dial(WINDOW_WASTE) = 0;
        dial(WINDOW_WIDTH) = 1;
        for (int field = 0; field < 4; ++field) stream(field) = seed_word(job.key, job.first_run + run, field);
        await_output(0);
    }

    // Takes the next run, if one is left. The whole team calls this.
    INLINE bool begin_next() const {
        converge();
        const i64 run = claim(job.claimed);
        if (is_leader() && run < job.runs) begin(run);
        converge();
        return run < job.runs;
    }

    // The state lasts until `arrival`, so it is the state at every output time before that.
    // `count(row, variant)` reads it, in the rows that are `present`. Returns the first output not yet due.
    template <class Count, class Present>
    INLINE i64 record(Clock<real> arrival, int variants, Count count, Present present) const {
        i64 output = entry(OUTPUT);
        for (; output < job.outputs && arrival.is_past(output_time(output)); ++output) {
            double* __restrict__ sums = job.records + (entry(RUN) * job.outputs + output) * job.readouts * job.width;
            for (int readout = 0; readout < job.readouts; ++readout, sums += job.width) {
                for (int term = job.readout_starts[readout]; term < job.readout_starts[readout + 1]; ++term) {
                    const int row = job.readout_rows[term];
                    const double weight = job.readout_weights[term];
                    if (!present(row)) continue;
                    for (int variant = lane_index(); variant < variants; variant += THREADS_PER_TEAM)
                        sums[variant] += weight * count(row, variant);
                }
            }
        }
        return output;
    }
};
