// Coupled leaps, as in `cpu_reference/leap.py`. On a GPU, one thread holds a run.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/firing.hpp"
#include "leaps/judging.hpp"
#include "leaps/poisson.hpp"
#include "leaps/state.hpp"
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

    // Also leaves in the scratch a uniform for each reaction, in each part of the leap.
    INLINE Draw<Real> of_trial(Scratch& scratch, int parts) {
        Word words[TRIAL_WORDS];
        UNROLL for (Word& each : words) each = present.next();
        NO_UNROLL for (int part = 0; part < parts; ++part) {
            EACH(j, REACTIONS) scratch.uniforms[part][j] = open_uniform();
            if constexpr (PEAKS > 0) scratch.for_peaks[part] = open_uniform();
        }
        return present.draw_from(words);
    }
};

// The clock of each of a team's runs, the length of its next leap, and by how many trials it is behind
// the slowest pace that is not stiff.
struct Pace {
    Real now, length, lag;

    // Returns where this leap may be taken.
    INLINE Mask adapt_length(const Job& job, real duration, const Judgement& judgement, Real end, Real most_growth) {
        const Real excess = judgement.excess(), tried = end - now, shortest = splat(SHORTEST_LEAP * duration);
        const Mask is_taken = ((excess <= 1) & judgement.is_quiet) | (smaller(tried, length) <= shortest);
        const Real growth = smaller(SAFETY / op_sqrt(excess), judgement.is_quiet ? most_growth : Real{});
        const Real kept = is_taken & (end < now + length) ? length : Real{};
        length = larger(tried * larger(growth, splat(1 / MOST_GROWTH)), kept);
        length = smaller(larger(length, shortest), splat(job.tau > 0 ? job.tau : duration));
        return is_taken;
    }
};

INLINE void settle(const Job& job, Variant& variant, Real now, Word key, Mask running, Real& failure) {
    if (job.halved > 0) {
        EACH(row, COUNTS) {
            Real& count = variant.x[row];
            count = count < real(2 * SCARCE) ? larger(op_floor(count + 0.5), Real{}) : count;
        }
    }
    if constexpr (TRACKERS > 0) track(variant.x, variant.c, now);
    if constexpr (EVENTS > 0) {
        const auto tie_breaker = [key] { return Stream<Real, Word>::tie_breaker(key); };
        settle_events(variant.x, variant.c, now, {job, 0, 0}, tie_breaker, job.count_limit, running, failure);
        if constexpr (TRACKERS > 0) track(variant.x, variant.c, now);
    }
}

INLINE Real end_of_leap(Variants variants, Pace pace, Real next_output, Mask running, Real& failure) {
    Real end = smaller(smaller(pace.now + pace.length, next_output), pace.now < 0 ? Real{} : splat(infinity()));
    const Real horizon = end = running ? end : pace.now;
    if constexpr (TIMED_TRIGGERS)
        for (Variant& variant : variants)
            end = smaller(first_flip(variant.x, variant.c, pace.now, horizon, failure), end);
    return end;
}

// All of a trial that follows the judgement.
INLINE void move_on(const Job& job, Variants variants, Scratch& scratch, LeapDraws& draws, Pace& pace, Real end,
                    real shortest, Mask is_taken, Mask has_leaping, Real& failure) {
    const int parts = job.halved > 0 ? 2 : 1;
    const Draw<Real> drawn = draws.of_trial(scratch, parts);
    Real total = {};
    EACH(j, REACTIONS) total += scratch.bounds[j];
    const Real now = pace.now, wait = total > 0 ? negative_log<Real, Word>(drawn.r1) / total : splat(infinity());
    const Mask is_candidate = is_taken & (wait < end - now);
    const Real span = is_candidate ? wait : is_taken ? end - now : Real{};
    pace.now = is_candidate ? smaller(now + wait, end) : is_taken ? end : now;

    if (any(is_taken & (VARIABLES > 0 ? is_taken : has_leaping))) {
        NO_UNROLL for (int part = 0; part < parts && any(has_leaping); ++part) EACH(j, REACTIONS)
            scratch.normals[part][j] = Normal::of(scratch.uniforms[part][j]);
        for (Variant& variant : variants) {
            if (VARIABLES == 0 && !any_here(variant.leaps)) continue;
            leap(variant, scratch, now, span, shortest, parts, variants.end() - &variant <= job.halved);
            if constexpr (TRACKERS > 0) track(variant.x, variant.c, now + span / 2);
        }
    }
    if (any(is_candidate)) {
        const Candidate candidate(scratch.bounds, drawn.r2.high * total);
        for (Variant& variant : variants)
            fire_one(variant, candidate, is_candidate, pace.now, drawn.for_effects, {job, 0, 0}, failure);
    }
}

