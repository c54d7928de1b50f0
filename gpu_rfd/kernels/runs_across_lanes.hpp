// The layout for small networks: each lane holds one run, with its state in registers.
//
// The bound of a reaction is the largest of its exact propensities, renewed at every step (section 3.2 of
// the paper). Lazy bounds would not pay, because some lane would renew them at almost every step.

constexpr int SLOTS_PER_TEAM = LANES;

#if UNROLLS_VARIANTS
#define EACH_VARIANT UNROLL for (int variant = 0; variant < VARIANTS; ++variant)
#else
#define EACH_VARIANT NO_UNROLL for (int variant = 0; variant < VARIANTS; ++variant)
#endif

struct VariantCoefficients {
    const real* first;
    INLINE Real operator[](int index) const { return splat(first[index * VARIANTS]); }
};

// Selection descends a binary sum tree that exists only in the unrolled code.
// A node at `Level` spans the 2^Level reactions from `First` on.
struct Selection {
    Mask right[DEPTH];

    template <int Level, int First>
    static INLINE Real sum(const Real* bound) {
        if constexpr (Level == 0) return bound[First];
        else if constexpr (First + (1 << Level) / 2 >= REACTIONS) return sum<Level - 1, First>(bound);
        else return covering_sum(sum<Level - 1, First>(bound), sum<Level - 1, First + (1 << Level) / 2>(bound));
    }

    // `read.at<First>()` of the node at level `Stop` that each lane's turns lead to.
    template <int Stop, int Level = DEPTH, int First = 0, class Read>
    INLINE auto follow(Read read) const {
        if constexpr (Level == Stop) return read.template at<First>();
        else if constexpr (First + (1 << Level) / 2 >= REACTIONS) return follow<Stop, Level - 1, First>(read);
        else {
            const auto left = follow<Stop, Level - 1, First>(read);
            const auto other = follow<Stop, Level - 1, First + (1 << Level) / 2>(read);
            return right[Level - 1] ? other : left;
        }
    }

    template <int Level>
    struct LeftSum {
        const Real* bound;
        template <int First>
        INLINE Real at() const {
            if constexpr (First + (1 << Level) / 2 >= REACTIONS) return splat(infinity());
            else return sum<Level - 1, First>(bound);
        }
    };

    template <class F>
    struct Leaf {
        F value;
        template <int First>
        INLINE auto at() const {
            return value(First);
        }
    };

    // Finds the candidate, and returns how far into its share the target lies.
    template <int Level = DEPTH>
    INLINE Real select(const Real* bound, Target<Real> target) {
        if constexpr (Level == 0) return target.value();
        else {
            const Real left = follow<Level>(LeftSum<Level>{bound});
            const Mask turns = right[Level - 1] = target.reaches(left);
            const Target<Real> rest = target.minus(left);
            return select<Level - 1>(bound, {turns ? rest.high : target.high, turns ? rest.low : target.low});
        }
    }

    template <class F>
    INLINE auto of_candidate(F value) const {
        return follow<0>(Leaf<F>{value});
    }
};

// The candidate's state change vector. Its entries are packed as bit fields, so one selection finds many.
INLINE void state_change(const Selection& selection, Real* change) {
    constexpr int FIELDS = FRACTION_BITS / CHANGE_BITS;
    constexpr word TABLE[] = {PACKED_CHANGES};                    // [word][reaction]
    if constexpr ((REACTIONS - 1) * (COUNTS - 1) < 2 * COUNTS) {  // so few that unpacking would cost more
        UNROLL for (int row = 0; row < COUNTS; ++row) change[row] = selection.of_candidate([&](int j) {
            const word entry = TABLE[row / FIELDS * REACTIONS + j] >> row % FIELDS * CHANGE_BITS;
            return splat(real(entry % (word(1) << CHANGE_BITS)) + LEAST_CHANGE);
        });
        return;
    }
    Word packed[COUNTS / FIELDS + 1];
    UNROLL for (int index = 0; index * FIELDS < COUNTS; ++index) {
        packed[index] = selection.of_candidate([&](int j) { return Word{} + TABLE[index * REACTIONS + j]; });
    }
    UNROLL for (int row = 0; row < COUNTS; ++row) {
        // Under the exponent that makes a field's lowest bit worth 1, the field reads as a number.
        const int shift = row % FIELDS * CHANGE_BITS;
        const word field = ((word(1) << CHANGE_BITS) - 1) << shift;
        const word exponent = (EXPONENT_BIAS + FRACTION_BITS - shift) << FRACTION_BITS;
        change[row] = reinterpreted<Real>((packed[row / FIELDS] & field) | exponent) -
                      (reinterpreted<real>(exponent) - LEAST_CHANGE);
    }
}

