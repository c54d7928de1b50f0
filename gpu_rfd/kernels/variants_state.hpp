// The state of one run with its variants across the lanes, and the bounds that are kept on it.
//
// The counts of one species in all variants lie side by side. In CUDA a team of threads holds a run:
// each thread owns the counts of its lane, and leaves the writing of shared scalars to the leader.

constexpr int PADDED = (VARIANTS + LANES - 1) / LANES * LANES;  // the spare lanes repeat the last variant

#if VARIANTS <= 6 * LANES && EVENTS == 0 && LAWS == 0
#define EACH_CHUNK UNROLL for (int chunk = 0; chunk < PADDED; chunk += LANES)
#else
#define EACH_CHUNK for (int chunk = 0; chunk < PADDED; chunk += LANES)
#endif

// One chunk of lanes in each row of a table.
struct Rows {
    const real* first;
    INLINE Real& operator[](int row) const { return lanes_at(first + i64(row) * PADDED); }
};

// Most firings move all variants alike. They touch only these scalars, whatever the number of variants.
struct Common {
    real shift;       // is part of the count in every variant
    real rise, fall;  // no variant leaves its interval while both are at least 0
    real top;         // the highest end of any variant's interval
};

struct Counts {
    Rows own;
    const Common* common;
    INLINE Real operator[](int row) const { return own[row] + common[row].shift; }
};

INLINE void assign(Counts x, int row, Real value) { x.own[row] = value - x.common[row].shift; }

// A row of the two reaction tables.
struct Reaction {
    const i32* indices;
    const real* amounts;

    INLINE Reaction(const Job& job, int index)
        : indices(job.reaction_indices + i64(index) * (1 + ORDER + CHANGES)),
          amounts(job.reaction_amounts + i64(index) * (OFFSETS + CHANGES)) {}

    INLINE int law() const { return LAWS > 0 ? ~indices[0] : -1; }  // negative for mass action
    INLINE int factor(int k) const { return indices[1 + k]; }
    INLINE int changed(int k) const { return indices[1 + ORDER + k]; }
    INLINE real change(int k) const { return amounts[OFFSETS + k]; }

    // The first few changes are applied even if they are padding, which costs less than a missed branch.
    INLINE bool has_change(int k) const { return k < CHANGES && (k < 4 || change(k) != 0); }

    template <class State>
    INLINE Real mass_action(State x, Rows c) const {
        Real propensity = c[indices[0]];
        UNROLL for (int k = 0; k < ORDER; ++k) propensity *= OFFSETS ? x[factor(k)] - amounts[k] : x[factor(k)];
        return propensity;
    }
};

enum Intervals { KEEP, RECENTRE, COLLAPSE };

struct State {
    const Job& job;
    real* memory;  // own counts, lower ends, upper ends, each reaction's floor, the sum tree, the common parts
    Window<real> window;
    i64 narrowed;  // how many reactions are bounded at the exact counts; a floor below zero marks them
    i64 renewals;
    Real failure;

    INLINE Rows table(int index, int chunk) const { return {memory + i64(index) * ROWS * PADDED + chunk}; }
    INLINE Counts x(int chunk) const { return {table(0, chunk), &common(0)}; }
    INLINE Rows lower(int chunk) const { return table(1, chunk); }
    INLINE Rows upper(int chunk) const { return table(2, chunk); }
    INLINE Rows c(int chunk) const { return {job.coefficients + chunk}; }
    INLINE real& floor(int reaction) const { return memory[i64(3) * ROWS * PADDED + reaction]; }
    INLINE SumTree tree() const { return {&floor(nodes_at(0) * FAN_OUT)}; }
    INLINE Common& common(int row) const { return ((Common*)(tree().weights(TREE_LEVELS) + FAN_OUT))[row]; }

