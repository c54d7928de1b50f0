// Selection in a small network, where each lane may have another candidate.

#pragma once

#include "generated/formulas.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/target.hpp"

// With narrow registers, a load for each lane costs less than a blend for each reaction. With blocks, it does so
// sooner, as the rate needs no load of its own.
#if defined(__CUDACC__) || defined(__AVX512F__)
#define LOOKS_UP 0
#elif defined(__AVX__)
#define LOOKS_UP (REACTIONS > (DOUBLE_PRECISION ? 8 : 16) / (HAS_BLOCKS ? 2 : 1))
#else
#define LOOKS_UP (REACTIONS > (DOUBLE_PRECISION ? 4 : 8))
#endif

// What is looked up must lie in memory. Without this, the compiler keeps a second copy of it, which it spills.
template <class T>
INLINE void leave_in_memory(T& values) {
#ifndef __CUDACC__
    if constexpr (LOOKS_UP) asm volatile("" : : "r"(&values) : "memory");
#endif
}

LOOKUP_TABLE u64 STALE_BLOCKS[] = {STALE_AFTER};  // [candidate]

// Selection descends a binary sum tree that exists only in the unrolled code.
// A node at `Level` spans the 2^Level reactions from `First` on.
struct Selection {
    Real left_sums[REACTIONS];  // of each node, at the first reaction of its right half
    Mask right[DEPTH];
    alignas(Word) word candidates[LANES];  // if they are looked up

    // Returns the sum of `bound(j)` over all reactions.
    template <int Level = DEPTH, int First = 0, class Bound>
    INLINE Real add_up(Bound bound) {
        constexpr int MIDDLE = First + (1 << Level) / 2;
        if constexpr (Level == 0) return bound(First);
        else if constexpr (MIDDLE >= REACTIONS) return add_up<Level - 1, First>(bound);
        else {
            const Real left = left_sums[MIDDLE] = add_up<Level - 1, First>(bound);
            return covering_sum(left, add_up<Level - 1, MIDDLE>(bound));
        }
    }

    // `read.at<First>()` of the node at level `Stop` that each lane's turns lead to.
    template <int Stop, int Level = DEPTH, int First = 0, class Read>
    INLINE auto follow(Read read) const {
        if constexpr (Level == Stop) return read.template at<First>();
        else if constexpr (First + (1 << Level) / 2 >= REACTIONS) return follow<Stop, Level - 1, First>(read);
        else {
            const auto left = follow<Stop, Level - 1, First>(read);
            const auto other = follow<Stop, Level - 1, First + (1 << Level) / 2>(read);
            return right[Level - 1] ? other : left;
        }
    }

    template <int Level>
    struct LeftSum {
        const Real* sums;
        template <int First>
        INLINE Real at() const {
            if constexpr (First + (1 << Level) / 2 >= REACTIONS)
                return splat(not_a_number());  // which no target passes
            else return sums[First + (1 << Level) / 2];
        }
    };

    template <class F>
    struct Leaf {
        F value;
        template <int First>
        INLINE auto at() const {
            return value(First);
        }
    };

    // Finds the candidate, and returns how far into its share the target lies.
    template <int Level = DEPTH>
    INLINE Real select(Target<Real> target) {
        if constexpr (Level == 0) {
            if constexpr (LOOKS_UP || HAS_BLOCKS) number_candidates();
            return target.value();
        } else {
            const Real left = follow<Level>(LeftSum<Level>{left_sums});
            const Mask turns = right[Level - 1] = target.passes(left);
            const Target<Real> rest = target.minus(left);
            return select<Level - 1>({turns ? rest.high : target.high, turns ? rest.low : target.low});
        }
    }

    INLINE Mask has_chosen(int reaction) const {
        Mask is_chosen = all_lanes();
        UNROLL for (int level = 0; level < DEPTH; ++level) is_chosen =
            is_chosen & (reaction >> level & 1 ? right[level] : Mask(!right[level]));
        return is_chosen;
    }

    template <class F>
    INLINE Mask has_chosen_any(F is_among) const {
        return of_candidate([&](int j) { return is_among(j) ? all_lanes() : Mask{}; });
    }

    template <class F>
    INLINE auto of_candidate(F value) const {
        return follow<0>(Leaf<F>{value});
    }

    INLINE void number_candidates() {
        Word number = {};
        UNROLL for (int level = DEPTH - 1; level >= 0; --level) number =
            number + number + (right[level] ? Word{} + 1 : Word{});
        *(Word*)candidates = number;
        leave_in_memory(candidates);
    }

    // A bit for each block of terms that some lane's trial may change.
    INLINE u64 stale_blocks() const {
        u64 stale = 0;
#if HAS_BLOCKS
        UNROLL for (const word j : candidates) stale |= STALE_BLOCKS[j];
        asm volatile("" : "+r"(stale));  // or Clang puts this off, and keeps each lane's part in memory until then
#endif
        return stale;
    }

    // `entry(candidate, lane)` in each lane.
    template <class Result = Real, class F>
    INLINE Result looked_up(F entry) const {
        return each_lane([&](auto, word lane) { return entry(candidates[lane], lane); }, Result{}, own_lanes());
    }
};
