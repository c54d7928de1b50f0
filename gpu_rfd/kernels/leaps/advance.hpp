// Coupled leaps, as in `cpu_reference/leap.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/course.hpp"
#include "leaps/firing.hpp"
#include "leaps/judging.hpp"
#include "leaps/poisson.hpp"
#include "leaps/state.hpp"
#include "shared/events.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/slots.hpp"
#include "shared/team.hpp"

// Returns where this leap may be taken.
INLINE Mask adapt_length(const Job& job, Pace& pace, const Judgement& judgement, Real end, Real most_growth) {
    const Real excess = judgement.excess(), tried = end - pace.now, shortest = splat(pace.shortest());
    const Mask is_taken = ((excess <= 1) & judgement.is_quiet) | (smaller(tried, pace.length) <= shortest);
    const Real growth = smaller(SAFETY / op_sqrt(excess), judgement.is_quiet ? most_growth : Real{});
    const Real kept = is_taken & (end < pace.now + pace.length) ? pace.length : Real{};
    const Real length = larger(tried * larger(growth, splat(1 / MOST_GROWTH)), kept);
    pace.length = smaller(larger(length, shortest), splat(job.tau > 0 ? job.tau : pace.duration));
    return is_taken;
}

// All of a trial that follows the judgement.
INLINE void move_on(const Job& job, Variants variants, Scratch& scratch, LeapDraws& draws, Pace& pace, Real end,
                    Mask is_taken, Mask has_leaping, Real& failure) {
    const int parts = job.halved > 0 ? 2 : 1;
    const Draw<Real> drawn = draws.of_trial([&] {
        NO_UNROLL for (int part = 0; part < parts; ++part) {
            EACH(j, REACTIONS) scratch.uniforms[part][j] = draws.open_uniform();
            if constexpr (PEAKS > 0) scratch.for_peaks[part] = draws.open_uniform();
        }
    });
    const Real now = pace.now;
    const Stride stride(scratch.bounds, drawn.r1, now, end, is_taken);
    pace.now = stride.arrival;

    if (any(is_taken & (VARIABLES > 0 ? is_taken : has_leaping))) {
        NO_UNROLL for (int part = 0; part < parts && any(has_leaping); ++part) EACH(j, REACTIONS)
            scratch.normals[part][j] = Normal::of(scratch.uniforms[part][j]);
        for (Variant& variant : variants) {
            if (VARIABLES == 0 && !any_here(variant.leaps)) continue;
            leap(variant, scratch, now, stride.span, pace.shortest(), parts, variants.end() - &variant <= job.halved);
            if constexpr (TRACKERS > 0) track(variant.x, variant.c, now + stride.span / 2);
        }
    }
    if (any(stride.is_candidate)) {
        const Candidate candidate(scratch.bounds, drawn.r2.high * stride.total);
        for (Variant& variant : variants)
            fire_one(variant, candidate, stride.is_candidate, pace.now, drawn.for_effects, {job, 0, 0}, failure);
    }
}

struct Explicit {
    using Variant = ::Variant;
    using Scratch = ::Scratch;
    static constexpr int REMEMBERED = 0;

    static INLINE void round_counts(const Job& job, Variant& variant) {
        if (job.halved == 0) return;
        EACH(row, COUNTS) {
            Real& count = variant.x[row];
            count = count < real(2 * SCARCE) ? larger(op_floor(count + 0.5), Real{}) : count;
        }
    }

    static INLINE Mask trial(const Job& job, Variants variants, Scratch& scratch, LeapDraws& draws, Pace& pace,
                             Real end, Mask running, Real& failure) {
        const Firings firings = start_trial(variants, scratch, pace.now, end - pace.now, failure);
        if (any(running & (failure != 0))) return Mask{};

        Judgement judgement;
        EACH(j, REACTIONS) scratch.bounds[j] = Real{};
        for (Variant& variant : variants) judge(judgement, job, variant, scratch, firings, pace.now, end);
        const Mask is_taken = running & adapt_length(job, pace, judgement, end, firings.most_growth());
        move_on(job, variants, scratch, draws, pace, end, is_taken, judgement.has_leaping, failure);
        return is_taken;
    }
};

INLINE bool advance(Slot first, i64 budget) { return advance_runs<Leaps<Explicit>>(first, budget); }
