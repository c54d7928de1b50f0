// Stiff leaps, as in `cpu_reference/stiff_leap.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/course.hpp"
#include "leaps/laws.hpp"
#include "leaps/poisson.hpp"
#include "shared/effects.hpp"
#include "shared/events.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/slots.hpp"
#include "shared/team.hpp"
#include "stiff_leaps/path.hpp"
#include "stiff_leaps/rates.hpp"
#include "stiff_leaps/roles.hpp"
#include "stiff_leaps/state.hpp"

// What is found of a leap that is tried, in all variants together.
struct Judgement {
    Real excess = {}, fastest = {};
    Real horizon;  // the share of the leap that may be followed
};

// Noise may take a count a little beyond where its law turns negative.
INLINE void require_rates(const Line& line, const Variant& variant, Real& failure) {
    Mask is_doubtful = {};
    EACH(flow, FLOWS)
    is_doubtful = is_doubtful | !is_valid(flow < REACTIONS ? line.rates[flow] : op_abs(line.rates[flow]));
    if (!any_here(is_doubtful)) return;
    NO_UNROLL for (int flow = 0; flow < FLOWS; ++flow) {
        Real margin = {};
        NO_UNROLL for (int slope = SLOPE_STARTS[flow]; slope < SLOPE_STARTS[flow + 1]; ++slope) {
            const Real count = variant.x[SLOPE_ROWS[slope]];
            const Real reach = larger(-count, Real{}) + real(DEVIATIONS) * op_sqrt(op_abs(count) + 1);
            if (is_count(SLOPE_ROWS[slope])) margin += op_abs(line.slopes[slope]) * reach;
        }
        const Mask is_finite = is_finite_in_lanes(line.rates[flow]);
        if (flow < REACTIONS) fail_where(!(is_finite & (line.rates[flow] + margin >= 0)), BAD_PROPENSITY, failure);
        else fail_where(!is_finite, BAD_RULE, failure);
    }
}

// Raises the bounds to the variant's hazards along a share of its path. It returns that share, which is cut for as
// long as most candidates would be in vain.
INLINE Real raise_bounds(Scratch& scratch, const Variant& variant, const Span& span, Real share, bool is_halved) {
    Real *at_start = scratch.weights, *most = scratch.flows, total = {};
    EACH(j, REACTIONS) total += at_start[j] = hazard(variant, j, scratch.line.rates[j]);
    NO_UNROLL for (int cuts = 0; cuts <= MOST_CUTS; ++cuts) {
        Real bound = {};
        const Real t = smaller(span.start + share * span.length, span.last);
        visit(scratch, variant, &share);
        NO_UNROLL for (int j = 0; j < REACTIONS; ++j) {
            most[j] = at_start[j];
            if (!any_here(variant.is_exact[j] != 0)) continue;
            bound += most[j] = larger(most[j], hazard(variant, j, rate(j, scratch, variant, t, is_halved)));
        }
        const Mask is_wasteful = (bound - 2 * total) * share * span.length > real(MOST_WASTE);
        if (cuts == MOST_CUTS || !any_here(is_wasteful)) break;
        share = is_wasteful ? share / MOST_GROWTH : share;
    }
    EACH(j, REACTIONS) scratch.bounds[j] = larger(most[j], scratch.bounds[j]);
    return share;
}

// Plans a variant's path, judges it, and raises the bounds of the exact reactions.
INLINE void judge(Judgement& judgement, const Job& job, Scratch& scratch, Variant& variant, const Span& span,
                  Real share, bool is_halved, Real& failure) {
    EACH(row, AMOUNTS) {
        Real& floor = variant.floors[row];
        floor = is_count(row) ? splat(1) : larger(floor, FAINT * op_abs(variant.x[row]));
    }
    linearise(scratch, variant, span.start, span.ahead(NUDGE * span.length), false);
    require_rates(scratch.line, variant, failure);
    const Real noise = take_roles(scratch, variant, span.length, is_halved);
    const Real sign = plan(scratch, variant, span, false);

    const Real excess = largest_excess(scratch, variant, span, MOST_BEND * job.accuracy * job.accuracy);
    const Real judged = (excess == excess) & (sign > 0) ? (job.tau > 0 ? Real{} : excess) : splat(infinity());
    judgement.excess = larger(judged, judgement.excess);
    EACH(row, AMOUNTS) {
        const Real rate =
            op_abs(variant.x[row]) < job.resolved_below[row] ? scratch.relaxed[row] / span.length : Real{};
        judgement.fastest = larger(rate, judgement.fastest);
    }
    share = smaller(1 / noise, share);
    if constexpr (EVENTS > 0) {
        judgement.excess = larger(hiding_excess(scratch, variant, span.start), judgement.excess);
        share = quiet_share(scratch, variant, span, share);
    }
    judgement.horizon = smaller(raise_bounds(scratch, variant, span, share, is_halved), judgement.horizon);
}

// How much of a firing the variant takes, as `_firing_size` and `most_undone` have it. Each lane has another candidate,
// so they are taken in turn.
INLINE Real firing_size(Scratch& scratch, const Variant& variant, Candidate candidate, Mask is_candidate, Real share,
                        Real t, bool is_halved) {
    Real size = {};
    visit(scratch, variant, &share);
    for (unsigned lanes = lane_bits(is_candidate); lanes != 0;) {
        const int j = int(lane(candidate.reaction, lowest_bit(lanes)));
        const Mask has_it = is_candidate & (candidate.reaction == real(j));
        const Real its = hazard(variant, j, rate(j, scratch, variant, t, is_halved));
        const Real molecules = molecules_in(variant.supply[j]), fraction = variant.supply[j] - (molecules - 1);
        size = !has_it ? size : candidate.residual * molecules < its ? fraction : indicator(candidate.residual < its);
        each_change(j, [&](int row, real change) {
            const Real room = larger(scratch.y[row] + real(DEVIATIONS), Real{});
            if (change > 0) size = has_it ? larger(size, room / -change) : size;
        });
        lanes &= ~lane_bits(has_it);
    }
    return size;
}

