// The pending completions of delayed reactions and events, as in `cpu_reference/delays.py`.
//
// Each store of each variant has a ring of entries: a time, and the values that it carries. The ring is in the order of
// the times. But where they come in any order and only the earliest is ever taken, it is a heap, which starts at 0.
// Where any may be cancelled it is a tournament (`claims.hpp`), and its start is the position of the earliest.
// A run pauses when a ring is nearly full, and the host then makes them all larger.

#pragma once

#include "generated/formulas.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"
#include "shared/tournament.hpp"

INLINE constexpr bool has_claims(int store) { return store < DELAYS && first_claim(store + 1) > first_claim(store); }
INLINE constexpr int keys_of(int store) { return 1 + first_claim(store + 1) - first_claim(store); }

// Of one store in one lane. Positions count on for ever, and wrap around.
struct Ring {
    real* entries;
    i64 last;  // the capacity, which is a power of 2, less 1

    INLINE real due(i64 position) const { return entries[(position & last) * ENTRY_SIZE]; }

    INLINE void move(i64 from, i64 to) const {
        UNROLL for (int field = 0; field < ENTRY_SIZE; ++field) entries[(to & last) * ENTRY_SIZE + field] =
            entries[(from & last) * ENTRY_SIZE + field];
    }

    // Moves later entries out of the way, and returns the position for a new one.
    INLINE i64 make_room(i64 start, i64 count, real time, bool is_heap) const {
        i64 position = start + count;
        while (position > start) {
            const i64 before = is_heap ? (position - 1) / 2 : position - 1;
            if (due(before) <= time) break;
            move(before, position);
            position = before;
        }
        return position;
    }

    // Fills the top of a heap, which then has one entry fewer.
    INLINE void drop_top(i64 count) const {
        const i64 loose = count - 1;
        i64 position = 0;
        for (i64 child = 1; child < loose; position = child, child = 2 * child + 1) {
            child += child + 1 < loose && due(child + 1) < due(child);
            if (due(loose) <= due(child)) break;
            move(child, position);
        }
        move(loose, position);
    }
};

// Those of the lanes that a thread holds. A variant's rows say how full each is.
struct Stores {
    const Job& job;
    real* memory;
    Word offsets;  // of each lane's rings

    // The variants of all slots are numbered in a row. The lanes hold `first` and those that follow `spacing` apart.
    INLINE Stores(const Job& job, i64 first, i64 spacing)
        : job(job),
          memory(job.pending + first * STORES * job.ring_size),
          offsets(own_lanes() * word(spacing * STORES * job.ring_size)) {}

    INLINE Word place(int store, Real position, int field) const {
        const Word wrapped = reinterpreted<Word>(position + real(0x1p52)) & word(job.capacity - 1);
        return offsets + wrapped * word(ENTRY_SIZE) + word(store * job.ring_size + field);
    }

    INLINE Real read(int store, Real position, int field) const {
        return each_lane([this](real, word at) { return memory[at]; }, Real{}, place(store, position, field));
    }

    INLINE void write(int store, Real position, int field, Real values) const {
        each_lane([this](real value, word at) { return memory[at] = value; }, values, place(store, position, field));
    }

    // Calls `work(ring, values...)` in the lanes where the mask holds. The others return `first`.
    template <class Work, class... T>
    INLINE Real in_each_ring(int store, Mask where, Work work, Real first, T... values) const {
        const auto in_one = [&](real value, real is_chosen, word offset, auto... others) {
            const Ring ring = {memory + offset + store * job.ring_size, job.capacity - 1};
            return is_chosen != 0 ? real(work(ring, value, others...)) : value;
        };
        return each_lane(in_one, first, indicator(where), offsets, values...);
    }
};

// The rows of a new run are all 0, but nothing is due in an empty store.
template <class State>
INLINE void open_stores(State x) {
    EACH_EFFECT for (int store = 0; store < STORES; ++store)
        assign(x, next_due_row(store), x[pending_row(store)] > 0 ? x[next_due_row(store)] : splat(infinity()));
}

// Lowers `earliest` to the next completion. Raises `fullest` to the most entries of any store.
template <class State>
INLINE void look_at_stores(State x, Real& earliest, Real& fullest) {
    EACH_EFFECT for (int store = 0; store < STORES; ++store) {
        earliest = smaller(earliest, x[next_due_row(store)]);
        fullest = larger(fullest, x[pending_row(store)]);
    }
}

INLINE void replay_from(const Stores& stores, int store, Mask where, Real position, Real count) {
    const auto in_one = [store](Ring ring, real position, real count) {
        return replay({ring.entries, keys_of(store)}, i64(position), i64(count)), position;
    };
    stores.in_each_ring(store, where, in_one, position, count);
}

// The other lanes write as well, but to the spare position after their last entry.
template <class State>
INLINE void schedule(State x, const Stores& stores, int store, Mask where, Real now, Real delay, const Real* carried,
                     Real& failure) {
    if (may_be_invalid(first_formula(store))) {
        fail_where(where & !(delay >= 0), blaming(BAD_DELAY, store), failure);
        where = where & (delay >= 0);
    }
    const Real start = x[ring_start_row(store)], count = x[pending_row(store)], due = now + delay;
    Real position = has_claims(store) ? count : start + count;
    if (!keeps_its_order(store) && !has_claims(store)) {
        const auto make_room = [store](Ring ring, real end, real start, real time) {
            return ring.make_room(i64(start), i64(end - start), time, is_heap(store));
        };
        position = stores.in_each_ring(store, where, make_room, position, start, due);
    }
    stores.write(store, position, 0, due);
    EACH_EFFECT for (int k = 0; k < carried_by(store); ++k)
        stores.write(store, position, first_carried(store) + k, carried[k]);
    if (has_claims(store)) {
        replay_from(stores, store, where, position, count + 1);
        assign(x, ring_start_row(store), where & (due < x[next_due_row(store)]) ? position : start);
    }
    assign(x, pending_row(store), count + indicator(where));
    assign(x, next_due_row(store), smaller(where ? due : splat(infinity()), x[next_due_row(store)]));
}

// Only a tournament can give up another entry than the one at its start.
template <class State>
INLINE void remove_at(State x, const Stores& stores, int store, Mask where, Real position) {
    const Real start = x[ring_start_row(store)];
    if (has_claims(store)) {
        const auto in_one = [store](Ring ring, real, real position, real count) {
            return withdraw({ring.entries, keys_of(store)}, i64(position), i64(count));
        };
        assign(x, ring_start_row(store),
               stores.in_each_ring(store, where, in_one, start, position, x[pending_row(store)]));
    } else if (is_heap(store)) {
        const auto drop_top = [](Ring ring, real count) { return ring.drop_top(i64(count)), count; };
        stores.in_each_ring(store, where, drop_top, x[pending_row(store)]);
    } else {
        assign(x, ring_start_row(store), start + indicator(where));
    }
    const Real count = x[pending_row(store)] - indicator(where),
               first = stores.read(store, x[ring_start_row(store)], 0);
    assign(x, pending_row(store), count);
    assign(x, next_due_row(store), count > 0 ? first : splat(infinity()));
}

template <class State>
INLINE void remove_first(State x, const Stores& stores, int store, Mask where) {
    remove_at(x, stores, store, where, x[ring_start_row(store)]);
}

template <class State>
INLINE void clear(State x, int store, Mask where) {
    assign(x, pending_row(store), where ? Real{} : x[pending_row(store)]);
    assign(x, next_due_row(store), where ? splat(infinity()) : x[next_due_row(store)]);
}
