// Sums the products of features, with neighbouring cells across the lanes.
//
// Each sum takes its runs one by one in their order, so it is the same to the last bit for any batches and threads.

#pragma once

#include "shared/lanes.hpp"
#include "sums/task.hpp"

#define EACH_RUN UNROLL for (int run = 0; run < BLOCK_RUNS; ++run)

constexpr int FEATURES = TERM + MOST_TERMS;
using Block = Real[BLOCK_RUNS];

// Some neighbouring cells in a block of runs.
struct Cells {
    const Task& task;
    i64 first;
    const double* weights;
    const i64* runs;

    INLINE Real weight(i64 term) const { return *(const Real*)(weights + term * task.padded + first); }

    // The term -1 stands for the nominal variant.
    INLINE void gather(Block& found, const double* values, i64 stride, const i64* rows, i64 term) const {
        i64 places[LANES];
        UNROLL for (int k = 0; k < LANES; ++k) places[k] =
            rows[first + k] + (term < 0 ? 0 : task.term_variants[term * task.padded + first + k]);
        EACH_RUN {
            alignas(Real) double numbers[LANES];
            UNROLL for (int k = 0; k < LANES; ++k) numbers[k] = values[runs[run] * stride + places[k]];
            found[run] = *(const Real*)numbers;
        }
    }

    INLINE void combine(Block& found, const double* values, i64 stride, const i64* rows) const {
        Block base, term, total, size;
        gather(base, values, stride, rows, 0);
        EACH_RUN total[run] = size[run] = Real{};
        NO_UNROLL for (i64 k = 1; k < task.terms; ++k) {
            gather(term, values, stride, rows, k);
            EACH_RUN {
                const Real part = (term[run] - base[run]) * weight(k);
                total[run] += part;
                if (k > 1) size[run] += larger(part, -part);
            }
        }
        EACH_RUN {
            const Real is_real = larger(total[run], -total[run]) > task.rounding * size[run] ? splat(1) : Real{};
            found[run] = base[run] * weight(0) + total[run] * is_real;
        }
    }

    // Finds the features that have an origin, before that is subtracted.
    INLINE void measure(Block* features) const {
        combine(features[VALUE], task.values, task.value_stride, task.value_rows);
        gather(features[NOMINAL], task.values, task.value_stride, task.value_rows, -1);
        EACH_RUN features[CONTROLLED][run] = Real{};
        if (task.correction_stride)
            combine(features[CONTROLLED], task.corrections, task.correction_stride, task.correction_rows);
        EACH_RUN features[CONTROLLED][run] += features[VALUE][run];
        NO_UNROLL for (i64 k = 0; TERM + k < VALUE + task.origin_count; ++k)
            gather(features[TERM + k], task.values, task.value_stride, task.value_rows, k);
    }

    // Subtracts the origins, which lie `apart` from each other, and derives the other features.
    INLINE void complete(Block* features, const Real* origins, i64 apart) const {
        EACH_RUN features[DIFFERS][run] = features[VALUE][run] != 0 ? splat(1) : Real{};
        NO_UNROLL for (i64 k = 0; k < task.origin_count; ++k) EACH_RUN features[VALUE + k][run] -= origins[k * apart];
        EACH_RUN {
            features[ONE][run] = splat(1), features[SPREAD][run] = Real{};
            features[VALUE_SQUARED][run] = features[VALUE][run] * features[VALUE][run];
            features[CONTROLLED_SQUARED][run] = features[CONTROLLED][run] * features[CONTROLLED][run];
        }
        NO_UNROLL for (i64 k = 1; TERM + k < VALUE + task.origin_count; ++k) EACH_RUN {
            const Real base = features[TERM][run], term = features[TERM + k][run];
            features[SPREAD][run] += (term * term - base * base) * weight(k);
        }
    }
};

// Adds a slot's runs to the cells of one span. Going through the span for a few runs at a time reads them in order.
INLINE void add_products(const Task& task, SlotRuns own, i64 span) {
    const double* weights = task.weights + own.point * task.weight_stride;
    const i64 first_cell = span * SPAN_CELLS, last_cell = smaller(first_cell + SPAN_CELLS, task.padded);
    Real* kept_origins = (Real*)(task.origins + own.point * task.origin_count * task.padded);
    constexpr int VECTORS = SPAN_CELLS / LANES;
    Real origins[FEATURES - VALUE][VECTORS];
    Block features[FEATURES];
    i64 runs[BLOCK_RUNS];

    // If the point's first run is among these, each slot finds the origins itself, and the first keeps them for later.
    const i64 origin_run = own.point - task.first_run;
    EACH_RUN runs[run] = origin_run;
    NO_UNROLL for (i64 cell = first_cell, at = 0; cell < last_cell; cell += LANES, ++at) {
        if (origin_run >= 0) Cells{task, cell, weights, runs}.measure(features);
        NO_UNROLL for (i64 k = 0; k < task.origin_count; ++k) {
            Real& kept = kept_origins[(k * task.padded + cell) / LANES];
            origins[k][at] = origin_run >= 0 ? features[VALUE + k][0] : kept;
            if (origin_run == own.first) kept = origins[k][at];
        }
    }

    NO_UNROLL for (i64 next = own.first; next < task.runs; next += BLOCK_RUNS * task.slots) {
        const i64 present = (task.runs - next + task.slots - 1) / task.slots;
        EACH_RUN runs[run] = next + (run < present ? run : 0) * task.slots;
        NO_UNROLL for (i64 cell = first_cell, at = 0; cell < last_cell; cell += LANES, ++at) {
            const Cells cells = {task, cell, weights, runs};
            cells.measure(features);
            cells.complete(features, &origins[0][at], VECTORS);
            NO_UNROLL for (i64 product = 0; product < task.product_count; ++product) {
                const Block &first = features[task.factors[2 * product]],
                            &second = features[task.factors[2 * product + 1]];
                Real& kept = *(Real*)(task.products + (own.slot * task.product_count + product) * task.padded + cell);
                Real sum = kept;
                EACH_RUN if (run < present) sum += first[run] * second[run];
                kept = sum;
            }
        }
    }
}
