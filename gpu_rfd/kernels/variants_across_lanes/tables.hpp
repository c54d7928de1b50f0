// Where the counts and the fluctuation intervals of one run's variants lie.
//
// The counts of one species in all variants lie side by side, and are taken a chunk of LANES at a time. In CUDA a
// team of threads holds a run, and each thread owns the entries of its lane.

#pragma once

#include "shared/lanes.hpp"

#define EACH_CHUNK NO_UNROLL for (i64 chunk = 0; chunk < tables.padded; chunk += LANES)

// One chunk of lanes in each row of a table.
struct Rows {
    const real* first;
    i64 stride;
    INLINE Real& operator[](int row) const { return lanes_at(first + row * stride); }
};

// What all variants share of a row. Most firings move them all alike, and touch only the first three.
struct Common {
    real shift;           // is part of the count in every variant
    real least, most;     // no variant leaves its interval while the shift stays within these
    real top;             // the highest end of any variant's interval
    real slack;           // the share of that which is width
    real level, balance;  // as in `cpu_reference/widths.py`
    real narrowed;        // how many of the reactions that read it are bounded at the exact counts

    INLINE bool may_have_escaped() const { return (shift < least) | (shift > most); }
};

// The state `x`, as a formula reads it.
struct Counts {
    Rows counts;
    const Common* common;
    INLINE Real operator[](int row) const { return counts[row] + common[row].shift; }
};

INLINE void assign(Counts x, int row, Real value) { x.counts[row] = value - x.common[row].shift; }

// What is kept for each row in each variant: the count less the common shift, and the ends of its interval.
enum Part { COUNT, LOWER, UPPER, PARTS };

struct Tables {
    real* first;  // [row][Part][variant], where the row after the last is scratch
    Common* common;
    const real* coefficients;
    i64 padded;

    INLINE real* at(int row, Part part) const { return first + (PARTS * row + part) * padded; }
    INLINE Rows rows(Part part, i64 chunk) const { return {at(0, part) + chunk, PARTS * padded}; }
    INLINE Counts x(i64 chunk) const { return {rows(COUNT, chunk), common}; }
    INLINE Rows c(i64 chunk) const { return {coefficients + chunk, padded}; }
    INLINE Real& scratch(Part part, i64 chunk) const { return lanes_at(at(ROWS, part) + chunk); }
};
