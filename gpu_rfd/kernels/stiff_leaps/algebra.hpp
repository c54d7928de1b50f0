// Sparse linear systems, whose pattern and order of elimination come from `lowering/jacobian.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "stiff_leaps/state.hpp"

constexpr real GAMMA = 1 - 0.70710678118654752;

// The two entries of a pair, of which the one below the diagonal lies in the pivot's column.
INLINE constexpr int below(int pair) { return AMOUNTS + 2 * pair; }
INLINE constexpr int above(int pair) { return AMOUNTS + 2 * pair + 1; }

// Calls `use(entry, pair of its row, pair of its column)` for each entry that eliminating the k-th pivot changes.
template <class Use>
INLINE void each_update(int k, Use use) {
    const int first = PAIR_STARTS[k], count = PAIR_STARTS[k + 1] - first;
    EACH(p, count) EACH(q, count) use(UPDATED[UPDATE_STARTS[k] + p * count + q], first + p, first + q);
}

template <class Use>
INLINE void each_pair(int k, Use use) {
    EACH(p, PAIR_STARTS[k + 1] - PAIR_STARTS[k]) use(PAIR_STARTS[k] + p);
}

// Turns flows into the changes of the amounts.
OUTLINE void drift(Real* __restrict__ changes, const Real* weights, const Real* flows) {
    EACH(row, AMOUNTS) changes[row] = Real{};
    EACH(flow, FLOWS) {
        const Real moved = weights[flow] > 0 ? weights[flow] * flows[flow] : Real{};
        each_change_of_flow(flow, [&](int row, real change) { changes[row] += change * moved; });
    }
}

// Makes 1 - share × Jacobian, with each flow weighted.
OUTLINE void assemble(Real* __restrict__ system, const Real* slopes, const Real* weights, real share) {
    EACH(entry, ENTRIES) system[entry] = splat(entry < AMOUNTS);
    EACH(flow, FLOWS)
    each_slope(flow, [&](int slope, int) {
        const Real weighted = share * weights[flow] * slopes[slope];
        int term = slope * CHANGES;
        each_change_of_flow(flow, [&](int, real change) { system[SLOPE_ENTRIES[term++]] -= change * weighted; });
    });
}

// Into two triangles with 1 on their diagonals, and the inverses of the pivots. Returns the determinant's sign.
OUTLINE Real factorise(Real* system) {
    Real sign = splat(1);
    EACH(k, AMOUNTS) {
        const Real inverse = system[PIVOTS[k]] = 1 / system[PIVOTS[k]];
        sign = inverse < 0 ? -sign : sign;
        each_pair(k, [&](int pair) { system[below(pair)] *= inverse; });
        each_update(k, [&](int entry, int p, int q) { system[entry] -= system[below(p)] * system[above(q)]; });
        each_pair(k, [&](int pair) { system[above(pair)] *= inverse; });
    }
    return sign;
}

#if IS_SOLVING_UNROLLED
#define EACH_OF_ALL(pair) UNROLL for (int pair = 0; pair < PAIRS; ++pair)
#else
#define EACH_OF_ALL(pair) EACH(pair, PAIRS)
#endif

OUTLINE void solve(const Real* factors, Real* __restrict__ push) {
    EACH_OF_ALL(pair) push[PAIR_ROWS[pair]] -= factors[below(pair)] * push[PAIR_PIVOTS[pair]];
    EACH(row, AMOUNTS) push[row] *= factors[row];
    EACH_OF_ALL(back) {
        const int pair = PAIRS - 1 - back;
        push[PAIR_PIVOTS[pair]] -= factors[above(pair)] * push[PAIR_ROWS[pair]];
    }
}

// The entries of the inverse that lie in the pattern, as Erisman and Tinney find them (Comm. ACM 18, 1975).
OUTLINE void invert(const Real* factors, Real* __restrict__ inverse) {
    EACH(back, AMOUNTS) {
        const int k = AMOUNTS - 1 - back;
        each_pair(k, [&](int pair) { inverse[below(pair)] = inverse[above(pair)] = Real{}; });
        each_update(k, [&](int entry, int p, int q) {
            inverse[below(p)] -= inverse[entry] * factors[below(q)];
            inverse[above(q)] -= factors[above(p)] * inverse[entry];
        });
        Real own = factors[PIVOTS[k]];
        each_pair(k, [&](int pair) { own -= factors[above(pair)] * inverse[below(pair)]; });
        inverse[PIVOTS[k]] = own;
    }
}

// As `Relaxation.response`. It uses up the push, and `growth` may be null.
OUTLINE void respond(const Real* factors, Real* __restrict__ push, const Real* growth, Real* __restrict__ velocity,
                     Real* __restrict__ bend) {
    Real* const kept[] = {velocity, bend};
    UNROLL for (int power = 0; power < 3; ++power) {
        if (growth) EACH(row, AMOUNTS) push[row] += GAMMA * growth[row];
        solve(factors, push);
        if (power < 2) EACH(row, AMOUNTS) kept[power][row] = push[row];
    }
    EACH(row, AMOUNTS) {
        const Real first = velocity[row], second = bend[row], third = push[row];
        velocity[row] = third + 2 * GAMMA * (first - third) + (3 - 4 * GAMMA) * (second - third);
        bend[row] = second + GAMMA * (first - second) - velocity[row];
    }
}
