// The course of a run, from trial to trial, for both kinds of leap. On a GPU, one thread holds a run.
//
// A `Scheme` has the types `Variant` and `Scratch`. Its `trial` returns where it has moved on, and its `round_counts`
// comes before each.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/variants.hpp"
#include "shared/events.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/logarithm.hpp"
#include "shared/operators.hpp"
#include "shared/random.hpp"
#include "shared/rows.hpp"
#include "shared/slots.hpp"
#include "shared/stores.hpp"
#include "shared/team.hpp"

struct LeapDraws {
    Stream<Real, Word> present;

    INLINE void start_from(Stream<Real, Word> stream) { present = stream; }
    INLINE Stream<Real, Word> stream() const { return present; }
    INLINE Real open_uniform() { return present.one_to_two(present.next()) - real(1 - 0x1p-53); }

    // `draw_more` takes the numbers of the leap itself.
    template <class More>
    INLINE Draw<Real> of_trial(More draw_more) {
        Word words[TRIAL_WORDS];
        UNROLL for (Word& each : words) each = present.next();
        draw_more();
        return present.draw_from(words);
    }
};

// The clock of each of a team's runs, the length of its next leap, and by how many trials it is behind
// the slowest pace that is not stiff.
struct Pace {
    Real now, length, lag, next_output;
    real duration;

    INLINE real shortest() const { return SHORTEST_LEAP * duration; }
};

// The reaction whose share of the bounds holds the target, and how far into that share it is.
struct Candidate {
    Real reaction = {}, residual;

    INLINE Candidate(const Real* bounds, Real target) : residual(target) {
        Real sum = {};
        EACH(j, REACTIONS - 1) {
            sum += bounds[j];
            reaction += indicator(sum <= target);
            residual = sum <= target ? target - sum : residual;
        }
    }
};

// How far a trial gets: to the first candidate among the exact reactions, to the end of its leap, or nowhere.
struct Stride {
    Real total = {}, span, arrival;
    Mask is_candidate;

    INLINE Stride(const Real* bounds, Real r1, Real now, Real end, Mask is_taken) {
        EACH(j, REACTIONS) total += bounds[j];
        const Real wait = total > 0 ? negative_log<Real, Word>(r1) / total : splat(infinity());
        is_candidate = is_taken & (wait < end - now);
        span = is_candidate ? wait : is_taken ? end - now : Real{};
        arrival = is_candidate ? smaller(now + wait, end) : is_taken ? end : now;
    }
};

template <class Variant>
INLINE void settle(const Stores& stores, Variant& variant, Real now, Word key, Mask running, Real& failure) {
    if constexpr (TRACKERS > 0) track(variant.x, variant.c, now);
    if constexpr (EVENTS > 0) {
        const auto tie_breaker = [key] { return Stream<Real, Word>::tie_breaker(key); };
        open_stores(variant.x);
        settle_events(variant.x, variant.c, now, stores, tie_breaker, stores.job.count_limit, running, failure);
        if constexpr (TRACKERS > 0) track(variant.x, variant.c, now);
    }
}

template <class Variant>
INLINE Real end_of_leap(VariantsOf<Variant> variants, const Pace& pace, Real next_due, Mask running, Real& failure) {
    Real end = smaller(smaller(pace.now + pace.length, pace.next_output), pace.now < 0 ? Real{} : splat(infinity()));
    const Real horizon = end = running ? smaller(end, next_due) : pace.now;
    if constexpr (TIMED_TRIGGERS)
        for (Variant& variant : variants)
            end = smaller(first_flip(variant.x, variant.c, pace.now, horizon, failure), end);
    return end;
}

template <class Scheme>
struct Leaps {
    using Draws = LeapDraws;
    using Variant = typename Scheme::Variant;
    using Scratch = typename Scheme::Scratch;
    using Variants = VariantsOf<Variant>;
    static_assert(sizeof(Variant) == VARIANT_SIZE * sizeof(Real) && sizeof(Scratch) <= SCRATCH_SIZE * sizeof(Real), "");

