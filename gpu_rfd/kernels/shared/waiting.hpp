// The time until the next candidate.

#pragma once

#include "shared/lanes.hpp"
#include "shared/logarithm.hpp"

template <class T>
INLINE T waiting_time(T exponential, T total) {
    return exponential / (total + 0);  // which turns the minus zero of 0*(0 - 1) into zero
}

#ifdef AVOIDS_DIVISION

// A 14-bit reciprocal, refined. A total of 0 or infinity gives NaN, which counts as later than everything.
template <>
INLINE Real waiting_time(Real exponential, Real total) {
    Registers reciprocal = {total};
    UNROLL for (Register& x : reciprocal.part) x = __builtin_ia32_rcp14pd512_mask(x, x, 255);
    const Real error = multiply_add(-total, reciprocal.whole, splat(1)), rough = exponential * reciprocal.whole;
    const Real wait = multiply_add(rough, multiply_add(error, error, error), rough);
    if constexpr (TIMED_LAWS || TIMED_TRIGGERS || NEXT_DUES > 0)
        return total == infinity() ? Real{} : wait;  // or time would pass it by
    return wait;
}

#endif
