// The ln(1/r) of a waiting time. It is a third of the cost of a trial in a small network.

#pragma once

#include "shared/lanes.hpp"

// The sum of coefficient(First + k) * x^k for k below Terms, in Estrin's order, which has the shortest latency.
template <int Terms, int First = 0, class R, class Coefficient>
INLINE R polynomial(R x, Coefficient coefficient) {
    if constexpr (Terms == 1) return filled<R>(coefficient(First));
    else {
        constexpr int LOWER = Terms > 8 ? 8 : Terms > 4 ? 4 : Terms > 2 ? 2 : 1;
        R power = x;
        UNROLL for (int degree = 1; degree < LOWER; degree *= 2) power *= power;
        return multiply_add(polynomial<Terms - LOWER, First + LOWER>(x, coefficient), power,
                            polynomial<LOWER, First>(x, coefficient));
    }
}

// ln(1/r) for a normal r > 0, to within 1e-14 (1e-7 in single precision). The library's does not vectorise.
// With r = 2^e m and m in [1, 2), ln r = (e + 1/2) ln 2 + 2 atanh((m - √2) / (m + √2)).
template <class R, class W>
INLINE R negative_log_by_series(R r) {
    constexpr real ROOT_TWO = 1.4142135623730951, LOG_TWO = 0.6931471805599453;
    constexpr word FRACTION = (word(1) << FRACTION_BITS) - 1;
    constexpr int HALVES = FRACTION_BITS - 1;  // at 2^HALVES, the last bit is worth 1/2
    const W bits = reinterpreted<W>(r);
    const R m = reinterpreted<R>((bits & FRACTION) | BITS_OF_ONE);
    const R shifted = reinterpreted<R>((bits >> HALVES) | (((EXPONENT_BIAS + HALVES) << FRACTION_BITS) | 1));
    const R exponent = shifted - real((word(1) << HALVES) + EXPONENT_BIAS);
    const R s = (ROOT_TWO - m) / (ROOT_TWO + m), square = s * s;
#if DOUBLE_PRECISION  // Chebyshev fits of 2 atanh(s) / s, in s², from the highest power down
    const real series[] = {0.19608095639753054, 0.2217424991007749, 0.28572166145875727,
                           0.3999999489183238,  0.6666666667957926, 1.9999999999999472};
#else
    const real series[] = {0.41294909f, 0.66652267f, 2.00000024f};
#endif
    constexpr int TERMS = sizeof series / sizeof(real);
    const R sum = polynomial<TERMS>(square, [&](int k) { return series[TERMS - 1 - k]; });
    return multiply_add(s, sum, exponent * -LOG_TWO);
}

// The same in the quickest way that the processor has, which is good to 1e-13.
template <class R, class W>
INLINE R negative_log(R r) {
    return negative_log_by_series<R, W>(r);
}

#if defined(__AVX512DQ__) && defined(__clang__) && !defined(__CUDACC__) && DOUBLE_PRECISION && LANES >= 8
#define AVOIDS_DIVISION

// AVX-512 divides slowly but looks up tables fast, so here nothing is divided.
typedef double Register __attribute__((vector_size(64)));
typedef i64 Indices __attribute__((vector_size(64)));

union Registers {
    Real whole;
    Register part[LANES / 8];
};

// The top four bits of m pick the nearest of the centres 1 + (i + 1/2) / 16. Then ln(m / centre) is a short series.
template <>
INLINE Real negative_log<Real, Word>(Real r) {
    constexpr Register LOW = {33, 35, 37, 39, 41, 43, 45, 47}, HIGH = {49, 51, 53, 55, 57, 59, 61, 63};  // centres * 32
    constexpr Register NEGATIVE_LOGS[] = {
        {-0.030771658666753687, -0.08961215868968714, -0.1451820098444979, -0.19782574332991987, -0.24783616390458127,
         -0.2954642128938359, -0.3409265869705932, -0.38441169891033206},
        {-0.4260843953109001, -0.46608972992459924, -0.5045560107523953, -0.5415972824327444, -0.5773153650348236,
         -0.6118015411059929, -0.6451379613735847, -0.6773988235918061}};
    Registers result = {r};
    UNROLL for (Register& x : result.part) {
        const auto term = [](Register a, double b, double c) {
            return multiply_add(a, b - Register{}, c - Register{});
        };
        const Indices centre = Indices(x) >> 48;
        const Register m = __builtin_ia32_getmantpd512_mask(x, 0, x, 255, 4),
                       e = __builtin_ia32_getexppd512_mask(x, x, 255, 4);
        const Register z = multiply_add(m, __builtin_ia32_vpermi2varpd512(32 / LOW, centre, 32 / HIGH), Register{} - 1);
        const Register known = multiply_add(e, Register{} - 0.6931471805599453,
                                            __builtin_ia32_vpermi2varpd512(NEGATIVE_LOGS[0], centre, NEGATIVE_LOGS[1]));
        // A Chebyshev fit of -ln(1 + z) / z, good to 1e-13, in Estrin's order for a short dependency chain.
        Register sum = term(z, 0.1668389840973536, -0.2001969311692766);
        sum = multiply_add(sum, z * z, term(z, 0.24999994064885342, -0.33333326550408715));
        sum = multiply_add(sum, z * z, term(z, 0.5000000000030278, -1.0000000000034606));
        x = multiply_add(sum, z, known);
    }
    return result.whole;
}

#endif