    static INLINE int variants(const Job& job) { return int(job.variants); }

    // Takes trials until some lane has an output to record or fails.
    static INLINE Stretch trials(Slot first, Mask running, Draws& draws) {
        const Job& job = first.job;
#if LOCAL_VARIANTS  // CUDA interleaves the local memory of a warp's threads, so that their accesses coalesce
        Variant local[LOCAL_VARIANTS];
        const Variants variants = Variants(first).copied_to(local);
#else
        const Variants variants(first);
#endif
#if IS_UNROLLED
        Scratch scratch;
#else
        Scratch& scratch = *reinterpret_cast<Scratch*>(variants.end());
#endif
        const auto dial = [first](Dial field) -> Real& { return runs_at(first.dial(field)); };
        Pace pace = {dial(NOW_HIGH), dial(LEAP_LENGTH), dial(LAG), dial(OUTPUT_HIGH), first.last_time() - job.start};
        Stretch stretch = {};
        Real& failure = stretch.failure;
        for (;; ++stretch.trials) {
            Real most = {}, next_due = splat(infinity()), fullest = {};
            for (Variant& variant : variants) {
                Scheme::round_counts(job, variant);
                const Stores stores = {job, first.index * job.padded + (&variant - variants.begin()), job.padded};
                settle(stores, variant, pace.now, draws.present.key(), running, failure);
                look_at_stores(variant.x, next_due, fullest);
                EACH(row, COUNTS) most = larger(most, variant.x[row]);
            }
            if constexpr (STORES > 0) fail_where(fullest >= real(job.room), BAD_PENDING, failure);
            fail_where(most >= job.count_limit, BAD_OVERFLOW, failure);
            fail_where(pace.lag > real(FREE_LEAPS + job.outputs), BAD_STIFFNESS, failure);
            stretch.needs_attention = (pace.now >= pace.next_output) | (failure != 0);
            if (any(running & stretch.needs_attention) || stretch.trials == STRETCH) break;

            const Real before = pace.now, end = end_of_leap(variants, pace, next_due, running, failure);
            stretch.accepted += indicator(Scheme::trial(job, variants, scratch, draws, pace, end, running, failure));
            pace.lag = larger(pace.lag + 1 - job.most_leaps * (pace.now - before) / pace.duration, splat(-MOST_LEAD));
        }
        const Real now = pace.now;
        stretch.arrival.high = now >= pace.next_output ? now + op_abs(now) * 0x1p-52 + 0x1p-1022 : now;
        if constexpr (LOCAL_VARIANTS > 0) variants.copied_to(Variants(first).first);
        dial(NOW_HIGH) = now, dial(LEAP_LENGTH) = pace.length, dial(LAG) = pace.lag;
        return stretch;
    }

    // The coefficients follow the rows, and then comes what a scheme keeps for itself.
    static INLINE real& state(Slot first, int index, int row, int column) {
        return reinterpret_cast<real*>(Variants(first).first + column)[row * LANES + index];
    }

    static INLINE void load_start(Slot first, int index) {
        const Job& job = first.job;
        const Slot slot = {job, first.index + index};
        for (int column = 0; column < job.variants; ++column) {
            for (int row = 0; row < ROWS; ++row)
                state(first, index, row, column) = slot.initial()[row * job.padded + column];
            for (int c = 0; c < ALL_COEFFICIENTS; ++c)
                state(first, index, ROWS + c, column) = slot.coefficients()[c * job.padded + column];
            for (int k = 0; k < Scheme::REMEMBERED; ++k) state(first, index, ROWS + ALL_COEFFICIENTS + k, column) = 0;
        }
        slot.dial(LEAP_LENGTH) = job.tau > 0 ? job.tau : FIRST_LEAP * (slot.last_time() - job.start);
        slot.dial(LAG) = 0;
    }
};
