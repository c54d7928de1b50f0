// exp, log, sin, cos, tanh and powers on whole registers, to about two units in the last place unless they are quick.
//
// The library would take the lanes one by one. It still gets the rare arguments, and all of them in single
// precision and on a GPU, where it is as fast.

#pragma once

#include "shared/lanes.hpp"
#include "shared/logarithm.hpp"
#include "shared/operators.hpp"

#if DOUBLE_PRECISION && !defined(__CUDACC__)

constexpr real LOG_TWO_HIGH = 0x1.62e42fee00000p-1, LOG_TWO_LOW = 0x1.a39ef35793c76p-33;
constexpr real ROUNDER = 0x1.8p52;  // adding it leaves the nearest whole number in the lowest bits

// Of high + low, for |high| < 708. Ten terms are good to 1e-14.
template <int Terms = 12>
INLINE Real exponential_of(Real high, Real low) {
    constexpr real SERIES[] = {0.5,
                               0.16666666666666666,
                               0.041666666666666664,
                               0.008333333333333333,
                               0.001388888888888889,
                               0.0001984126984126984,
                               2.48015873015873e-05,
                               2.7557319223985893e-06,
                               2.755731922398589e-07,
                               2.505210838544172e-08,
                               2.08767569878681e-09,
                               1.6059043836821613e-10};  // 1/(k + 2)!
    const Real rounded = multiply_add(high, splat(1.4426950408889634), splat(ROUNDER)), doublings = rounded - ROUNDER;
    const Real r = (high - doublings * LOG_TWO_HIGH) + multiply_add(doublings, splat(-LOG_TWO_LOW), low);
    const Real near_one = multiply_add(r * r, polynomial<Terms>(r, [&](int k) { return SERIES[k]; }), r) + 1;
    return reinterpreted<Real>(reinterpreted<Word>(near_one) + (reinterpreted<Word>(rounded) << FRACTION_BITS));
}

struct Logarithm {
    Real high, low;
};

// Of a normal, positive x = 2^e m, with m within a factor of √2 of 1: e ln 2 + 2 atanh((m - 1) / (m + 1)).
INLINE Logarithm logarithm_of(Real x) {
    constexpr word ROOT_HALF = 0x3fe6a09e667f3bcd;
    const Word shifted = reinterpreted<Word>(x) + (BITS_OF_ONE - ROOT_HALF);
    const Real m = reinterpreted<Real>((shifted & ((word(1) << FRACTION_BITS) - 1)) + ROOT_HALF);
    const Real e =
        reinterpreted<Real>((shifted >> FRACTION_BITS) | reinterpreted<word>(0x1p52)) - (0x1p52 + EXPONENT_BIAS);
    const Real f = m - 1, inverse = 1 / (m + 1), s = f * inverse, square = s * s;
    const Real s_low = multiply_add(-s, f, f - 2 * s) * inverse;
    const Real tail = s * square * polynomial<10>(square, [](int k) { return real(2) / (2 * k + 3); });
    const Real whole = e * LOG_TWO_HIGH, sum = whole + 2 * s;
    const Real rest = ((whole - sum) + 2 * s) + (multiply_add(e, splat(LOG_TWO_LOW), 2 * s_low) + tail),
               high = sum + rest;
    return {high, (sum - high) + rest};
}

INLINE Mask is_normal(Real x) { return (x > 0x1p-1000) & (x < infinity()); }

OUTLINE Real op_exp(Real x) {
    if (any_here(!(x < 708))) return library_exp(x);
    return x > -708 ? exponential_of(x, Real{}) : Real{};  // what is left is no normal number
}

OUTLINE Real op_log(Real x) { return any_here(!is_normal(x)) ? library_log(x) : logarithm_of(x).high; }

OUTLINE Real real_power(Real base, Real exponent) {
    const Logarithm log = logarithm_of(base);
    const Real high = exponent * log.high,
               low = multiply_add(exponent, log.low, multiply_add(exponent, log.high, -high));
    const Mask is_zero = (base == 0) & (exponent > 0);
    if (any_here(!(is_zero | (is_normal(base) & (op_abs(high) < 708))))) return library_power(base, exponent);
    return is_zero ? Real{} : exponential_of(high, low);
}

