// The lane types. Everything else is written once over them.
//
// A `Real` is a vector register on the CPU and one thread's scalar in CUDA, where LANES threads of a
// warp form a team. Arithmetic, comparisons and `?:` mean the same on both.
// No standard header is included, which keeps compilation to a fraction of a second.

#pragma once

#include "generated/sizes.hpp"

using i32 = int;
using i64 = long long;
using u64 = unsigned long long;

#if DOUBLE_PRECISION
using real = double;
using word = u64;
#define MATH(name) name
#else
using real = float;
using word = unsigned;
#define MATH(name) name##f
#endif

constexpr int WORD_BITS = 8 * sizeof(word);
constexpr int FRACTION_BITS = DOUBLE_PRECISION ? 52 : 23;
constexpr word EXPONENT_BIAS = DOUBLE_PRECISION ? 1023 : 127;
constexpr word BITS_OF_ONE = EXPONENT_BIAS << FRACTION_BITS;

#ifdef __CUDACC__

#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")
#define UNROLL_SOME _Pragma("unroll 16")
#define NO_UNROLL _Pragma("unroll 1")
#define OUTLINE static __device__ __attribute__((noinline))
#define OUTLINE_ON_CPU INLINE  // for what takes a run's state, which a call would move out of a GPU's registers
#define LIBRARY(name) ::name
#define LOOKUP_TABLE __device__ const

using Real = real;
using Word = word;
using Mask = bool;

template <class To, class From>
INLINE To reinterpreted(From from) {
    To to;
    memcpy(&to, &from, sizeof to);
    return to;
}

INLINE int lane_index() { return threadIdx.x % LANES; }
INLINE Word own_lanes() { return 0; }
INLINE Mask settled(Mask mask) { return mask; }
INLINE bool any_here(Mask mask) { return mask; }
INLINE int count_bits(unsigned bits) { return __popc(bits); }
INLINE int lowest_bit(u64 bits) { return __ffsll(bits) - 1; }
INLINE Real splat(real value) { return value; }
INLINE Real multiply_add(Real a, Real b, Real c) { return MATH(fma)(a, b, c); }
template <class F, class... T>
INLINE auto each_lane(F function, T... values) {
    return function(values...);
}

#else

#define INLINE inline __attribute__((always_inline))
#define OUTLINE static __attribute__((noinline))  // for what is large or rare, which keeps compiling short
#define OUTLINE_ON_CPU OUTLINE
#define LIBRARY(name) __builtin_##name
#define LOOKUP_TABLE static const
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#define UNROLL_SOME _Pragma("unroll 16")
#define NO_UNROLL _Pragma("nounroll")
// Lambdas too must be inlined, or the state leaves the registers.
#pragma clang attribute push(__attribute__((always_inline, min_vector_width(512))), apply_to = function)
#else
#define UNROLL _Pragma("GCC unroll 128")
#define UNROLL_SOME _Pragma("GCC unroll 16")
#define NO_UNROLL _Pragma("GCC unroll 1")
#endif

#if defined(__AVX512F__)
#define REGISTER_BYTES 64
#elif defined(__AVX__)
#define REGISTER_BYTES 32
#else
#define REGISTER_BYTES 16
#endif

typedef real Real __attribute__((vector_size(LANES * sizeof(real)), may_alias));
typedef word Word __attribute__((vector_size(LANES * sizeof(word)), may_alias));
using Mask = decltype(Real{} < Real{});

// A `Real` may take two registers, whose chains of latencies then overlap.
constexpr int REGISTERS = LANES * sizeof(real) > REGISTER_BYTES ? LANES * sizeof(real) / REGISTER_BYTES : 1;
typedef real Register __attribute__((vector_size(sizeof(Real) / REGISTERS), may_alias));
typedef word WordRegister __attribute__((vector_size(sizeof(Real) / REGISTERS), may_alias));

template <class To, class From>
INLINE To reinterpreted(From from) {
    To to;
    __builtin_memcpy(&to, &from, sizeof to);
    return to;
}

INLINE int lane_index() { return 0; }

// Numbers the lanes that this thread holds.
INLINE Word own_lanes() {
    Word numbers = {};
    UNROLL for (int index = 0; index < LANES; ++index) numbers[index] = index;
    return numbers;
}

