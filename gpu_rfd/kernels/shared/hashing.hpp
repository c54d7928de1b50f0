// SplitMix64's output function, as in `cpu_reference/streams.py`.

#pragma once

#include "shared/lanes.hpp"

constexpr u64 GOLDEN = 0x9E3779B97F4A7C15ull;  // the distance between its positions

template <class W>
INLINE W mix(W z) {
    z = (z ^ (z >> 30)) * 0xBF58476D1CE4E5B9ull;
    z = (z ^ (z >> 27)) * 0x94D049BB133111EBull;
    return z ^ (z >> 31);
}
