// What the host hands to the kernel of the control variates. `job.py` reads the struct from here.

#pragma once

#include "shared/lanes.hpp"

// The words are those of `cpu_reference/controls.py` and `lowering/drift.py`.
struct Task {
    i64 first_run;
    i64 runs;
    i64 points;
    i64 variants;
    i64 chunks;  // of LANES variants
    i64 stops;
    i64 readouts;
    i64 rows;  // of the state, with the constant one
    i64 coefficient_count;
    i64 coefficient_stride;  // from one run's table to the next, or 0 if all share one
    i64 quantities;
    i64 flows;
    i64 order;  // the most factors of mass action
    i64 intervals;
    i64 outputs;
    i64 observables;
    i64 effects;  // the rows of a matrix
    i64 is_forward;
    i64 workers;
    i64 scratch_size;            // of each worker, in vectors
    const double* times;         // [run][stop]
    const double* records;       // [run][stop][readout][variant]
    const double* coefficients;  // [run][coefficient][variant]
    const double* edges;
    const i32* output_of_stop;
    const i32* quantity_rows;
    const i32* rate_constants;  // [flow], or the complement of a law's number
    const i32* factor_rows;     // [flow][order]
    const double* factor_offsets;
    const i32* change_starts;  // [flow]
    const i32* changed;
    const double* changes;
    const double* matrices;   // [point][chunk][interval][effect][quantity][lane], and the next two likewise
    const double* gradients;  // [output][observable][quantity]
    const double* trends;     // [interval][end][degree][quantity]
    double* scratch;
    double* corrections;  // [run][output][observable][variant]
};
