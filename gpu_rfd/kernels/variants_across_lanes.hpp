// The layout for large networks and many variants: Algorithm 3 with lazy bounds.
// In CUDA, every thread of a team carries the run's clock and stream.

constexpr int SLOTS_PER_TEAM = 1;

// While the total stays the same, waiting times add up as their uniforms multiply. So one logarithm
// can serve many steps, unless something needs the time of each.
constexpr bool DEFERS_CLOCK = !TIMED_LAWS && EVENTS == 0;

// A product of uniforms above this stands for fewer than `expected_steps` mean waiting times.
INLINE real least_product(real expected_steps) {
    const word halvings = word(i32(smaller(larger(expected_steps, real(0)), real(100))));
    return reinterpreted<real>((EXPONENT_BIAS - halvings) << FRACTION_BITS);
}

// The draws of the next few steps. A selection is one long chain of latencies, but it does not depend on
// the counts, so several can overlap. A GPU hides latency behind other warps instead.
struct Lookahead {
    static constexpr int SIZE = DEFERS_CLOCK && THREADS_PER_TEAM == 1 ? 8 : 1;
    Stream<real, word> first, after;
    int position;
    bool is_selected;
    real waiting_uniform[SIZE];
    Target<real> fraction[SIZE], residual[SIZE];
    int candidate[SIZE];

    INLINE void draw() {
        first = after;
        UNROLL for (int ahead = 0; ahead < SIZE; ++ahead) {
            waiting_uniform[ahead] = after.waiting_uniform();
            fraction[ahead] = after.selecting_uniform();
        }
        position = 0;
        is_selected = false;
    }

    INLINE void select(SumTree tree, real total) {
        UNROLL for (int ahead = 0; ahead < SIZE; ++ahead) residual[ahead] = fraction[ahead].times(total);
        tree.select<SIZE>(residual, candidate);
        is_selected = true;
    }

    // As it is before the present step.
    INLINE Stream<real, word> stream() const {
        Stream<real, word> stream = first;
        for (int step = 0; step < position; ++step) stream.selecting_uniform();
        return stream;
    }
};

enum Firing { REJECTED, IN_SOME, IN_ALL };

// The rejection test, and the state change where it passes. All variants share the residual.
INLINE Firing fire(State& state, int candidate, real residual, real now, i64& accepted, bool& may_have_escaped) {
    const Reaction reaction(state.job, candidate);
    Firing firing = IN_ALL;
    if (residual < state.floor(candidate)) {  // the squeeze test
        ++accepted;
    } else {
        Mask fires[PADDED / LANES], some = {}, all = all_lanes();
        EACH_CHUNK {
            Real propensity;
            if (reaction.law() < 0) {
                propensity = reaction.mass_action(state.x(chunk), state.c(chunk));
            } else {
                propensity = law_propensity(reaction.law(), state.x(chunk), state.c(chunk), splat(now));
                fail_where(!(propensity >= 0), BAD_PROPENSITY, state.failure);
            }
            fires[chunk / LANES] = residual < propensity;
            some = some | fires[chunk / LANES];
            all = all & fires[chunk / LANES];
        }
        if (!any(some)) return REJECTED;
        accepted += lane_bits(fires[0]) & 1;
        if (any(!all)) {
            firing = IN_SOME;
            for (int k = 0; reaction.has_change(k); ++k) {
                EACH_CHUNK {
                    Real& own = state.x(chunk).own[reaction.changed(k)];
                    own = fires[chunk / LANES] ? own + reaction.change(k) : own;
                }
            }
        }
    }
    real room = 0;
    for (int k = 0; reaction.has_change(k); ++k) {
        Common common = state.common(reaction.changed(k));
        const real change = reaction.change(k), shared = firing == IN_ALL ? change : 0;
        common.shift += shared;
        common.rise -= larger(change, shared);
        common.fall += smaller(change, shared);
        room = smaller(room, smaller(common.rise, common.fall));
        publish(state.common(reaction.changed(k)), common);
    }
    may_have_escaped = room < 0;
    return firing;
}

