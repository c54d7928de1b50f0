// The operators of the expression tree, as `model/operators.py` defines them. Truth values are 0 and 1.

#define APPLIED(macro, name) macro(name)
#define CALL(name) APPLIED(LIBRARY, MATH(name))
#define FROM_LIBRARY(name, function)                                           \
    INLINE Real op_##name(Real x) {                                            \
        return each_lane([](real value) { return CALL(function)(value); }, x); \
    }

FROM_LIBRARY(abs, fabs)
FROM_LIBRARY(floor, floor)
FROM_LIBRARY(ceil, ceil)
FROM_LIBRARY(sqrt, sqrt)
FROM_LIBRARY(exp, exp)
FROM_LIBRARY(log, log)
FROM_LIBRARY(log2, log2)
FROM_LIBRARY(log10, log10)
FROM_LIBRARY(sin, sin)
FROM_LIBRARY(cos, cos)
FROM_LIBRARY(tan, tan)
FROM_LIBRARY(asin, asin)
FROM_LIBRARY(acos, acos)
FROM_LIBRARY(atan, atan)
FROM_LIBRARY(sinh, sinh)
FROM_LIBRARY(cosh, cosh)
FROM_LIBRARY(tanh, tanh)
FROM_LIBRARY(asinh, asinh)
FROM_LIBRARY(acosh, acosh)
FROM_LIBRARY(atanh, atanh)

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

INLINE Real op_factorial(Real n) {
    const Real gamma = each_lane([](real value) { return CALL(round)(CALL(tgamma)(value + 1)); }, n);
    return (n >= 0) & (n == op_floor(n)) ? gamma : splat(not_a_number());
}

// Hill exponents are mostly small whole numbers, for which multiplying is far faster than the library.
INLINE Real op_power(Real base, Real exponent) {
    if (any(!((exponent >= 0) & (exponent < 8) & (exponent == op_floor(exponent)))))
        return each_lane([](real x, real y) { return CALL(pow)(x, y); }, base, exponent);
    const Real square = base * base;
    const Mask has_four = exponent >= 4;
    exponent = has_four ? exponent - 4 : exponent;
    const Mask has_two = exponent >= 2;
    exponent = has_two ? exponent - 2 : exponent;
    return (has_four ? square * square : splat(1)) * (has_two ? square : splat(1)) * (exponent >= 1 ? base : splat(1));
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
