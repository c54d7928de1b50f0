// What the host hands to the kernel of the sums. `job.py` reads the struct from here.

#pragma once

#include "shared/lanes.hpp"

// The words are those of `cpu_reference/sums.py`.
struct Task {
    i64 first_run;  // how many runs were added before
    i64 runs;
    i64 points;
    i64 slots;
    i64 variants;
    i64 cells;
    i64 padded;  // the cells, with spare ones that repeat the last
    i64 terms;
    i64 origin_count;
    i64 product_count;
    i64 bin_count;
    i64 conditions;       // which is how many lists of histograms there are
    i64 histogram_count;  // in the longest list
    i64 histogram_bins;
    i64 groups;
    i64 parts;              // the items that each slot has
    i64 value_stride;       // from one run to the next
    i64 correction_stride;  // or 0 if there are none
    i64 tally_stride;       // from one group to the next
    i64 weight_stride;      // from one point to the next, or 0 if all share the weights
    double rounding;
    double trial_limit;
    const double* values;
    const double* corrections;
    const i64* tallies;           // [group][run][3]
    const i64* value_rows;        // [cell]: where its variants begin among a run's values
    const i64* correction_rows;   // [cell]
    const i32* term_variants;     // [term][cell]
    const double* weights;        // [point][term][cell]
    const i32* factors;           // [product][2], which are features
    const double* edges;          // [bin - 1]
    const i64* histogram_fields;  // [condition][histogram][HistogramField]
    const double* knots;
    double* origins;  // this and the rest are the arrays of `Totals`
    double* products;
    double* tally_sums;
    double* bins;
    double* histograms;
};

enum Feature { ONE, DIFFERS, VALUE_SQUARED, CONTROLLED_SQUARED, SPREAD, VALUE, NOMINAL, CONTROLLED, TERM };

// From AXES on come three fields for each axis: its row among the values, its first knot, and its number of knots.
enum HistogramField { AXIS_COUNT, IS_SOFT, FIRST_BIN, AXES };
constexpr int MOST_AXES = 3, HISTOGRAM_FIELDS = AXES + 3 * MOST_AXES;

// The runs of one slot, among those that are being added.
struct SlotRuns {
    i64 first, slot, point;

    INLINE SlotRuns(const Task& task, i64 first)
        : first(first), slot((task.first_run + first) % task.slots), point(slot % task.points) {}
};
