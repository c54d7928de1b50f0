// `corrections` of `cpu_reference/controls.py`, for one chunk of variants in a block of runs.
//
// The matrices are far larger than any cache. The runs of a block share them, so each entry is fetched once for all.

#pragma once

#include "controls/task.hpp"
#include "generated/flows.hpp"
#include "shared/lanes.hpp"

#define EACH_RUN UNROLL for (int run = 0; run < BLOCK_RUNS; ++run)

// Neighbouring variants, which need not be aligned. If there are fewer than lanes, the last one is repeated.
INLINE Real variants_at(const double* first) {
    alignas(Real) double values[LANES];
    UNROLL for (int index = 0; index < LANES; ++index) values[index] = first[smaller(index, USED_LANES - 1)];
    return *(Real*)values;
}

INLINE void store_variants(double* first, Real values) {
    UNROLL for (int index = 0; index < USED_LANES; ++index) first[index] = ((const double*)&values)[index];
}

using Block = Real[BLOCK_RUNS];

// Adds one row of a matrix, times a vector for each run.
INLINE void add_product(Block& sums, const Real* row, const Block* vectors, i64 size) {
    Block held;
    EACH_RUN held[run] = sums[run];
    NO_UNROLL for (i64 column = 0; column < size; ++column) {
        const Real weight = row[column];
        EACH_RUN held[run] = multiply_add(weight, vectors[column][run], held[run]);
    }
    EACH_RUN sums[run] = held[run];
}

// A worker's memory, and what it knows of its runs.
struct Filter {
    const Task& task;
    i64 first_variant;
    i64 runs[BLOCK_RUNS];
    Real *x, *amounts, *drifts, *coefficients;
    Block *expected, *deviations, *carried;

    INLINE Filter(const Task& task, i64 worker)
        : task(task),
          x((Real*)task.scratch + worker * task.scratch_size),
          amounts(x + task.rows),
          drifts(amounts + task.quantities),
          coefficients(drifts + task.quantities),
          expected((Block*)(coefficients + BLOCK_RUNS * task.coefficient_count)),
          deviations(expected + task.quantities),
          carried(deviations + task.quantities) {}

    INLINE const Real* coefficients_of(int run) const { return coefficients + run * task.coefficient_count; }
    INLINE double time_of(int run, i64 stop) const { return task.times[runs[run] * task.stops + stop]; }