// Takes trials until some lane has an output to record or fails.
INLINE Stretch take_trials(Slot first, Mask running, LeapDraws& draws) {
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
    const real duration = first.last_time() - job.start;
    const Real next_output = runs_at(first.dial(OUTPUT_HIGH));
    Pace pace = {runs_at(first.dial(NOW_HIGH)), runs_at(first.dial(LEAP_LENGTH)), runs_at(first.dial(LAG))};
    Stretch stretch = {};
    Real& failure = stretch.failure;
    for (;; ++stretch.trials) {
        if (EVENTS + TRACKERS > 0 || job.halved > 0)
            for (Variant& variant : variants) settle(job, variant, pace.now, draws.present.key(), running, failure);
        Real most = {};
        EACH(row, COUNTS) scratch.least[row] = splat(infinity());
        for (const Variant& variant : variants) {
            EACH(row, COUNTS) {
                scratch.least[row] = smaller(scratch.least[row], variant.x[row]);
                most = larger(most, variant.x[row]);
            }
        }
        fail_where(most >= job.count_limit, BAD_OVERFLOW, failure);
        if (any(running & ((pace.now >= next_output) | (failure != 0))) || stretch.trials == STRETCH) break;

        const Real end = end_of_leap(variants, pace, next_output, running, failure);
        const Firings firings = start_trial(variants, scratch, pace.now, end - pace.now, failure);
        fail_where(pace.lag > real(FREE_LEAPS + job.outputs), BAD_STIFFNESS, failure);
        if (any(running & (failure != 0))) break;

        Judgement judgement;
        EACH(j, REACTIONS) scratch.bounds[j] = Real{};
        for (Variant& variant : variants) judge(judgement, job, variant, scratch, firings, pace.now, end);
        const Mask is_taken = running & pace.adapt_length(job, duration, judgement, end, firings.most_growth());
        const Real before = pace.now;
        move_on(job, variants, scratch, draws, pace, end, SHORTEST_LEAP * duration, is_taken, judgement.has_leaping,
                failure);
        pace.lag = larger(pace.lag + 1 - job.most_leaps * (pace.now - before) / duration, splat(-MOST_LEAD));
        stretch.accepted += indicator(is_taken);
    }
    stretch.arrival.high = pace.now >= next_output ? pace.now + op_abs(pace.now) * 0x1p-52 + 0x1p-1022 : pace.now;
    stretch.needs_attention = (pace.now >= next_output) | (failure != 0);
    if constexpr (LOCAL_VARIANTS > 0) variants.copied_to(Variants(first).first);
    runs_at(first.dial(NOW_HIGH)) = pace.now;
    runs_at(first.dial(LEAP_LENGTH)) = pace.length, runs_at(first.dial(LAG)) = pace.lag;
    return stretch;
}

struct Leaps {
    using Draws = LeapDraws;

    static INLINE int variants(const Job& job) { return int(job.variants); }
    static INLINE Stretch trials(Slot first, Mask running, Draws& draws) { return take_trials(first, running, draws); }

    // The coefficients follow the rows.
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
        }
        slot.dial(LEAP_LENGTH) = job.tau > 0 ? job.tau : FIRST_LEAP * (slot.last_time() - job.start);
        slot.dial(LAG) = 0;
    }
};

INLINE bool advance(Slot first, i64 budget) { return advance_runs<Leaps>(first, budget); }
