// `corrections` of `cpu_reference/controls.py`, for a few chunks of variants in a block of runs.
//
// The runs of a block share each weight and each entry of a table, so those are fetched once for all of them.

#pragma once

#include "controls/task.hpp"
#include "generated/flows.hpp"
#include "shared/lanes.hpp"
#include "shared/stops.hpp"

#define EACH_RUN UNROLL for (int run = 0; run < BLOCK_RUNS; ++run)
#define EACH_RUN_IN_TURN NO_UNROLL for (int run = 0; run < BLOCK_RUNS; ++run)  // for the formulas, which may be long

using Block = Real[BLOCK_RUNS];

// One chunk's view of a table [row][variant]. If there are fewer variants than lanes, the last one is repeated.
struct Columns {
    const double* first;
    i64 width;

    INLINE Real operator[](i64 row) const {
        alignas(Real) double values[LANES];
        UNROLL for (int k = 0; k < LANES; ++k) values[k] = first[row * width + smaller(k, USED_LANES - 1)];
        return *(Real*)values;
    }
};

INLINE void store_variants(double* first, Real values) {
    UNROLL for (int index = 0; index < USED_LANES; ++index) first[index] = ((const double*)&values)[index];
}

// A matrix of which only the entries are stored that can differ from 0.
struct SparseMatrix {
    const Real* entries;
    const i32 *starts, *columns;

    // Adds one of its rows, times a vector for each run.
    INLINE void add_product(Block& sums, i64 row, const Block* vectors) const {
        Block held;
        EACH_RUN held[run] = sums[run];
        NO_UNROLL for (i32 k = starts[row]; k < starts[row + 1]; ++k) {
            const Block& vector = vectors[columns[k]];
            EACH_RUN held[run] = multiply_add(entries[k], vector[run], held[run]);
        }
        EACH_RUN sums[run] = held[run];
    }
};

// One chunk of variants in a block of runs.
struct Filter {
    const Task& task;
    const i64 *runs, *starts;  // the latter say where each run's coefficients begin
    i64 first_variant;
    i64 table;                       // of the weights, for this chunk and point
    Block *expected, *carried;       // from stop to stop
    Block *amounts, *drifts, *laws;  // of one stop, so that all chunks can use the same room

    INLINE Filter(const Task& task, const i64* runs, const i64* starts, i64 chunk, Block* scratch)
        : task(task),
          runs(runs),
          starts(starts),
          first_variant(smaller(chunk * LANES, task.variants - USED_LANES)),
          table((task.first_run + runs[0]) % task.points * task.chunks + chunk),
          expected(scratch + 2 * task.quantities + LAWS + chunk % ITEM_CHUNKS * (task.quantities + task.carried)),
          carried(expected + task.quantities),
          amounts(scratch),
          drifts(amounts + task.quantities),
          laws(drifts + task.quantities) {}

    INLINE double time_of(int run, i64 stop) const {
        return time_of_stop(task.stop_fields, stop, task.first_run + runs[run]);
    }

    INLINE Columns state_of(int run, i64 stop) const {
        const i64 record = (runs[run] * task.stops + stop) * task.readouts * task.width;
        return {task.records + record + first_variant, task.width};
    }

    INLINE Columns coefficients_of(int run) const {
        return {task.coefficients + starts[run] + first_variant, task.variants};
    }

