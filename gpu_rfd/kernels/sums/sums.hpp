// This is `add_runs` of `cpu_reference/sums.py`. An item is one part of the sums of one slot, so none shares a sum.

#pragma once

#include "shared/lanes.hpp"
#include "sums/products.hpp"
#include "sums/task.hpp"

#define EACH_RUN_OF(own) NO_UNROLL for (i64 run = own.first; run < task.runs; run += task.slots)

INLINE void add_tallies(const Task& task, SlotRuns own) {
    double sums[4] = {};
    EACH_RUN_OF(own) {
        bool is_abandoned = false;
        NO_UNROLL for (i64 group = 0; group < task.groups; ++group) {
            const i64* tallies = task.tallies + group * task.tally_stride + 3 * run;
            UNROLL for (int k = 0; k < 3; ++k) sums[k] += smaller(double(tallies[k]), task.trial_limit + 1);
            is_abandoned |= tallies[0] > task.trial_limit;
        }
        sums[3] += is_abandoned;
    }
    UNROLL for (int k = 0; k < 4; ++k) task.tally_sums[4 * own.slot + k] += sums[k];
}

// Returns how many of some rising numbers are at most the value. It masks, as a branch would be mispredicted.
INLINE i64 count_up_to(const double* numbers, i64 count, double value) {
    i64 first = 0;
    for (; count > 1; count -= count / 2) first += count / 2 & -i64(numbers[first + count / 2 - 1] <= value);
    return first + (count > 0 && numbers[first] <= value);
}

INLINE void add_bins(const Task& task, SlotRuns own, i64 cell) {
    const double* weights = task.weights + own.point * task.weight_stride + cell;
    const auto bin_of = [&](double value) {
        return value == value ? count_up_to(task.edges, task.bin_count - 1, value) : -1;
    };
    EACH_RUN_OF(own) {
        const double* values = task.values + run * task.value_stride + task.value_rows[cell];
        i64 bins[MOST_TERMS];
        NO_UNROLL for (i64 k = 0; k < task.terms; ++k) bins[k] =
            bin_of(values[task.term_variants[k * task.padded + cell]]);
        NO_UNROLL for (i64 term = 0; term < task.terms; ++term) {
            const i64 bin = bins[term];
            bool is_counted = bin >= 0;  // once, if a bin has several terms
            double value = 0, size = 0;
            NO_UNROLL for (i64 k = 0; k < term; ++k) is_counted &= bins[k] != bin;
            NO_UNROLL for (i64 k = 1; k < task.terms; ++k) {
                const double part = ((bins[k] == bin) - (bins[0] == bin)) * weights[k * task.padded];
                value += part, size += k > 1 ? larger(part, -part) : 0;
            }
            value = (bins[0] == bin) * weights[0] + (larger(value, -value) > task.rounding * size ? value : 0);
            if (!is_counted || value == 0) continue;
            double* sums = task.bins + 4 * ((own.slot * task.cells + cell) * task.bin_count + bin);
            sums[0] += value, sums[1] += value * value, sums[2] += value * (bin == bin_of(values[0])), sums[3] += 1;
        }
    }
}

INLINE void add_histogram(const Task& task, SlotRuns own, i64 histogram, i64 variant) {
    const i64 condition = own.point % task.conditions;
    const i64* fields = task.histogram_fields + (condition * task.histogram_count + histogram) * HISTOGRAM_FIELDS;
    double* sums = task.histograms + (own.slot * task.variants + variant) * task.histogram_bins + fields[FIRST_BIN];
    if (fields[AXIS_COUNT] == 0) return;  // this condition has fewer histograms than another
    EACH_RUN_OF(own) {
        i64 lefts[MOST_AXES];
        double shares[MOST_AXES];
        NO_UNROLL for (int axis = 0; axis < fields[AXIS_COUNT]; ++axis) {
            const i64 row = fields[AXES + 3 * axis], count = fields[AXES + 3 * axis + 2];
            const double* knots = task.knots + fields[AXES + 3 * axis + 1];
            const double given = task.values[run * task.value_stride + row * task.variants + variant];
            const double value = smaller(larger(given, knots[0]), knots[count - 1]);
            const i64 left = lefts[axis] = count_up_to(knots + 1, count - 2, value);
            const double share = (value - knots[left]) / (knots[left + 1] - knots[left]);
            shares[axis] = fields[IS_SOFT] ? share : share >= 1;
        }
        NO_UNROLL for (int corner = 0; corner < 1 << fields[AXIS_COUNT]; ++corner) {
            i64 bin = 0;
            double share = 1;
            NO_UNROLL for (int axis = 0; axis < fields[AXIS_COUNT]; ++axis) {
                const int side = corner >> axis & 1;
                bin = bin * fields[AXES + 3 * axis + 2] + lefts[axis] + side;
                share *= side ? shares[axis] : 1 - shares[axis];
            }
            sums[bin] += share;
        }
    }
}

INLINE void work_on(const Task& task, i64 item, i64) {
    const SlotRuns own(task, item / task.parts);
    i64 part = item % task.parts;
    const i64 spans = (task.padded + SPAN_CELLS - 1) / SPAN_CELLS, binned = task.bin_count ? task.cells : 0;
    if (part < spans) return add_products(task, own, part);
    if ((part -= spans) < binned) return add_bins(task, own, part);
    if ((part -= binned) == 0) return add_tallies(task, own);
    add_histogram(task, own, (part - 1) / task.variants, (part - 1) % task.variants);
}
