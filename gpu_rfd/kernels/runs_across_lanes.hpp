// The layout for small networks, whose state stays in registers.
//
// The bound of a reaction is the largest of its exact propensities, renewed at every trial (section 3.2 of
// the paper). Lazy bounds would not pay, because some lane would renew them at almost every trial.
//
// On the CPU each lane holds one run with all its variants. A GPU thread has registers for only a few, so there
// the threads of a team share out the variants of one run, and each carries the run's clock and stream.

constexpr int SLOTS_PER_TEAM = LANES / THREADS_PER_TEAM, OWN_VARIANTS = PADDED / THREADS_PER_TEAM;

#if UNROLLS_VARIANTS
#define EACH_VARIANT UNROLL for (int variant = 0; variant < OWN_VARIANTS; ++variant)
#else
#define EACH_VARIANT NO_UNROLL for (int variant = 0; variant < OWN_VARIANTS; ++variant)
#endif

// Where a thread's own variant stands among those of the run.
INLINE int column_of(int variant) { return variant * THREADS_PER_TEAM + own_lane(); }

// Each of these is over the threads that share a run.
INLINE Real highest_in_run(Real bound) { return THREADS_PER_TEAM > 1 ? splat(largest_bound(bound)) : bound; }
INLINE Real earliest_in_run(Real time) { return THREADS_PER_TEAM > 1 ? splat(smallest(time)) : time; }
INLINE Mask anywhere_in_run(Mask mask) { return THREADS_PER_TEAM > 1 ? splat(any(mask)) != 0 : mask; }

// The team's runs, which lie side by side in memory from `first` on.
INLINE Real& runs_at(const real& first) { return *(Real*)&first; }
INLINE Word& runs_at(const word& first) { return *(Word*)&first; }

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

// Without mask registers, Clang makes a masked store of the plain way to say this, and AMD's are very slow.
INLINE Real added_where(Mask mask, Real sum, Real term) {
#if defined(__CUDACC__) || defined(__AVX512F__)
    return mask ? sum + term : sum;
#else
    return sum + (mask ? term : Real{});
#endif
}

// Above each propensity. One that does not depend on time is its own ceiling, and is not evaluated again.
using Ceilings = Real[OWN_VARIANTS][REACTIONS + 1];

// Multiplying out mass action costs less than fetching it, unless all ceilings fit in registers.
INLINE constexpr bool is_kept(int j) { return has_law(j) ? !is_timed(j) : OWN_VARIANTS * REACTIONS <= 12; }

struct Runs {
    Stream<Real, Word> stream;
    Clock<Real> now;
    Window<Real> window;
    Real x[OWN_VARIANTS][ROWS];

