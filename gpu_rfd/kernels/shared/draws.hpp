// The random values that events may draw, as `expressions/distributions.py` defines them. Each inverts the uniform `u`
// between two ends, and is NaN if an argument is invalid. They are rare, so each lane is computed by itself.

#pragma once

#include "shared/hashing.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"

INLINE real draw_hashed(real counter) {
    return real(mix(reinterpreted<u64>(counter) * GOLDEN) >> 12) * 0x1p-52 + 0x1p-53;
}

INLINE bool is_finite(real x) { return x - x == 0; }
INLINE real clipped(real x, real lowest, real highest) { return x < lowest ? lowest : x > highest ? highest : x; }

INLINE real draw_uniform(real u, real a, real b, real, real) {
    return a <= b && is_finite(b - a) ? a + (b - a) * u : not_a_number();
}

INLINE real draw_bernoulli(real u, real p, real, real) { return p >= 0 && p <= 1 ? real(u > 1 - p) : not_a_number(); }

INLINE real draw_exponential(real u, real rate, real lowest, real highest) {
    const real start = lowest < 0 ? 0 : lowest;
    if (!(rate > 0 && is_finite(rate) && start <= highest)) return not_a_number();
    return smaller(start - CALL(log1p)(u * CALL(expm1)(-rate * (highest - start))) / rate, highest);
}

INLINE real normal_below(real z) { return CALL(erfc)(-z * 0.7071067811865476) / 2; }

// From formula 26.2.22 of Abramowitz and Stegun, refined by Halley's method.
OUTLINE real normal_quantile(real p) {
    const real tail = smaller(p, 1 - p), root = CALL(sqrt)(-2 * CALL(log)(tail));
    real z = (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root)) - root;
    NO_UNROLL for (int iteration = 0; iteration < 4; ++iteration) {
        const real newton = (normal_below(z) - tail) * 2.5066282746310002 * CALL(exp)(z * z / 2);
        z -= newton / (1 + z * newton / 2);
    }
    return p < 0.5 ? z : -z;
}

INLINE real draw_normal(real u, real mean, real sd, real lowest, real highest) {
    if (!(is_finite(mean) && sd >= 0 && is_finite(sd) && lowest <= highest)) return not_a_number();
    if (lowest == highest) return lowest;
    if (sd == 0) return lowest <= mean && mean <= highest ? mean : not_a_number();
    const real sign = lowest > mean ? -1 : 1;  // the left tail is the exact one
    const real a = normal_below(sign * (lowest - mean) / sd), b = normal_below(sign * (highest - mean) / sd);
    return a == b ? not_a_number() : clipped(mean + sign * sd * normal_quantile(a + u * (b - a)), lowest, highest);
}

INLINE real draw_lognormal(real u, real mean, real sd, real lowest, real highest) {
    const real exponent = draw_normal(u, mean, sd, CALL(log)(lowest < 0 ? 0 : lowest), CALL(log)(highest));
    return clipped(CALL(exp)(exponent), lowest, highest);
}

// Of a count with P(k + 1) / P(k) = (a - b k) / (k + 1). Weights are taken outward from the mode until they vanish.
OUTLINE real counted(real u, real a, real b, real mode, real lowest, real highest) {
    lowest = CALL(ceil)(larger(lowest, real(0))), highest = CALL(floor)(highest);
    if (!(lowest <= highest && a / ((1 + b) * (1 + b)) <= DRAWN_VARIANCE)) return not_a_number();
    real first = clipped(mode, lowest, highest), last = first, least = 1, weight = 1, whole = 1;
    for (; first > lowest && least > 1e-18; --first) whole += least *= first / (a - b * (first - 1));
    for (; last < highest && weight > 1e-18; ++last) whole += weight *= (a - b * last) / (last + 1);
    for (real total = least; first < last && total < u * whole; ++first)
        total += least *= (a - b * first) / (first + 1);
    return first;
}

INLINE real draw_poisson(real u, real rate, real lowest, real highest) {
    if (!(rate >= 0 && lowest <= highest)) return not_a_number();
    return counted(u, rate, 0, CALL(floor)(rate), lowest, rate == 0 ? smaller(highest, real(0)) : highest);
}

INLINE real draw_binomial(real u, real trials, real p, real lowest, real highest) {
    const real n = CALL(floor)(trials + 0.5), odds = p == 1 ? 0 : p / (1 - p);
    if (!(CALL(fabs)(trials - n) <= 1e-12 * trials && n < 0x1p53 && p >= 0 && p <= 1 && lowest <= highest))
        return not_a_number();
    return counted(u, n * odds, odds, CALL(floor)((n + 1) * p), larger(lowest, n * (p == 1)),
                   smaller(highest, n * (p > 0)));
}

#define IN_EACH_LANE(name)                                                                    \
    template <class... T>                                                                     \
    OUTLINE Real op_##name(T... operands) {                                                   \
        return each_lane([](auto... values) { return draw_##name(values...); }, operands...); \
    }

IN_EACH_LANE(hashed)
IN_EACH_LANE(uniform)
IN_EACH_LANE(bernoulli)
IN_EACH_LANE(exponential)
IN_EACH_LANE(normal)
IN_EACH_LANE(lognormal)
IN_EACH_LANE(poisson)
IN_EACH_LANE(binomial)
