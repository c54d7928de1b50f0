// Entries in no order, among which the least of each of several keys is found in logarithmic time.
//
// Entry i has the children 2i + 1 and 2i + 2. Its field 2k holds key k, and the next one the least of that key in the
// entry and all below it.

#pragma once

#include "generated/formulas.hpp"
#include "shared/lanes.hpp"

struct Tournament {
    real* entries;
    int keys;

    INLINE real& key(i64 position, int k) const { return entries[position * ENTRY_SIZE + 2 * k]; }
    INLINE real& least(i64 position, int k) const { return entries[position * ENTRY_SIZE + 2 * k + 1]; }
};

// Passes a change of one entry upward, as far as it matters.
OUTLINE void replay(Tournament tree, i64 changed, i64 count) {
    for (i64 position = changed;; position = (position - 1) / 2) {
        bool matters = position == changed;
        for (int k = 0; k < tree.keys; ++k) {
            real least = tree.key(position, k);
            for (i64 child = 2 * position + 1; child < count && child <= 2 * position + 2; ++child)
                least = smaller(least, tree.least(child, k));
            matters |= least != tree.least(position, k);
            tree.least(position, k) = least;
        }
        if (!matters || position == 0) return;
    }
}

// The position of the entry with the least of a key. There must be some entry.
OUTLINE i64 winner(Tournament tree, int k) {
    const real least = tree.least(0, k);
    i64 position = 0;
    while (tree.key(position, k) != least) position = 2 * position + 1 + (tree.least(2 * position + 1, k) != least);
    return position;
}

// The last entry fills the gap. Returns the winner of the first key among the others, or 0 if there are none.
OUTLINE i64 withdraw(Tournament tree, i64 position, i64 count) {
    const i64 last = count - 1;
    if (last == 0) return 0;
    if (position < last) {
        UNROLL for (int field = 0; field < ENTRY_SIZE; ++field) tree.entries[position * ENTRY_SIZE + field] =
            tree.entries[last * ENTRY_SIZE + field];
        replay(tree, position, last);
    }
    replay(tree, (last - 1) / 2, last);
    return winner(tree, 0);
}
