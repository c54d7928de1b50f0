// The layout for many variants and for large networks: Algorithm 3 with lazy bounds.
// In CUDA, every thread of a team carries the run's clock and stream.

constexpr int SLOTS_PER_TEAM = 1;

// Calls `move(common, change)` for the rows that a reaction changes, and returns a bit for each that may then have
// left an interval. In CUDA each thread takes another row, so that they make one trip to memory together.
template <class Move>
INLINE unsigned move_rows(const State& state, Reaction reaction, Move move) {
    unsigned cramped = 0;
    converge();
    for (int first = 0; reaction.has_change(first); first += THREADS_PER_TEAM) {
        bool is_cramped = false;
        if (const int k = first + own_lane(); k < CHANGES) {
            Common& common = state.common(reaction.changed(k));
            move(common, reaction.change(k));
            is_cramped = common.is_cramped();
        }
        const unsigned bits = thread_bits(is_cramped);
        cramped |= first < 31 ? bits << first : unsigned(bits != 0) << 31;
    }
    converge();
    return cramped;
}

// In the variants whose propensity, in the upper scratch row, is above the residual.
INLINE unsigned fire_in_some(const State& state, Reaction reaction, real residual) {
    const Tables tables = state.tables;
    for (int k = 0; k < CHANGES && reaction.change(k) != 0; ++k) {
        real* own = tables.at(reaction.changed(k), OWN);
        const Real change = splat(reaction.change(k));
        EACH_CHUNK lanes_at(own + chunk) += residual < tables.scratch(UPPER, chunk) ? change : Real{};
    }
    return move_rows(state, reaction, [](Common& common, real change) {
        common.least -= smaller(change, real(0));
        common.most -= larger(change, real(0));
    });
}

// The rejection test, and the state change where it passes. All variants share the residual.
// Returns whether any variant fired. For `cramped`, see `move_rows`.
INLINE bool fire(State& state, Reaction reaction, real floor, real residual, real now, i64& accepted,
                 unsigned& cramped) {
    if (!(residual < floor)) {  // the squeeze test
        const Extremes found = reaction.values(state.tables, now);
        if (FORMS > 0 && any(found.lowest < 0)) state.fail(BAD_PROPENSITY);
        if (!any(residual < found.highest)) return false;
        if (any(found.lowest <= residual)) {
            accepted += lane_bits(residual < state.tables.scratch(UPPER, 0)) & 1;
            cramped = fire_in_some(state, reaction, residual);
            return true;
        }
    }
    ++accepted;
    cramped = move_rows(state, reaction, [](Common& common, real change) { common.shift += change; });
    return true;
}

// What has happened in a trial that calls for new intervals.
struct Upkeep {
    enum Reason { START, STREAK, EVENT, CHANGES_MADE, NOTHING } reason;
    int fired;
    unsigned cramped;  // see `move_rows`
    bool window_moved;
    int too_wide = -1;  // a row

    // The rows whose intervals may no longer serve. The constant row stands for none.
    INLINE int changes() const { return reason == EVENT ? ASSIGNMENTS : reason == CHANGES_MADE ? CHANGES : 0; }
    INLINE int suspects() const { return changes() + (too_wide >= 0); }
    INLINE int suspect(const Job& job, int k) const {
        if (k == changes()) return too_wide;
        if (reason == EVENT) return assigned_row(k);
        return cramped >> smaller(k, 31) & 1 ? Reaction(job, fired).changed(k) : CONSTANT_ROW;
    }
};

// Renews what must be. Returns whether any bound has changed. There is one copy of this, as it is most of the code.
IN_ANY_UNIT bool keep_up(State& state, Upkeep upkeep);
#if !defined(UNIT) || UNIT == 1
IN_ANY_UNIT bool keep_up(State& state, Upkeep upkeep) {
    constexpr int ALL_REACTIONS = ROWS, LAWS_OF_TIME = CONSTANT_ROW;  // lists of dependents, after those of the rows
    const bool is_reset = upkeep.reason <= Upkeep::STREAK;
    if (is_reset) NO_UNROLL for (int row = 0; row < ROWS; ++row) state.reset_row(row, upkeep.reason == Upkeep::START);
    bool is_stale = false;
    NO_UNROLL for (int k = is_reset || upkeep.window_moved ? -1 : 0; k < upkeep.suspects(); ++k) {
        const int row = k >= 0 ? upkeep.suspect(state.job, k) : is_reset ? ALL_REACTIONS : LAWS_OF_TIME;
        if (k >= 0 && (row == CONSTANT_ROW || !state.renew_interval(row, k == upkeep.changes()))) continue;
        state.mark_dependents(row);
        is_stale = true;
    }
    state.renew_marked();
    return is_stale;
}
#endif

OUTLINE void track_all(const Tables& tables, real now) {
    if constexpr (TRACKERS > 0) EACH_CHUNK track(tables.x(chunk), tables.c(chunk), splat(now));
}

// Executes the events that are due, and finds how long the triggers will then be quiet, if that is worth a try.
OUTLINE bool attend_to_events(State& state, real now, real end, real tie_breaker, bool looks_ahead) {
    const Tables& tables = state.tables;
    bool executed = false;
    Real failures = {};
    EACH_CHUNK executed |= settle_events(
        tables.x(chunk), tables.c(chunk), splat(now), [tie_breaker] { return splat(tie_breaker); },
        real(state.job.count_limit), all_lanes(), failures);
    state.fail_as(failures);
    state.quiet_until = -1;
    if (TRACKERS > 0 && executed) track_all(tables, now);
    if (executed) return keep_up(state, {Upkeep::EVENT}), true;
    NO_UNROLL for (int probe = 0; looks_ahead && probe < (TIMED_TRIGGERS ? 8 : 1);
                   ++probe, end = now + (end - now) / 4) {
        Mask is_quiet = all_lanes();
        EACH_CHUNK {
            const Real holds = triggers_quiet(tables.rows(LOWER, chunk), tables.rows(UPPER, chunk), tables.x(chunk),
                                              tables.c(chunk), splat(now), splat(end));
            is_quiet = is_quiet & (holds != 0);
        }
        if (any(!is_quiet)) continue;
        state.quiet_until = end;
        break;
    }
    return false;
}