// sin(x + π × `turn`), for a `turn` of 0 or 1/2.
INLINE Real wave(Real x, real turn) {
    constexpr real SERIES[] = {-0.16666666666666666,   0.008333333333333333,   -0.0001984126984126984,
                               2.7557319223985893e-06, -2.505210838544172e-08, 1.6059043836821613e-10,
                               -7.647163731819816e-13, 2.8114572543455206e-15, -8.22063524662433e-18,
                               1.9572941063391263e-20};  // -(-1)^k/(2k + 3)!
    constexpr real PI_PARTS[] = {0x1.921fb54400000p1, 0x1.0b4611a600000p-33, 0x1.3198a2e037073p-68};
    const Real rounded = multiply_add(x, splat(0.3183098861837907), splat(turn)) + ROUNDER,
               halves = (rounded - ROUNDER) - turn;
    Real r = x;
    UNROLL for (const real part : PI_PARTS) r = multiply_add(halves, splat(-part), r);
    const Real square = r * r,
               sine = multiply_add(r * square, polynomial<10>(square, [&](int k) { return SERIES[k]; }), r);
    const Real within = larger(smaller(sine, splat(1)), splat(-1));  // so that 1 + sin is never negative
    return reinterpreted<Real>(reinterpreted<Word>(within) ^ (reinterpreted<Word>(rounded) << (WORD_BITS - 1)));
}

// A call would spill the state that the runs layout keeps in registers.
#if RUNS_ACROSS_LANES
#define WAVE INLINE
#else
#define WAVE OUTLINE
#endif

WAVE Real op_sin(Real x) { return any_here(!(op_abs(x) < 1e6)) ? library_sin(x) : wave(x, 0); }
WAVE Real op_cos(Real x) { return any_here(!(op_abs(x) < 1e6)) ? library_cos(x) : x == 0 ? splat(1) : wave(x, 0.5); }

// Near 0 the exponential would lose digits, and Lambert's continued fraction serves.
OUTLINE Real op_tanh(Real x) {
    const Real size = op_abs(x), square = x * x;
    Real fraction = splat(17);
    if (any_here(size < 0.6)) UNROLL for (int odd = 15; odd > 0; odd -= 2) fraction = real(odd) + square / fraction;
    const Real far = 1 - 2 / (exponential_of(2 * smaller(size, splat(20)), Real{}) + 1);
    return size >= 0.6 ? (x < 0 ? -far : far) : x / fraction;
}

#else

INLINE Real op_exp(Real x) { return library_exp(x); }
INLINE Real op_log(Real x) { return library_log(x); }
INLINE Real op_sin(Real x) { return library_sin(x); }
INLINE Real op_cos(Real x) { return library_cos(x); }
INLINE Real op_tanh(Real x) { return library_tanh(x); }
INLINE Real real_power(Real base, Real exponent) { return library_power(base, exponent); }

#endif

// Hill exponents are mostly small whole numbers, for which multiplying is faster still.
OUTLINE Real op_power(Real base, Real exponent) {
    const Real square = base * base;
    const Mask has_eight = exponent >= 8,
               is_whole = (exponent >= 0) & (exponent < 16) & (exponent == op_floor(exponent));
    if (!any_here(is_whole)) return real_power(base, exponent);
    Real rest = has_eight ? exponent - 8 : exponent,
         product = has_eight ? square * square * (square * square) : splat(1);
    product = rest >= 4 ? product * (square * square) : product;
    rest = rest >= 4 ? rest - 4 : rest;
    product = rest >= 2 ? product * square : product;
    product = (rest == 1) | (rest == 3) ? product * base : product;
    if (!any_here(!is_whole)) return product;
    return is_whole ? product : real_power(is_whole ? splat(1) : base, exponent);
}

// A power whose last bits do not matter: it is good to 2e-13, and short enough for those of two variants to overlap.
INLINE Real op_quick_power(Real base, Real exponent) {
#if DOUBLE_PRECISION && !defined(__CUDACC__)
    if (exponent[0] != __builtin_floor(exponent[0])) {  // or else multiplying is quicker still
        const Real logarithm = -exponent * negative_log_by_series<Real, Word>(base);
        const Mask is_zero = settled(base == 0), is_moderate = settled(base > 1e-30) & settled(base < 1e30);
        if (!any_here(~((is_zero | is_moderate) & settled(op_abs(exponent - 4) < 4))))
            return is_zero ? Real{} : exponential_of<10>(logarithm, Real{});
    }
#endif
    return op_power(base, exponent);
}

// A quotient whose last bits do not matter. AVX-512 refines a 14-bit reciprocal three times as fast as it divides.
// The reciprocals of 0 and of infinity need no refining, and a divisor below 6e-309 counts as 0.
INLINE Real op_quick_divide(Real a, Real b) {
#if defined(__AVX512DQ__) && defined(__clang__) && !defined(__CUDACC__) && DOUBLE_PRECISION && LANES == 8
    const Real reciprocal = __builtin_ia32_rcp14pd512_mask(b, b, 255), rough = a * reciprocal;
    const Real error = multiply_add(-b, reciprocal, splat(1)), correction = multiply_add(error, error, error);
    return correction < 1 ? multiply_add(rough, correction, rough) : rough;
#else
    return a / b;
#endif
}