    // `copy(own, stored)` either loads or stores.
    template <class Copy>
    INLINE void exchange(Slot first, Copy copy) {
        UNROLL for (int field = 0; field < 4; ++field) copy(stream.state[field], runs_at(first.stream(field)));
        copy(now.high, runs_at(first.dial(NOW_HIGH)));
        if constexpr (!DOUBLE_PRECISION) copy(now.low, runs_at(first.dial(NOW_LOW)));
        if constexpr (TIMED_LAWS) {
            copy(window.start, runs_at(first.dial(WINDOW_START)));
            copy(window.width, runs_at(first.dial(WINDOW_WIDTH)));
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

    // Returns where no law of time can turn negative during the window.
    INLINE Mask propensity_bounds(const real* coefficients, Real* bound, Ceilings& ceilings) const {
        Mask is_safe = all_lanes();
        EACH_VARIANT {
            Real* ceiling = ceilings[variant];
            all_ceilings(ceiling, x[variant], VariantCoefficients{coefficients, variant}, window.start, window.end());
            if constexpr (TIMED_LAWS) is_safe = is_safe & (ceiling[REACTIONS] != 0);
            UNROLL for (int j = 0; j < REACTIONS; ++j) {
                bound[j] = UNROLLS_VARIANTS && variant == 0 ? ceiling[j] : larger(bound[j], ceiling[j]);
            }
        }
        UNROLL for (int j = 0; j < REACTIONS; ++j) bound[j] = highest_in_run(bound[j]);
        return is_safe;
    }

    // The rejection test, and the state change where it passes. All variants share the residual.
    INLINE void fire(const real* coefficients, const Ceilings& ceilings, const Selection& selection, Real residual,
                     Mask is_candidate, Real& accepted, Mask& wasted, Mask& invalid) {
        Real change[COUNTS + 1];
        state_change(selection, change);
        EACH_VARIANT {
            Real exact[REACTIONS];
            all_propensities(exact, x[variant], VariantCoefficients{coefficients, variant}, now.high);
            const Real propensity =
                selection.of_candidate([&](int j) { return is_kept(j) ? ceilings[variant][j] : exact[j]; });
            Mask fires = residual < propensity;
            if constexpr (TIMED_LAWS || TIMED_TRIGGERS) {
                fires = fires & is_candidate;
                invalid = invalid | (is_candidate & !(propensity >= 0));
                wasted = wasted & !fires;
            }
            UNROLL for (int row = 0; row < COUNTS; ++row) {
                x[variant][row] = added_where(fires, x[variant][row], change[row]);
            }
            if (variant == 0) accepted = added_where(fires, accepted, splat(1));  // only the leader's is nominal
        }
        if constexpr (TIMED_LAWS) wasted = !anywhere_in_run(!wasted);
    }
};

struct Burst {
    int trials;
    Real accepted, failure;
    Mask needs_attention;
    Clock<Real> arrival;  // of the trial that was put off
};

// Takes trials until some lane has an output to record or fails. That trial is put off, to be proposed again.
INLINE Burst run_burst(Slot first, Mask running) {
    const Job& job = first.job;
    const real* __restrict__ coefficients = SLOT_COEFFICIENTS ? slot_coefficients(first) : job.coefficients;
    const Clock<Real> next_output = {runs_at(first.dial(OUTPUT_HIGH)), runs_at(first.dial(OUTPUT_LOW))};
    Runs runs = {};
    runs.exchange(first, [](auto& own, auto& stored) { own = stored; });
    Burst burst = {};
    Mask invalid = {};
    Real total;
    for (;; ++burst.trials) {
        runs.track_all(coefficients);
        if constexpr (EVENTS > 0) {
            EACH_VARIANT settle_events(
                runs.x[variant], VariantCoefficients{coefficients, variant}, runs.now.high,
                [&runs] { return runs.stream.tie_breaker(); }, real(job.count_limit), running, burst.failure);
            runs.track_all(coefficients);
        }
        Real bound[REACTIONS] = {};
        Ceilings ceilings;
        const Mask is_safe = runs.propensity_bounds(coefficients, bound, ceilings);
        total = drawn_total<Real, Word>(Selection::sum<DEPTH, 0>(bound));

        Arrival<Real> arrival =
            arrival_time(runs.now, runs.window, waiting_time(runs.stream.exponential(), total), total);
        if constexpr (TIMED_LAWS) invalid = invalid | ((total == infinity()) & !runs.window.can_shrink(runs.now.high));
        if constexpr (TIMED_TRIGGERS) {
            const Real horizon = smaller(arrival.time.high, splat(first.output_time(job.outputs - 1).high));
            EACH_VARIANT arrival.stop_at(
                earliest_in_run(first_flip(runs.x[variant], VariantCoefficients{coefficients, variant}, runs.now.high,
                                           running ? horizon : runs.now.high, burst.failure)));
        }
        if (TIMED_LAWS && any(running & !is_safe)) {
            const Real horizon = smaller(arrival.time.high, splat(first.output_time(job.outputs - 1).high));
            Real when = splat(infinity());
            EACH_VARIANT when = smaller(when, first_invalid(runs.x[variant], VariantCoefficients{coefficients, variant},
                                                            runs.now.high, running ? horizon : runs.now.high));
            when = earliest_in_run(when);
            invalid = invalid | (when < infinity());
            runs.now.high = when < infinity() ? when : runs.now.high;
        }
        burst.arrival = arrival.time;
        Mask attention = arrival.time.is_past(next_output) | invalid;
        if constexpr (EVENTS > 0) attention = attention | (burst.failure != 0);
        if (any(attention & running) || burst.trials == STRETCH) break;
        runs.now = arrival.time;

        Selection selection;
        const Real residual = selection.select(bound, runs.stream.selecting_uniform().times(total));
        Mask wasted = arrival.is_candidate & (selection.of_candidate([](int j) { return splat(is_timed(j)); }) != 0);
        runs.fire(coefficients, ceilings, selection, residual, arrival.is_candidate, burst.accepted, wasted, invalid);
        if constexpr (TIMED_LAWS) runs.window.renew(runs.now.high, wasted, Mask(total == infinity()), 1);
    }
    // An infinite total stalls the clock, and a count cannot cross the limit's margin in one burst.
    // So these checks can wait until here.
    Real most = {};
    EACH_VARIANT { UNROLL for (int row = 0; row < COUNTS; ++row) most = larger(most, runs.x[variant][row]); }
    fail_where(most >= real(job.count_limit), BAD_OVERFLOW, burst.failure);
    fail_where(TIMED_LAWS ? invalid : Mask(invalid | !(total < infinity())), BAD_PROPENSITY, burst.failure);
    burst.failure = highest_in_run(burst.failure);
    burst.needs_attention = burst.arrival.is_past(next_output) | (burst.failure != 0);
    runs.exchange(first, [](auto& own, auto& stored) { stored = own; });
    converge();
    return burst;
}

// Gives each idle slot a new run, while there are any. Returns which lanes are running.
INLINE Mask refill(Slot first) {
    const Job& job = first.job;
    alignas(Real) real running[SLOTS_PER_TEAM];
    for (int index = 0; index < SLOTS_PER_TEAM; ++index) {
        const Slot slot = {job, first.index + index};
        const bool is_idle = slot.entry(RUN) < 0;
        running[index] = !is_idle || slot.begin_next();
        for (int column = own_lane(); is_idle && running[index] && column < PADDED; column += THREADS_PER_TEAM) {
            const real *initial = slot.initial() + column, *coefficients = slot.coefficients() + column;
            for (int row = 0; row < CONSTANT_ROW; ++row) stored(job, slot.index, row, column) = initial[row * PADDED];
            for (int c = 0; c < SLOT_COEFFICIENTS; ++c)
                slot_coefficients(first)[(c * PADDED + column) * SLOTS_PER_TEAM + index] = coefficients[c * PADDED];
        }
    }
    return runs_at(*running) != 0;
}

// Takes about `budget` trials in the slots from `first` on. Returns whether there is more to do.
INLINE bool advance(Slot first, i64 budget) {
    Real trials = {}, accepted = {};  // not yet added to the tallies
    for (Mask running = refill(first); any(running);) {
        const Burst burst = run_burst(first, running);
        budget -= burst.trials + 1;
        trials += real(burst.trials);
        accepted += burst.accepted;
        const Mask due = budget <= 0 || burst.trials == STRETCH ? running : Mask(running & burst.needs_attention);
        bool has_idle_slot = false;
        for (u64 slots = lane_bits(due) % (u64(1) << SLOTS_PER_TEAM); slots != 0; slots &= slots - 1) {
            const int index = SLOTS_PER_TEAM > 1 ? lowest_bit(slots) : 0;
            const Slot slot = {first.job, first.index + index};
            const i64 taken = lane(trials, index), fired = lane(accepted, index), failure = lane(burst.failure, index);
            if (is_leader()) slot.tally(TRIALS) += taken, slot.tally(ACCEPTED) += fired, slot.entry(FAILURE) = failure;
            if (failure != NONE) return false;
            const Clock<real> arrival = {lane(burst.arrival.high, index), lane(burst.arrival.low, index)};
            const auto count = [slot](int row, int column) { return stored(slot.job, slot.index, row, column); };
            const i64 output = slot.record(arrival, VARIANTS, count, [](int) { return true; });
            converge();
            if (is_leader()) slot.await_output(output);
            converge();
            has_idle_slot |= output == first.job.outputs;
        }
        if (budget <= 0) return true;
        trials = due ? Real{} : trials;
        accepted = due ? Real{} : accepted;
        if (has_idle_slot) running = refill(first);
    }
    return false;
}