OUTLINE real first_flip_of_all(State& state, real now, real horizon) {
    const Tables& tables = state.tables;
    Real flip = splat(infinity()), failures = {};
    EACH_CHUNK flip = smaller(flip, first_flip(tables.x(chunk), tables.c(chunk), splat(now), splat(horizon), failures));
    state.fail_as(failures);
    return smallest(flip);
}

OUTLINE real first_invalid_of_all(const Tables& tables, real now, real horizon) {
    Real found = splat(infinity());
    EACH_CHUNK found = smaller(found, first_invalid(tables.x(chunk), tables.c(chunk), splat(now), splat(horizon)));
    return smallest(found);
}

// Takes up to STRETCH trials of the run in a slot. Returns how many, or -1 if the run fails.
INLINE int run_burst(Slot slot, bool is_new) {
    const Job& job = slot.job;
    State state(slot);
    const SumTree tree = state.tree();
    Lookahead draws;
    draws.after = {{slot.stream(0), slot.stream(1), slot.stream(2), slot.stream(3)}};
    draws.position = Lookahead::SIZE;
    Clock<real> now = {slot.dial(NOW_HIGH), slot.dial(NOW_LOW)};
    const Clock<real> next_output = {slot.dial(OUTPUT_HIGH), slot.dial(OUTPUT_LOW)};
    const real end = slot.output_time(job.outputs - 1).high;
    if (is_new) keep_up(state, {Upkeep::START});
    if (TRACKERS > 0 && is_new) track_all(state.tables, 0);

    Arrival<real> arrival;
    real total, mean_wait;
    const auto take_total = [&] {
        total = tree.total(), mean_wait = waiting_time(real(1), total), draws.is_selected = false;
    };
    take_total();
    i64 accepted = 0;
    int trials = 0, streak = slot.entry(STREAK), last_renewal = -2 * Lookahead::SIZE, next_look = 0;
    for (;; ++trials, ++draws.position) {
        if (draws.position == Lookahead::SIZE) {
            draws.draw();
            // Where bounds change every few trials, most of the selections would be wasted.
            draws.is_selected = Lookahead::SIZE > 1 && trials - last_renewal > Lookahead::SIZE / 2;
            if (draws.is_selected) draws.select<Lookahead::SIZE>(tree, total, 0);
        }
        if (trials == STRETCH) {
            arrival.time = now;  // which is past no output that has yet to be recorded
            break;
        }
        if (EVENTS > 0 && !(now.high < state.quiet_until)) {
            const bool looks_ahead = trials >= next_look;
            if (attend_to_events(state, now.high, end, draws.stream().tie_breaker(), looks_ahead)) take_total();
            if (looks_ahead && state.quiet_until < 0) next_look = trials + 8;
        }
        arrival = arrival_time(now, state.window, draws.exponential[draws.at()] * mean_wait, total);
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
        if (arrival.time.is_past(next_output) || state.failure != NONE) break;
        now = arrival.time;

        Upkeep upkeep = {Upkeep::NOTHING};
        bool wasted = false;
        if (!(TIMED_LAWS || TIMED_TRIGGERS) || arrival.is_candidate) {
            if (!draws.is_selected) draws.select<1>(tree, total, draws.at());
            const int candidate = draws.candidate[draws.at()];
            const Reaction reaction(job, candidate);
            const real residual = draws.residual[draws.at()].value();
            if (fire(state, reaction, state.floor(candidate), residual, now.high, accepted, upkeep.cramped)) {
                streak = 0;
                if (reaction.is_tracked()) track_all(state.tables, now.high);
                if (upkeep.cramped) upkeep.reason = Upkeep::CHANGES_MADE, upkeep.fired = candidate;
            } else {
                wasted = TIMED_LAWS && reaction.has_law() && reaction.law().is_timed();
                if (job.is_self_sizing) upkeep.too_wide = state.blame(reaction);
                // The state may have stopped for good, and only tight bounds can tell.
                if (++streak == LONGEST_STREAK) upkeep = {Upkeep::STREAK}, streak = 0;
            }
        }
        if constexpr (TIMED_LAWS)
            upkeep.window_moved = state.window.renew(now.high, wasted, total == infinity(), real(job.window_patience));
        if ((upkeep.reason != Upkeep::NOTHING || upkeep.window_moved || upkeep.too_wide >= 0) &&
            keep_up(state, upkeep)) {
            take_total();
            last_renewal = trials;
        }
    }

    const Failure failure = state.failure;
    const auto count = [&state](int row, int variant) {
        return state.tables.at(row, OWN)[variant] + state.common(row).shift;
    };
    const auto present = [&state](int row) { return !is_count(row) || state.common(row).top != 0; };
    const i64 output = failure == NONE ? slot.record(arrival.time, job.variants, count, present) : slot.entry(OUTPUT);
    NO_UNROLL for (int row = 0; failure != NONE && row < ROWS; ++row)
        state.unshift(row);  // so the host reads whole counts
    converge();
    if (is_leader()) {
        const Stream<real, word> stream = draws.stream();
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
        const int taken = run_burst(slot, is_new);
        if (taken < 0) return false;
        trials -= taken + 1;
    }
    return true;
}