// Takes up to BURST steps of the run in a slot. Returns how many, or -1 if the run fails.
INLINE int run_burst(Slot slot, bool is_new) {
    const Job& job = slot.job;
    State state = {job,
                   job.workspace + slot.index * WORKSPACE,
                   {slot.dial(WINDOW_START), slot.dial(WINDOW_WIDTH)},
                   slot.entry(NARROWED)};
    Lookahead draws;
    draws.after = {{slot.stream(0), slot.stream(1), slot.stream(2), slot.stream(3)}};
    draws.draw();
    Clock<real> now = {slot.dial(NOW_HIGH), slot.dial(NOW_LOW)};
    const Clock<real> next_output = {slot.dial(OUTPUT_HIGH), slot.dial(OUTPUT_LOW)};
    if (is_new) state.begin();
    // After a long streak of rejections the state may have stopped for good, and only tight bounds can tell.
    int streak = slot.entry(STREAK);
    if (is_new || streak == LONGEST_STREAK) {
        state.renew_all(is_new ? RECENTRE : COLLAPSE);
        streak = 0;
    }

    Arrival<real> arrival;
    real total = 0, product = 1, least = 1;  // `product` holds the waiting times that the clock has yet to add
    i64 accepted = 0;
    int steps = 0;
    for (;; ++steps) {
        const real r1 = draws.waiting_uniform[draws.position];
        const bool pauses = steps == BURST || streak == LONGEST_STREAK;
        if (DEFERS_CLOCK && product * r1 > least && !pauses) {
            product *= r1;
        } else {
            if (product < 1) now = now.after(negative_log<real, word>(product) / total);
            if (pauses) {
                arrival.time = now;  // which is past no output that has yet to be recorded
                break;
            }
            if constexpr (EVENTS > 0) {
                bool executed = false;
                EACH_CHUNK executed |= settle_events(
                    state.x(chunk), state.c(chunk), splat(now.high),
                    [&draws] { return splat(draws.first.tie_breaker()); }, real(job.count_limit), all_lanes(),
                    state.failure);
                for (int k = 0; executed && k < ASSIGNMENTS; ++k) state.renew_interval(assigned_row(k));
            }
            total = state.tree().total();
            arrival = arrival_time(now, state.window, negative_log<real, word>(r1), total);
            if (!(total < infinity()) && !(TIMED_LAWS && state.window.can_shrink(now.high)))
                fail_where(all_lanes(), BAD_PROPENSITY, state.failure);
            if constexpr (TIMED_TRIGGERS) {
                const Real horizon = splat(smaller(arrival.time.high, slot.output_time(job.outputs - 1).high));
                EACH_CHUNK arrival.stop_at(
                    smallest(first_flip(state.x(chunk), state.c(chunk), splat(now.high), horizon, state.failure)));
            }
            if (TIMED_LAWS && state.narrowed > 0) {  // or else every law's lower bound shows that it is safe
                const Real horizon = splat(smaller(arrival.time.high, slot.output_time(job.outputs - 1).high));
                real when = infinity();
                EACH_CHUNK when =
                    smaller(when, smallest(first_invalid(state.x(chunk), state.c(chunk), splat(now.high), horizon)));
                if (when < infinity()) {
                    now.high = when;
                    fail_where(all_lanes(), BAD_PROPENSITY, state.failure);
                }
            }
            if (arrival.time.is_past(next_output) || any(state.failure != 0)) break;
            now = arrival.time;
            product = 1;
            draws.is_selected = false;
            least = least_product(total * ((next_output.high - now.high) + (next_output.low - now.low)));
        }

        bool wasted = false;
        if (arrival.is_candidate) {
            if (!draws.is_selected) draws.select(state.tree(), total);
            const int candidate = draws.candidate[draws.position];
            const Reaction reaction(job, candidate);
            bool may_have_escaped = false;
            const Firing firing =
                fire(state, candidate, draws.residual[draws.position].value(), now.high, accepted, may_have_escaped);
            streak = firing == REJECTED ? streak + 1 : 0;
            wasted = firing == REJECTED && is_timed(reaction.law());
            const bool has_narrowed = LAWS > 0 && state.narrowed > 0 && firing != REJECTED;
            if (may_have_escaped || has_narrowed) {
                NO_UNROLL for (int k = 0; reaction.has_change(k); ++k) {
                    const Common& common = state.common(reaction.changed(k));
                    if ((smaller(common.rise, common.fall) < 0 || has_narrowed) &&
                        state.renew_interval(reaction.changed(k)))
                        least = 1;
                }
            }
        }
        if (TIMED_LAWS && state.window.renew(now.high, wasted || total == infinity())) state.renew_dependents(ROWS - 1);
        if (++draws.position == Lookahead::SIZE) draws.draw();
    }

    const i64 failure = i64(largest(state.failure));
    const auto count = [&state](int row, int variant) {
        return state.memory[i64(row) * PADDED + variant] + state.common(row).shift;
    };
    const auto present = [&state](int row) { return row >= COUNTS || state.common(row).top != 0; };
    const i64 output = failure == NONE ? slot.record(arrival.time, count, present) : slot.entry(OUTPUT);
    for (int row = 0; failure != NONE && row < ROWS; ++row) state.measure(row, KEEP);  // so the host reads whole counts
    converge();
    if (is_leader()) {
        const Stream<real, word> stream = draws.stream();
        for (int field = 0; field < 4; ++field) slot.stream(field) = stream.state[field];
        slot.dial(NOW_HIGH) = now.high;
        slot.dial(NOW_LOW) = now.low;
        slot.dial(WINDOW_START) = state.window.start;
        slot.dial(WINDOW_WIDTH) = state.window.width;
        slot.entry(NARROWED) = state.narrowed;
        slot.entry(STREAK) = streak;
        slot.entry(FAILURE) = failure;
        slot.tally(STEPS) += steps;
        slot.tally(ACCEPTED) += accepted;
        slot.tally(RENEWALS) += state.renewals;
        slot.await_output(output);
    }
    converge();
    return failure == NONE ? steps : -1;
}

// Takes about `steps` steps in a slot. Returns whether there is more to do.
INLINE bool advance(Slot slot, i64 steps) {
    while (steps > 0) {
        const bool is_new = slot.entry(RUN) < 0;
        converge();
        if (is_new) {
            const i64 run = claim(slot.job.claimed);
            if (run >= slot.job.runs) return false;
            if (is_leader()) slot.begin(run);
            converge();
            steps -= REACTIONS;
        }
        const int taken = run_burst(slot, is_new);
        if (taken < 0) return false;
        steps -= taken + 1;
    }
    return true;
}