// The same mask, with its origin hidden. Without mask registers, Clang would pack one of two registers into half a
// register wherever it is kept or combined, and unpack it for each use.
INLINE bool settled(bool flag) { return flag; }
INLINE Mask settled(Mask mask) {
#if REGISTER_BYTES == 32
    if constexpr (REGISTERS > 1)
        UNROLL for (int at = 0; at < REGISTERS; ++at) asm("" : "+x"(reinterpret_cast<Register*>(&mask)[at]));
#endif
    return mask;
}

INLINE unsigned lane_bits(Mask mask) {
    unsigned bits = 0;
#if REGISTER_BYTES == 32 && DOUBLE_PRECISION && LANES >= 4
    mask = settled(mask);
    UNROLL for (int at = 0; at < REGISTERS; ++at) bits |=
        __builtin_ia32_movmskpd256(reinterpret_cast<const Register*>(&mask)[at]) << 4 * at;
#elif defined(__clang__) && __clang_major__ >= 15 && defined(__x86_64__) && LANES >= 8
    typedef bool Bits __attribute__((ext_vector_type(LANES)));
    const Bits packed = __builtin_convertvector(mask, Bits);
    __builtin_memcpy(&bits, &packed, LANES / 8);
#elif defined(__AVX512DQ__) && DOUBLE_PRECISION && LANES == 8
    typedef i64 Signs __attribute__((vector_size(64)));
    bits = __builtin_ia32_cvtq2mask512(Signs(mask));
#elif defined(__AVX512DQ__) && !DOUBLE_PRECISION && LANES == 16
    bits = __builtin_ia32_cvtd2mask512(mask);
#elif defined(__AVX__) && !DOUBLE_PRECISION && LANES == 8
    bits = __builtin_ia32_movmskps256(Real(mask));
#else
    UNROLL for (int index = 0; index < LANES; ++index) bits |= unsigned(mask[index]) & (1u << index);
#endif
    return bits;
}

// Whether this thread has such a lane.
INLINE bool any_here(Mask mask) { return lane_bits(mask) != 0; }

INLINE int count_bits(unsigned bits) { return __builtin_popcount(bits); }
INLINE int lowest_bit(u64 bits) { return __builtin_ctzll(bits); }
INLINE Real splat(real value) { return value - Real{}; }

template <class F, class First, class... T>
INLINE First each_lane(F function, First first, T... values) {
    UNROLL for (int index = 0; index < LANES; ++index) first[index] = function(first[index], values[index]...);
    return first;
}

// Contraction is off, so that rate laws round alike on every back end. This is the way to ask for it.
template <class T>
INLINE T multiply_add(T a, T b, T c) {
#if defined(__FMA__) || defined(__aarch64__)
    if constexpr (sizeof(T) == sizeof(real)) return MATH(__builtin_fma)(a, b, c);
#if __has_builtin(__builtin_elementwise_fma)
    else return __builtin_elementwise_fma(a, b, c);
#else
    else return each_lane([](real x, real y, real z) { return MATH(__builtin_fma)(x, y, z); }, a, b, c);
#endif
#else
    return a * b + c;
#endif
}

#endif

// The lanes that lie side by side in memory from `first` on.
INLINE Real& lanes_at(const real* first) { return *(Real*)(first + lane_index()); }
INLINE Word& lanes_at(const word* first) { return *(Word*)(first + lane_index()); }

// A constant as a `real` or a `Real`.
template <class T>
INLINE T filled(real value) {
    return value - T{};
}

INLINE real infinity() { return reinterpreted<float>(0x7f800000u); }
INLINE real not_a_number() { return reinterpreted<float>(0x7fc00000u); }
INLINE Mask all_lanes() { return splat(0) == 0; }

template <class T>
INLINE T larger(T a, T b) {
    return a > b ? a : b;
}
template <class T>
INLINE T smaller(T a, T b) {
    return a < b ? a : b;
}

// AVX has instructions that mean just that. Clang overlooks them where one side is a constant, and takes two others.
#if !defined(__CUDACC__) && REGISTER_BYTES == 32 && DOUBLE_PRECISION && LANES >= 4
#define BY_INSTRUCTION(name, builtin)                                                                            \
    template <>                                                                                                  \
    INLINE Real name(Real a, Real b) {                                                                           \
        Register *ours = reinterpret_cast<Register*>(&a), *theirs = reinterpret_cast<Register*>(&b);             \
        UNROLL for (int at = 0; at < REGISTERS; ++at) ours[at] = __builtin_ia32_##builtin(ours[at], theirs[at]); \
        return a;                                                                                                \
    }
BY_INSTRUCTION(larger, maxpd256)
BY_INSTRUCTION(smaller, minpd256)
#endif