    // Moves a row's shift into the variants' own counts, and finds how far they are from their intervals' ends.
    // It can first set new fluctuation intervals: around the counts, or of no width.
    INLINE void measure(int row, Intervals intervals) const {
        Real rise = splat(infinity()), fall = rise, top = {};
        EACH_CHUNK {
            const Real count = x(chunk).own[row] = x(chunk)[row];
            if (intervals != KEEP) {
                const Real least = larger(splat(job.min_width[row]), smaller(op_floor(count / 2), splat(job.cushion)));
                const Real width =
                    intervals == RECENTRE ? larger(op_floor(real(job.fluctuation) * count), least) : Real{};
                lower(chunk)[row] = row < COUNTS ? larger(count - width, splat(0)) : count;
                upper(chunk)[row] = row < COUNTS ? smaller(count + width, splat(job.count_limit - 1)) : count;
            }
            rise = smaller(upper(chunk)[row] - count, rise);
            fall = smaller(count - lower(chunk)[row], fall);
            top = larger(upper(chunk)[row], top);
        }
        publish(common(row), {0, smallest(rise), smallest(fall), largest(top)});
    }

    // Below and above a reaction's propensity in all variants.
    INLINE void propensity_bounds(Reaction reaction, real& least, real& most) {
        Real lowest = splat(infinity()), highest = {};
        EACH_CHUNK {
            Real ends[2] = {};
            if (reaction.law() < 0) {
                ends[0] = reaction.mass_action(lower(chunk), c(chunk));
                ends[1] = reaction.mass_action(upper(chunk), c(chunk));
            } else {
                const Real start = splat(window.start), end = splat(window.end());
                law_bounds(reaction.law(), ends, lower(chunk), upper(chunk), x(chunk), c(chunk), start, end);
                const Mask usable = (ends[0] >= 0) & (ends[1] < infinity()) & (splat(job.fluctuation) > 0);
                if (any(!usable)) {
                    ends[0] = usable ? ends[0] : splat(-1);
                    ends[1] = usable ? ends[1] : law_ceiling(reaction.law(), x(chunk), c(chunk), start, end);
                }
            }
            lowest = smaller(lowest, ends[0]);
            highest = larger(highest, ends[1]);
        }
        least = smallest(lowest);
        most = largest(highest);
    }

    // Renews the bounds of the reactions `at(0)` to `at(count - 1)`, which come in rising order.
    template <class Index>
    INLINE void renew_bounds(int count, Index at) {
        int last = -1;  // whose change the tree has not taken in yet
        for (int position = 0; position < count; ++position) {
            const int index = at(position);
            const Reaction reaction(job, index);
            real least = 0, most = 0, present = 1;
            UNROLL for (int k = 0; k < ORDER; ++k) present *= common(reaction.factor(k)).top;
            if (present != 0) propensity_bounds(reaction, least, most);
            else if (tree().bound(index) == 0) continue;  // as are most reactions of a large network
            if constexpr (LAWS > 0) narrowed += (least < 0) - (floor(index) < 0);
            converge();
            if (is_leader()) {
                if (last >= 0) tree().resum(last, index);
                floor(index) = least;
                tree().bound(index) = most;
            }
            last = index;
        }
        if (is_leader() && last >= 0) tree().resum(last, -1);
        converge();
    }

    // The species-reaction graph. Its last list, that of the constant row, holds the laws that depend on time.
    INLINE void renew_dependents(int row) {
        const i32* dependents = job.dependents + job.dependent_starts[row];
        renew_bounds(job.dependent_starts[row + 1] - job.dependent_starts[row],
                     [dependents](int at) { return dependents[at]; });
    }

    // A species that leaves its interval in any variant gets a new one in all of them.
    // Returns whether any bound was renewed.
    INLINE bool renew_interval(int row) {
        Mask outside = {};
        EACH_CHUNK outside = outside | (x(chunk)[row] < lower(chunk)[row]) | (x(chunk)[row] > upper(chunk)[row]);
        const bool escaped = any(outside);
        measure(row, escaped ? RECENTRE : KEEP);
        if (escaped && row < COUNTS) {
            EACH_CHUNK fail_where(x(chunk)[row] >= real(job.count_limit), BAD_OVERFLOW, failure);
            ++renewals;
        }
        if (!escaped && (LAWS == 0 || narrowed == 0 || row == ROWS - 1)) return false;
        renew_dependents(row);
        return true;
    }

    INLINE void renew_all(Intervals intervals) {
        for (int row = 0; row < ROWS; ++row) measure(row, intervals);
        renew_bounds(REACTIONS, [](int at) { return at; });
    }

    INLINE void begin() {
        for (int row = 0; row < ROWS; ++row) {
            EACH_CHUNK x(chunk).own[row] = Rows{job.initial + chunk}[row];
            publish(common(row).shift, real(0));
        }
    }
};
