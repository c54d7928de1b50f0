// What the host hands to the kernel of the control variates. `job.py` reads the struct from here.

#pragma once

#include "shared/lanes.hpp"

// The words are those of `cpu_reference/controls.py` and `lowering/drift.py`.
struct Task {
    i64 first_run;
    i64 runs;
    i64 points;
    i64 variants;
    i64 width;   // of a row of the records and the corrections, which holds the variants of all groups
    i64 chunks;  // of LANES variants
    i64 stops;
    i64 readouts;
    i64 period;  // the runs after which their coefficients repeat
    i64 coefficient_stride;
    i64 quantities;
    i64 flows;
    i64 intervals;
    i64 outputs;
    i64 observables;
    i64 effects;                 // the rows of a matrix
    i64 carried;                 // the effects that are kept from stop to stop, which is none when going forward
    i64 scratch_size;            // of each worker, in blocks
    const double* stop_fields;   // [stop][Stop]
    const double* records;       // [run][stop][readout][width]
    const double* coefficients;  // [run][coefficient][variant]
    const double* edges;
    const i32* output_of_stop;
    const i32* quantity_rows;
    const i32* rate_constants;  // [flow], or the complement of a law's number
    const i32* factor_starts;   // [flow], of mass action
    const i32* factor_rows;
    const double* factor_offsets;
    const i32* change_starts;  // [flow]
    const i32* changed;
    const double* changes;
    const double* matrix_entries;    // [point][chunk][interval][entry][lane]
    const i32* matrix_starts;        // [effect]
    const i32* matrix_columns;       // [entry]
    const double* gradient_entries;  // [point][chunk][output][entry][lane]
    const i32* gradient_starts;      // [observable]
    const i32* gradient_columns;
    const double* trends;  // [point][chunk][interval][end][degree][quantity][lane]
    double* scratch;
    double* corrections;  // [run][output][observable][width]
};