    INLINE void find_amounts(i64 stop) const {
        Columns x[BLOCK_RUNS];
        EACH_RUN x[run] = state_of(run, stop);
        NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) {
            const i64 row = task.quantity_rows[q];
            EACH_RUN amounts[q][run] = x[run][row];
        }
        if constexpr (OFFSETS > 0) EACH_RUN_IN_TURN {
                Real offsets[OFFSETS + 1];
                all_offsets(offsets, x[run], coefficients_of(run), splat(time_of(run, stop)));
                UNROLL for (int k = 0; k < OFFSETS; ++k) amounts[offset_quantity(k)][run] += offsets[k];
            }
    }

    INLINE void find_drifts(i64 stop) const {
        Columns x[BLOCK_RUNS], c[BLOCK_RUNS];
        EACH_RUN x[run] = state_of(run, stop), c[run] = coefficients_of(run);
        if constexpr (LAWS > 0) EACH_RUN_IN_TURN {
                Real values[LAWS + 1];
                all_laws(values, x[run], c[run], splat(time_of(run, stop)));
                UNROLL for (int k = 0; k < LAWS; ++k) laws[k][run] = values[k];
            }
        NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) EACH_RUN drifts[q][run] = Real{};
        NO_UNROLL for (i64 flow = 0; flow < task.flows; ++flow) {
            const i64 constant = task.rate_constants[flow];
            Block rate;
            if (constant < 0) {
                EACH_RUN rate[run] = laws[~constant][run];
            } else {
                EACH_RUN rate[run] = c[run][constant];
            }
            NO_UNROLL for (i32 k = task.factor_starts[flow]; k < task.factor_starts[flow + 1]; ++k) {
                const i64 row = task.factor_rows[k];
                const double offset = task.factor_offsets[k];
                EACH_RUN rate[run] *= x[run][row] - offset;
            }
            NO_UNROLL for (i32 k = task.change_starts[flow]; k < task.change_starts[flow + 1]; ++k) {
                Block& drift = drifts[task.changed[k]];
                const Real change = splat(task.changes[k]);
                EACH_RUN drift[run] = multiply_add(rate[run], change, drift[run]);
            }
        }
    }

    // After `find_amounts` at time 0.
    INLINE void begin() const {
        NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) EACH_RUN expected[q][run] = amounts[q][run];
        NO_UNROLL for (i64 effect = 0; effect < task.carried; ++effect) EACH_RUN carried[effect][run] = Real{};
    }

    // After `find_amounts`, as is the next. Both leave deviations in the place of the amounts.
    INLINE void take_sample(i64 stop, i64 interval, i64 first_effect) const {
        find_drifts(stop);
        const i64 size = task.quantities, place = table * task.intervals + interval;
        const Real* trends = (const Real*)task.trends + place * 4 * size;
        const double start = task.edges[interval], length = task.edges[interval + 1] - start;
        NO_UNROLL for (int run = 0; run < BLOCK_RUNS; ++run) {
            const double share = (time_of(run, stop) - start) / length;
            const double line = 2 * share - 1, parabola = 6 * share * (share - 1) + 1;
            NO_UNROLL for (i64 q = 0; q < size; ++q) {
                const Real at_start = (1 - share) * length * drifts[q][run] - amounts[q][run];
                const Real at_end = amounts[q][run] + share * length * drifts[q][run];
                amounts[q][run] = expected[q][run] + at_start - (line * trends[q] + parabola * trends[size + q]);
                expected[q][run] = at_end - (line * trends[2 * size + q] + parabola * trends[3 * size + q]);
            }
        }
        const Real* entries = (const Real*)task.matrix_entries + place * task.matrix_starts[task.effects];
        const SparseMatrix matrix = {entries, task.matrix_starts, task.matrix_columns};
        Block* sums = task.carried ? carried : expected;
        NO_UNROLL for (i64 effect = first_effect; effect < task.effects; ++effect)
            matrix.add_product(sums[effect], effect, amounts);
    }

    INLINE void take_output(i64 output) const {
        NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) EACH_RUN amounts[q][run] =
            expected[q][run] - amounts[q][run];
        const i64 place = table * task.outputs + output, all_entries = task.outputs * task.observables;
        const Real* entries = (const Real*)task.gradient_entries + place * task.gradient_starts[task.observables];
        const SparseMatrix gradients = {entries, task.gradient_starts, task.gradient_columns};
        NO_UNROLL for (i64 observable = 0; observable < task.observables; ++observable) {
            const i64 entry = output * task.observables + observable;
            Block sums;
            EACH_RUN sums[run] = task.carried ? carried[entry][run] : Real{};
            gradients.add_product(sums, observable, amounts);
            double* first = task.corrections + entry * task.width + first_variant;
            EACH_RUN store_variants(first + runs[run] * all_entries * task.width, sums[run]);
        }
    }
};

// An item is a block of runs of one point, and up to ITEM_CHUNKS chunks. The last block and the last chunk repeat some
// runs and variants, to be whole. Taking the chunks stop by stop reads the records in their order.
INLINE void work_on(const Task& task, i64 item, i64 worker) {
    Block* scratch = (Block*)task.scratch + worker * task.scratch_size;
    const i64 items_of_a_block = (task.chunks + ITEM_CHUNKS - 1) / ITEM_CHUNKS, block = item / items_of_a_block;
    const i64 first_chunk = item % items_of_a_block * ITEM_CHUNKS;
    const i64 first_run = block % task.points + block / task.points * BLOCK_RUNS * task.points;
    if (first_run >= task.runs) return;
    i64 runs[BLOCK_RUNS], starts[BLOCK_RUNS];
    EACH_RUN runs[run] = first_run + run * task.points < task.runs ? first_run + run * task.points : first_run;
    EACH_RUN starts[run] = runs[run] % task.period * task.coefficient_stride;

    NO_UNROLL for (i64 stop = 0, interval = 0, output = 0; stop < task.stops; ++stop) {
        const bool is_output = stop > 0 && task.output_of_stop[stop - 1] >= 0;
        NO_UNROLL for (i64 chunk = first_chunk; chunk < smaller(first_chunk + ITEM_CHUNKS, task.chunks); ++chunk) {
            const Filter filter(task, runs, starts, chunk, scratch);
            filter.find_amounts(stop);
            if (stop == 0) {
                filter.begin();
            } else if (is_output) {
                filter.take_output(output);
            } else {
                filter.take_sample(stop, interval, task.carried ? output * task.observables : 0);
            }
        }
        output += is_output, interval += stop > 0 && !is_output;
    }
}