INLINE real& stored(const Job& job, i64 slot, int row, int variant) {
    return job.workspace[(row * VARIANTS + variant) * job.slots + slot];
}

// Above each propensity. One that does not depend on time is its own ceiling, and is not evaluated again.
using Ceilings = Real[VARIANTS][REACTIONS + 1];

// Multiplying out mass action costs less than fetching it, unless all ceilings fit in registers.
INLINE constexpr bool is_kept(int j) { return has_law(j) ? !is_timed(j) : VARIANTS * REACTIONS <= 12; }

struct Runs {
    Stream<Real, Word> stream;
    Clock<Real> now;
    Window<Real> window;
    Real x[VARIANTS][ROWS];

    // `copy(own, stored)` either loads or stores.
    template <class Copy>
    INLINE void exchange(Slot first, Copy copy) {
        UNROLL for (int field = 0; field < 4; ++field) copy(stream.state[field], lanes_at(&first.stream(field)));
        copy(now.high, lanes_at(&first.dial(NOW_HIGH)));
        if constexpr (!DOUBLE_PRECISION) copy(now.low, lanes_at(&first.dial(NOW_LOW)));
        if constexpr (TIMED_LAWS) {
            copy(window.start, lanes_at(&first.dial(WINDOW_START)));
            copy(window.width, lanes_at(&first.dial(WINDOW_WIDTH)));
        }
        EACH_VARIANT {
            UNROLL for (int row = 0; row < ROWS - 1; ++row)
                copy(x[variant][row], lanes_at(&stored(first.job, first.index, row, variant)));
        }
    }

    // Returns where no law of time can turn negative during the window.
    INLINE Mask propensity_bounds(const real* coefficients, Real* bound, Ceilings& ceilings) const {
        Mask is_safe = all_lanes();
        EACH_VARIANT {
            Real* ceiling = ceilings[variant];
            all_ceilings(ceiling, x[variant], VariantCoefficients{coefficients + variant}, window.start, window.end());
            if constexpr (TIMED_LAWS) is_safe = is_safe & (ceiling[REACTIONS] != 0);
            UNROLL for (int j = 0; j < REACTIONS; ++j) {
                bound[j] = UNROLLS_VARIANTS && variant == 0 ? ceiling[j] : larger(bound[j], ceiling[j]);
            }
        }
        return is_safe;
    }

    // The rejection test, and the state change where it passes. All variants share the residual.
    INLINE void fire(const real* coefficients, const Ceilings& ceilings, const Selection& selection, Real residual,
                     Mask is_candidate, Real& accepted, Mask& wasted, Mask& invalid) {
        Real change[COUNTS + 1];
        state_change(selection, change);
        EACH_VARIANT {
            Real exact[REACTIONS];
            all_propensities(exact, x[variant], VariantCoefficients{coefficients + variant}, now.high);
            const Real propensity =
                selection.of_candidate([&](int j) { return is_kept(j) ? ceilings[variant][j] : exact[j]; });
            Mask fires = residual < propensity;
            if constexpr (TIMED_LAWS || TIMED_TRIGGERS) {
                fires = fires & is_candidate;
                invalid = invalid | (is_candidate & !(propensity >= 0));
                wasted = wasted & !fires;
            }
            UNROLL for (int row = 0; row < COUNTS; ++row) {
                x[variant][row] = fires ? x[variant][row] + change[row] : x[variant][row];
            }
            if (variant == 0) accepted = fires ? accepted + 1 : accepted;
        }
    }
};

struct Burst {
    int steps;
    Real accepted, failure;
    Mask needs_attention;
    Clock<Real> arrival;  // of the step that was put off
};

