// Where a draw falls among the reactions' bounds, over `real` or `Real`.
//
// One float could not tell where a reaction of 1e-7 of the total begins and ends. So in single precision a
// second one carries the lower bits, and sums of bounds are rounded up, which the rejection test makes good.

#pragma once

#include "shared/lanes.hpp"

template <class T>
struct Target {
    T high, low;

    INLINE auto passes(T sum) const {
        if constexpr (DOUBLE_PRECISION) return high >= sum;
        else return high - sum >= -low;
    }

    INLINE Target minus(T sum) const {
        if constexpr (DOUBLE_PRECISION) return {high - sum, T{}};
        const T rest = high - sum;
        return {rest, low + ((high - rest) - sum)};
    }

    INLINE T value() const { return DOUBLE_PRECISION ? high : larger(high + low, T{}); }

    // Of a uniform in [0, 1), which is this one.
    INLINE Target times(T total) const {
        if constexpr (DOUBLE_PRECISION) return {high * total, T{}};
        return {high * total, low * total};  // the first is exact, as both its factors have 12 bits
    }
};

// At least the exact sum.
template <class T>
INLINE T covering_sum(T a, T b) {
    return DOUBLE_PRECISION ? a + b : (a + b) * real(1 + 0x1p-22);
}

// The total that a trial draws against. In single precision it is rounded up to 12 bits.
template <class T, class W>
INLINE T drawn_total(T sum) {
    if constexpr (DOUBLE_PRECISION) return sum;
    else return reinterpreted<T>((reinterpreted<W>(smaller(sum, filled<T>(infinity()))) + 0xfffu) & ~0xfffu);
}
