// The operators of the expression tree, as `expressions/operators.py` defines them. Truth values are 0 and 1.

#pragma once

#include "shared/lanes.hpp"

#define APPLIED(macro, name) macro(name)
#define CALL(name) APPLIED(LIBRARY, MATH(name))
#define FROM_LIBRARY(linkage, name, function)                                  \
    linkage Real name(Real x) {                                                \
        return each_lane([](real value) { return CALL(function)(value); }, x); \
    }

FROM_LIBRARY(INLINE, op_abs, fabs)
FROM_LIBRARY(INLINE, op_floor, floor)
FROM_LIBRARY(INLINE, op_ceil, ceil)
FROM_LIBRARY(INLINE, op_sqrt, sqrt)
FROM_LIBRARY(OUTLINE, library_exp, exp)
FROM_LIBRARY(OUTLINE, library_log, log)
FROM_LIBRARY(OUTLINE, library_sin, sin)
FROM_LIBRARY(OUTLINE, library_cos, cos)
FROM_LIBRARY(OUTLINE, library_tanh, tanh)
FROM_LIBRARY(OUTLINE, op_log2, log2)
FROM_LIBRARY(OUTLINE, op_log10, log10)
FROM_LIBRARY(OUTLINE, op_tan, tan)
FROM_LIBRARY(OUTLINE, op_asin, asin)
FROM_LIBRARY(OUTLINE, op_acos, acos)
FROM_LIBRARY(OUTLINE, op_atan, atan)
FROM_LIBRARY(OUTLINE, op_sinh, sinh)
FROM_LIBRARY(OUTLINE, op_cosh, cosh)
FROM_LIBRARY(OUTLINE, op_asinh, asinh)
FROM_LIBRARY(OUTLINE, op_acosh, acosh)
FROM_LIBRARY(OUTLINE, op_atanh, atanh)

OUTLINE Real library_power(Real base, Real exponent) {
    return each_lane([](real x, real y) { return CALL(pow)(x, y); }, base, exponent);
}

INLINE Real indicator(Mask mask) { return mask ? splat(1) : splat(0); }
INLINE Real op_less(Real a, Real b) { return indicator(a < b); }
INLINE Real op_less_equal(Real a, Real b) { return indicator(a <= b); }
INLINE Real op_equal(Real a, Real b) { return indicator(a == b); }
INLINE Real op_and(Real a, Real b) { return indicator((a != 0) & (b != 0)); }
INLINE Real op_or(Real a, Real b) { return indicator((a != 0) | (b != 0)); }
INLINE Real op_not(Real a) { return indicator(a == 0); }
INLINE Real op_if(Real condition, Real a, Real b) { return condition != 0 ? a : b; }

// A NaN must survive, or a bound would look valid when it is not.
INLINE Real op_min(Real a, Real b) { return a != a ? a : smaller(a, b); }
INLINE Real op_max(Real a, Real b) { return a != a ? a : larger(a, b); }

OUTLINE Real op_factorial(Real n) {
    const Real gamma = each_lane([](real value) { return CALL(round)(CALL(tgamma)(value + 1)); }, n);
    return (n >= 0) & (n == op_floor(n)) ? gamma : splat(not_a_number());
}

template <int Size>
INLINE Real op_entry(const u64 (&table)[Size], Real index) {
    const Real within = larger(smaller(index, splat(Size - 1)), splat(0));  // an idle lane may hold anything
    return each_lane([&table](real at) { return real(reinterpreted<double>(table[int(at)])); }, within);
}

// How many of a rising table's entries are at most the value.
template <int Size>
INLINE Real op_position(const u64 (&table)[Size], Real value) {
    Real first = {};
    NO_UNROLL for (int count = Size; count > 1; count -= count / 2) {
        const Real middle = first + real(count / 2);
        first = op_entry(table, middle) <= value ? middle : first;
    }
    return first + indicator(op_entry(table, first) <= value);
}
