// How both kinds of leap go through a team's variants, and through the tables of the network.

#pragma once

#include "generated/formulas.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"

#if IS_UNROLLED
#define EACH(index, count) UNROLL for (int index = 0; index < count; ++index)
#else
#define EACH(index, count) NO_UNROLL for (int index = 0; index < count; ++index)
#endif

template <class Variant>
struct VariantsOf {
    Variant* first;
    int count;

    INLINE VariantsOf(Slot slot)
        : first(reinterpret_cast<Variant*>(slot.job.workspace + slot.index * slot.job.slot_size)),
          count(int(slot.job.variants)) {}
    INLINE VariantsOf(Variant* first, int count) : first(first), count(count) {}

    INLINE VariantsOf copied_to(Variant* place) const {
        NO_UNROLL for (int index = 0; index < count; ++index) place[index] = first[index];
        return {place, count};
    }
    INLINE Variant* begin() const { return first; }
    INLINE Variant* end() const { return first + count; }
};

// Calls `use(row, change)` for each count that a reaction changes.
template <class Use>
INLINE void each_change(int j, Use use) {
    EACH(k, CHANGES) {
        if (STOICHIOMETRY[j * CHANGES + k] == 0) break;
        use(CHANGED_ROWS[j * CHANGES + k], STOICHIOMETRY[j * CHANGES + k]);
    }
}

INLINE real magnitude(real change) { return change < 0 ? -change : change; }