// A halved variant plans each half for itself, and gets the same noise in all.
INLINE void follow_in_halves(Scratch& scratch, Variant& variant, const Span& span, Real share, Mask is_cut) {
    const Real parts[] = {smaller(share, splat(0.5)), larger(share - 0.5, Real{})};
    const Real along = op_sqrt(parts[0] / share), across = op_sqrt(parts[1] / share);
    NO_UNROLL for (int part = 0; part < 2 && any_here(parts[part] > 0); ++part) {
        const Span half = {part ? span.start + span.length / 2 : span.start, span.length / 2, span.last};
        if (part) EACH(entry, ENTRIES) scratch.left[entry] = variant.factors[entry];
        linearise(scratch, variant, half.start, half.ahead(NUDGE * span.length), true);
        plan(scratch, variant, half, true);
        if (any_here(is_cut)) end_path_at(scratch, variant, 2 * parts[part], is_cut);
        if (part)
            EACH(entry, ENTRIES) variant.factors[entry] = parts[1] > 0 ? variant.factors[entry] : scratch.left[entry];
        EACH(j, REACTIONS) {
            const Real z = scratch.normals[0][j], bridge = scratch.normals[1][j];
            scratch.flows[j] = part ? across * z - along * bridge : along * z + across * bridge;
        }
        move(scratch, variant, 2 * parts[part], scratch.flows);
    }
}

struct Stiff {
    using Variant = ::Variant;
    using Scratch = ::Scratch;
    static constexpr int REMEMBERED = 3 * AMOUNTS + COUNTS + 1 + REACTIONS;

    static INLINE void round_counts(const Job&, Variant&) {}

    static INLINE Real before_output(const Pace& pace, Real fastest) {
        return larger(APPROACH * (pace.next_output - pace.now), RESOLVED / fastest);
    }

    static INLINE Mask trial(const Job& job, Variants variants, Scratch& scratch, LeapDraws& draws, Pace& pace,
                             Real end, Mask running, Real& failure) {
        const Real now = pace.now, length = pace.length, shortest = splat(pace.shortest());
        const Span span = {now, length, larger(end - op_abs(end) * 0x1p-52, now)};
        const auto is_halved = [&](const Variant& variant) { return variants.end() - &variant <= job.halved; };
        const Real reach = (end - now) / length;
        Judgement judgement = {{}, {}, reach};
        EACH(j, REACTIONS) scratch.bounds[j] = Real{};
        for (Variant& variant : variants)
            judge(judgement, job, scratch, variant, span, reach, is_halved(variant), failure);
        if (any(running & (failure != 0))) return Mask{};
        const Mask is_in_time = length <= larger(before_output(pace, judgement.fastest) / APPROACH, shortest);
        const Mask is_taken = running & is_in_time & ((judgement.excess <= 1) | (length <= shortest));
        const Mask is_due = (end < now + length) & !(judgement.horizon < reach);
        end = judgement.horizon < reach ? smaller(now + larger(judgement.horizon * length, shortest), end) : end;

        const Draw<Real> drawn = draws.of_trial([&] {
            NO_UNROLL for (int part = 0; part <= (job.halved > 0); ++part) NO_UNROLL for (int j = 0; j < REACTIONS; ++j)
                scratch.normals[part][j] = normal_quantiles(draws.open_uniform());
        });
        const Stride stride(scratch.bounds, drawn.r1, now, end, is_taken);
        const Candidate candidate(scratch.bounds, drawn.r2.high * stride.total);
        const Real share = stride.span / length;
        const Mask is_cut = stride.is_candidate | (is_taken & is_due);
        pace.now = stride.arrival;
        for (Variant& variant : variants) {
            if (!any(is_taken)) break;
            Real size = {};
            if (any(is_cut)) end_path_at(scratch, variant, share, is_cut);
            if (any(stride.is_candidate)) {
                size = firing_size(scratch, variant, candidate, stride.is_candidate, share,
                                   smaller(pace.now, span.last), is_halved(variant));
            }
            if (is_halved(variant)) follow_in_halves(scratch, variant, span, share, is_cut);
            else move(scratch, variant, share, scratch.normals[0]);
            if constexpr (TRACKERS > 0) track(variant.x, variant.c, now + stride.span / 2);
            if (!any(size != 0)) continue;
            if constexpr (BURSTS > 0) {
                const auto fires = [&](int j) { return (size != 0) & (candidate.reaction == real(j)); };
                take_effects(variant.x, variant.c, pace.now, drawn.for_effects, {job, 0, 0}, fires, failure);
            }
            fire(scratch, variant, candidate.reaction, size);
        }

        const Real growth = smaller(larger(STIFF_SAFETY / op_sqrt(judgement.excess), splat(1 / MOST_GROWTH)),
                                    stride.is_candidate ? splat(MOST_GROWTH / 2) : splat(MOST_GROWTH));
        const Real longest = smaller(before_output(pace, judgement.fastest),
                                     splat(job.tau > 0 ? job.tau : job.accuracy * pace.duration));
        pace.length = larger(smaller(length * growth, longest), shortest);
        return is_taken;
    }
};

INLINE bool advance(Slot first, i64 budget) { return advance_runs<Leaps<Stiff>>(first, budget); }