// Steps until some lane has an output to record or fails. That step is put off, to be proposed again.
INLINE Burst run_burst(Slot first, Mask running) {
    const Job& job = first.job;
    const real* __restrict__ coefficients = job.coefficients;
    const Clock<Real> next_output = {lanes_at(&first.dial(OUTPUT_HIGH)), lanes_at(&first.dial(OUTPUT_LOW))};
    Runs runs = {};
    runs.exchange(first, [](auto& own, auto& stored) { own = stored; });
    Burst burst = {};
    Mask invalid = {};
    Real total;
    for (;; ++burst.steps) {
        if constexpr (EVENTS > 0) {
            EACH_VARIANT settle_events(
                runs.x[variant], VariantCoefficients{coefficients + variant}, runs.now.high,
                [&runs] { return runs.stream.tie_breaker(); }, real(job.count_limit), running, burst.failure);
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
            EACH_VARIANT arrival.stop_at(first_flip(runs.x[variant], VariantCoefficients{coefficients + variant},
                                                    runs.now.high, running ? horizon : runs.now.high, burst.failure));
        }
        if (TIMED_LAWS && any(running & !is_safe)) {
            const Real horizon = smaller(arrival.time.high, splat(first.output_time(job.outputs - 1).high));
            Real when = splat(infinity());
            EACH_VARIANT when =
                smaller(when, first_invalid(runs.x[variant], VariantCoefficients{coefficients + variant}, runs.now.high,
                                            running ? horizon : runs.now.high));
            invalid = invalid | (when < infinity());
            runs.now.high = when < infinity() ? when : runs.now.high;
        }
        burst.arrival = arrival.time;
        Mask attention = arrival.time.is_past(next_output) | invalid;
        if constexpr (EVENTS > 0) attention = attention | (burst.failure != 0);
        if (any(attention & running) || burst.steps == BURST) break;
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
    burst.needs_attention = burst.arrival.is_past(next_output) | (burst.failure != 0);
    runs.exchange(first, [](auto& own, auto& stored) { stored = own; });
    return burst;
}

// Gives each idle lane a new run, while there are any. Returns which lanes are running.
INLINE Mask refill(Slot first) {
    const Job& job = first.job;
    alignas(Real) real running[LANES];
    for (int index = 0; index < LANES; ++index) {
        const Slot slot = {job, first.index + index};
        if (slot.entry(RUN) < 0) {
            if (const i64 run = claim(job.claimed); run < job.runs) {
                slot.begin(run);
                for (int row = 0; row < ROWS - 1; ++row)
                    for (int variant = 0; variant < VARIANTS; ++variant)
                        stored(job, slot.index, row, variant) = job.initial[row * VARIANTS + variant];
            }
        }
        running[index] = slot.entry(RUN) >= 0;
    }
    return lanes_at(running) != 0;
}

// Takes about `budget` steps in the slots from `first` on. Returns whether there is more to do.
INLINE bool advance(Slot first, i64 budget) {
    Real steps = {}, accepted = {};  // not yet added to the tallies
    for (Mask running = refill(first); any(running);) {
        const Burst burst = run_burst(first, running);
        budget -= burst.steps + 1;
        steps += real(burst.steps);
        accepted += burst.accepted;
        const Mask due = budget <= 0 || burst.steps == BURST ? running : Mask(running & burst.needs_attention);
        bool has_idle_lane = false;
        for (unsigned lanes = lane_bits(due); lanes != 0; lanes &= lanes - 1) {
            const int index = count_bits(~lanes & (lanes - 1));
            const Slot slot = {first.job, first.index + index};
            slot.tally(STEPS) += i64(lane(steps, index));
            slot.tally(ACCEPTED) += i64(lane(accepted, index));
            if ((slot.entry(FAILURE) = i64(lane(burst.failure, index))) != NONE) return false;
            const Clock<real> arrival = {lane(burst.arrival.high, index), lane(burst.arrival.low, index)};
            const auto count = [slot](int row, int variant) { return stored(slot.job, slot.index, row, variant); };
            slot.await_output(slot.record(arrival, VARIANTS, count, [](int) { return true; }));
            has_idle_lane |= slot.entry(RUN) < 0;
        }
        if (budget <= 0) return true;
        steps = due ? Real{} : steps;
        accepted = due ? Real{} : accepted;
        if (has_idle_lane) running = refill(first);
    }
    return false;
}