    INLINE void begin() {
        NO_UNROLL for (int run = 0; run < BLOCK_RUNS; ++run) {
            const double* given = task.coefficients + runs[run] * task.coefficient_stride + first_variant;
            NO_UNROLL for (i64 c = 0; c < task.coefficient_count; ++c) coefficients[run * task.coefficient_count + c] =
                variants_at(given + c * task.variants);
            find_amounts(run, 0);
            NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) expected[q][run] = amounts[q];
            NO_UNROLL for (i64 effect = 0; effect < task.effects; ++effect) carried[effect][run] = Real{};
        }
    }

    INLINE void find_amounts(int run, i64 stop) {
        const double* record = task.records + (runs[run] * task.stops + stop) * task.readouts * task.variants;
        NO_UNROLL for (i64 row = 0; row < task.rows - 1; ++row) x[row] =
            variants_at(record + row * task.variants + first_variant);
        x[task.rows - 1] = splat(1);
        NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) amounts[q] = x[task.quantity_rows[q]], drifts[q] = Real{};
        Real offsets[OFFSETS + 1];
        all_offsets(offsets, x, coefficients_of(run), splat(time_of(run, stop)));
        UNROLL for (int k = 0; k < OFFSETS; ++k) amounts[offset_quantity(k)] += offsets[k];
    }

    // Of the state that `find_amounts` has read.
    INLINE void find_drifts(int run, i64 stop) {
        const Real* c = coefficients_of(run);
        Real laws[LAWS + 1];
        all_laws(laws, x, c, splat(time_of(run, stop)));
        NO_UNROLL for (i64 flow = 0; flow < task.flows; ++flow) {
            const i32 constant = task.rate_constants[flow];
            Real rate = constant < 0 ? laws[~constant] : c[constant];
            NO_UNROLL for (i64 k = flow * task.order; constant >= 0 && k < (flow + 1) * task.order; ++k) rate *=
                x[task.factor_rows[k]] - task.factor_offsets[k];
            NO_UNROLL for (i32 k = task.change_starts[flow]; k < task.change_starts[flow + 1]; ++k)
                drifts[task.changed[k]] = multiply_add(rate, splat(task.changes[k]), drifts[task.changed[k]]);
        }
    }

    INLINE void take_sample(i64 stop, i64 interval, const Real* matrix, const Real* trends, i64 first_effect) {
        const i64 size = task.quantities;
        const double start = task.edges[interval], length = task.edges[interval + 1] - start;
        NO_UNROLL for (int run = 0; run < BLOCK_RUNS; ++run) {
            find_amounts(run, stop);
            find_drifts(run, stop);
            const double share = (time_of(run, stop) - start) / length;
            const double line = 2 * share - 1, parabola = 6 * share * (share - 1) + 1;
            NO_UNROLL for (i64 q = 0; q < size; ++q) {
                const Real at_start = (1 - share) * length * drifts[q] - amounts[q];
                const Real at_end = amounts[q] + share * length * drifts[q];
                deviations[q][run] = expected[q][run] + at_start - (line * trends[q] + parabola * trends[size + q]);
                expected[q][run] = at_end - (line * trends[2 * size + q] + parabola * trends[3 * size + q]);
            }
        }
        Block* sums = task.is_forward ? expected : carried;
        NO_UNROLL for (i64 effect = first_effect; effect < task.effects; ++effect)
            add_product(sums[effect], matrix + effect * size, deviations, size);
    }

    INLINE void take_output(i64 stop, i64 output, const Real* gradients) {
        NO_UNROLL for (int run = 0; run < BLOCK_RUNS; ++run) {
            find_amounts(run, stop);
            NO_UNROLL for (i64 q = 0; q < task.quantities; ++q) deviations[q][run] = expected[q][run] - amounts[q];
        }
        NO_UNROLL for (i64 observable = 0; observable < task.observables; ++observable) {
            const i64 entry = output * task.observables + observable, entries = task.outputs * task.observables;
            Block sums;
            EACH_RUN sums[run] = task.is_forward ? Real{} : carried[entry][run];
            add_product(sums, gradients + observable * task.quantities, deviations, task.quantities);
            EACH_RUN store_variants(task.corrections + (runs[run] * entries + entry) * task.variants + first_variant,
                                    sums[run]);
        }
    }
};

// A block has runs of one point. The last block and the last chunk repeat some runs and variants, to be whole.
INLINE void correct_block(Filter& filter, i64 block, i64 chunk) {
    const Task& task = filter.task;
    const i64 offset = block % task.points, first = offset + block / task.points * BLOCK_RUNS * task.points;
    if (first >= task.runs) return;
    EACH_RUN filter.runs[run] = first + run * task.points < task.runs ? first + run * task.points : first;
    filter.first_variant = smaller(chunk * LANES, task.variants - USED_LANES);
    filter.begin();

    const i64 table = (task.first_run + offset) % task.points * task.chunks + chunk, size = task.quantities;
    const Real* matrix = (const Real*)task.matrices + table * task.intervals * task.effects * size;
    const Real* gradients = (const Real*)task.gradients + table * task.outputs * task.observables * size;
    const Real* trends = (const Real*)task.trends + table * task.intervals * 4 * size;
    NO_UNROLL for (i64 stop = 1, interval = 0, output = 0; stop < task.stops; ++stop) {
        if (task.output_of_stop[stop - 1] >= 0) {
            filter.take_output(stop, output++, gradients);
            gradients += task.observables * size;
        } else {
            filter.take_sample(stop, interval++, matrix, trends, task.is_forward ? 0 : output * task.observables);
            matrix += task.effects * size, trends += 4 * size;
        }
    }
}

// One worker's share of the blocks from `first` up to `last`.
INLINE void correct(const Task& task, i64 worker, i64 first, i64 last) {
    Filter filter(task, worker);
    NO_UNROLL for (i64 block = first + worker; block < last; block += task.workers) {
        NO_UNROLL for (i64 chunk = 0; chunk < task.chunks; ++chunk) correct_block(filter, block, chunk);
    }
}
