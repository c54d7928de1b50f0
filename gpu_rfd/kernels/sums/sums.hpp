// The sums of `summaries/pairs.py` in one pass over the records, where NumPy takes a dozen.
//
// An *entry* is one observable at one time, and in a sweep at one point. Powers are summed about the first run's
// value, which keeps a constant contrast exact, and are moved to the mean at the end.

#pragma once

#include "shared/lanes.hpp"

// `job.py` reads the struct from here. Strides and places count doubles.
struct Summation {
    i64 runs;
    i64 entries;
    i64 contrasts;
    i64 terms;
    i64 variants;
    i64 is_forward;    // whether each contrast is the next variant less the first
    i64 block;         // the entries whose sums stay in the nearest cache
    i64 value_stride;  // from one run to the next
    i64 correction_stride;
    double rounding;
    const double* values;
    const double* corrections;  // or null, and then the partner is the nominal value
    const i64* value_places;    // [entry], of its first variant
    const i64* correction_places;
    const i64* weight_places;
    const i64* picked;      // [term][contrast], a variant
    const double* weights;  // [point][term][contrast]
    double* scratch;        // [4][entry of a block][contrast]
    double* sums;           // [Sum][entry][contrast], zero at first
};

enum Sum { OF_CONTRAST = 0, OF_PARTNER = 4, CROSS = 8, DIFFERED = 9, SUMS = 10 };  // four powers of each

using Array = double* __restrict__;
using Input = const double* __restrict__;

INLINE const double* values_of(const Summation& task, i64 run, i64 entry) {
    return task.values + run * task.value_stride + task.value_places[entry];
}

// Whether all variants agree in some entries of a run, as they do in much of a large model.
INLINE bool is_unmoved(const Summation& task, i64 run, i64 first, i64 last) {
    i64 moved = 0;
    for (i64 entry = first; entry < last && !moved; ++entry) {
        Input values = values_of(task, run, entry);
        for (i64 variant = 0; variant < task.variants; ++variant) moved |= values[variant] - values[0] != 0;
    }
    return !moved;
}

// A later run's values lie too far off for the processor to foresee.
INLINE void prefetch(const Summation& task, i64 run, i64 first, i64 last) {
    for (i64 entry = first; entry < last; ++entry) {
        for (i64 variant = 0; variant < task.variants; variant += 8)
            __builtin_prefetch(values_of(task, run, entry) + variant);
    }
}

// Of one entry in one run, as `Slab.contrasts` has them.
INLINE void take_contrasts(const Summation& task, Input values, Input weights, Array found) {
    const i64 count = task.contrasts, *variants = task.picked;
    if (task.is_forward) {
        for (i64 c = 0; c < count; ++c) found[c] = (values[1 + c] - values[0]) * weights[count + c];
        return;
    }
    if (task.terms == 2) {
        NO_UNROLL for (i64 c = 0; c < count; ++c) found[c] =
            (values[variants[count + c]] - values[variants[c]]) * weights[count + c];
        return;
    }
    NO_UNROLL for (i64 c = 0; c < count; ++c) {
        double total = 0, size = 0;
        NO_UNROLL for (i64 at = count + c; at < task.terms * count; at += count) {
            const double part = (values[variants[at]] - values[variants[c]]) * weights[at];
            total += part, size += at == count + c ? 0 : __builtin_fabs(part);
        }
        found[c] = total * (__builtin_fabs(total) > task.rounding * size);
    }
}

INLINE void add_powers(i64 size, Input values, Input origins, Array first, Array second, Array third, Array fourth) {
    for (i64 at = 0; at < size; ++at) {
        const double deviation = values[at] - origins[at], square = deviation * deviation;
        first[at] += deviation, second[at] += square, third[at] += square * deviation, fourth[at] += square * square;
    }
}

INLINE void add_powers(i64 size, Input values, Input origins, double* sums, i64 apart) {
    add_powers(size, values, origins, sums, sums + apart, sums + 2 * apart, sums + 3 * apart);
}

INLINE void add_products(i64 size, Input a, Input a_origins, Input b, Input b_origins, Array cross, Array differed) {
    for (i64 at = 0; at < size; ++at) {
        cross[at] += (a[at] - a_origins[at]) * (b[at] - b_origins[at]);
        differed[at] += a[at] != 0;
    }
}

INLINE void move_to_mean(i64 size, double runs, Input origins, Array first, Array second, Array third, Array fourth) {
    for (i64 at = 0; at < size; ++at) {
        const double shift = first[at] / runs, spread = second[at] - shift * first[at];
        fourth[at] -= shift * (4 * third[at] - shift * (6 * second[at] - 3 * shift * first[at]));
        third[at] -= shift * (3 * second[at] - 2 * shift * first[at]);
        second[at] = spread < 0 ? 0 : spread;
        first[at] = origins[at] + shift;
    }
}

INLINE void sum_block(const Summation& task, i64 first, i64 last) {
    const i64 count = task.contrasts, size = (last - first) * count, apart = task.entries * count;
    double *origins = task.scratch, *partner_origins = origins + size, *sums = task.sums + first * count;
    double *own = sums + OF_CONTRAST * apart, *other = sums + OF_PARTNER * apart, *cross = sums + CROSS * apart;
    const bool are_origins_zero = !task.corrections && is_unmoved(task, 0, first, last);
    for (i64 run = 0; run < task.runs; ++run) {
        prefetch(task, run + 2, first, last);
        if (run > 0 && are_origins_zero && is_unmoved(task, run, first, last)) {  // so only the partners add anything
            for (i64 entry = first, at = 0; entry < last; ++entry, at += count)
                add_powers(1, values_of(task, run, entry), partner_origins + at, other + at, apart);
            continue;
        }
        double *contrasts = run == 0 ? origins : origins + 2 * size, *partners = contrasts + size;
        for (i64 entry = first, at = 0; entry < last; ++entry, at += count) {
            const double* weights = task.weights + task.weight_places[entry];
            const double* values = values_of(task, run, entry);
            take_contrasts(task, values, weights, contrasts + at);
            if (task.corrections) {
                values = task.corrections + run * task.correction_stride + task.correction_places[entry];
                take_contrasts(task, values, weights, partners + at);
                for (i64 c = at; c < at + count; ++c) partners[c] += contrasts[c];
            } else {  // all the entry's contrasts have one partner, whose powers are summed for the first alone
                for (i64 c = at; c < at + count; ++c) partners[c] = values[0];
                add_powers(1, partners + at, partner_origins + at, other + at, apart);
            }
        }
        add_powers(size, contrasts, origins, own, apart);
        if (task.corrections) add_powers(size, partners, partner_origins, other, apart);
        add_products(size, contrasts, origins, partners, partner_origins, cross, sums + DIFFERED * apart);
    }
    for (int power = 0; power < 4 && !task.corrections; ++power) {
        for (double* entry = other + power * apart; entry < other + power * apart + size; entry += count)
            for (i64 c = 1; c < count; ++c) entry[c] = entry[0];
    }
    for (i64 at = 0; at < size; ++at) cross[at] -= own[at] * other[at] / task.runs;
    move_to_mean(size, task.runs, origins, own, own + apart, own + 2 * apart, own + 3 * apart);
    move_to_mean(size, task.runs, partner_origins, other, other + apart, other + 2 * apart, other + 3 * apart);
}

#include "shared/exports.hpp"

extern "C" EXPORTED void sum_pairs(const Summation* shared) {
    const Summation task = *shared;  // a copy that no store can alias
    for (i64 first = 0; first < task.entries; first += task.block)
        sum_block(task, first, smaller(first + task.block, task.entries));
}
