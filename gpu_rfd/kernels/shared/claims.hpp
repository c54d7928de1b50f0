// The molecules that completions wait for, and that something else may take first. As in `cpu_reference/delays.py`.
//
// A *claim* is what each entry of one store takes of one such count. After its time, which is its first key, an entry
// has a ticket for each claim as a further key, and then the number of molecules that it has lost of each.

#pragma once

#include "generated/formulas.hpp"
#include "shared/lanes.hpp"
#include "shared/logarithm.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"
#include "shared/stores.hpp"
#include "shared/tournament.hpp"

constexpr double SECOND_DRAW = 0x1p64;  // times a counter, which gives one that no first draw has

INLINE constexpr int ticket_key(int claim) { return 1 + claim - first_claim(claim_store(claim)); }
INLINE constexpr int lost_field(int claim) { return 2 * keys_of(claim_store(claim)) + ticket_key(claim) - 1; }

#if SEEN_COUNTS > 0  // only then have the formulas brought the draws in
INLINE Real hashed(Real counter) { return op_hashed(counter); }
#else
INLINE Real hashed(Real counter) { return counter; }
#endif

// The least of the tickets of some molecules, each of which lies an exponential distance after the clock.
INLINE Real new_ticket(Real clock, Real counter, Real molecules) {
    return molecules > 0 ? clock + op_abs(negative_log<Real, Word>(hashed(counter))) / molecules : splat(infinity());
}

// Fills in the entry that `schedule` is about to add.
template <class State>
INLINE void stake_claims(State x, const Stores& stores, int store, Mask where, Real u) {
    EACH_EFFECT for (int claim = first_claim(store); claim < first_claim(store + 1); ++claim) {
        const Real molecules = splat(real(claimed_by_each(claim))), position = x[pending_row(store)];
        const Real ticket = new_ticket(x[ticket_clock_row(claim)], -(u + real(ticket_key(claim))), molecules);
        stores.write(store, position, 2 * ticket_key(claim), ticket);
        stores.write(store, position, lost_field(claim), Real{});
        assign(x, claimed_row(claim), x[claimed_row(claim)] + (where ? molecules : Real{}));
    }
}

// Releases those of the earliest entry. Returns how many of its completion's equal parts have all their molecules.
template <class State>
INLINE Real release_claims(State x, const Stores& stores, int store, Mask where) {
    Real whole_parts = splat(real(parts_of(store)));
    EACH_EFFECT for (int claim = first_claim(store); claim < first_claim(store + 1); ++claim) {
        const real each = real(claimed_by_each(claim));
        const Real left = each - stores.read(store, x[ring_start_row(store)], lost_field(claim));
        assign(x, claimed_row(claim), x[claimed_row(claim)] - (where ? left : Real{}));
        whole_parts = smaller(whole_parts, op_floor(left * real(parts_of(store)) / each));
    }
    return whole_parts;
}

// The molecule with the least ticket is lost. An entry that has nothing left to do is dropped.
template <class State>
INLINE void lose_one(State x, const Stores& stores, int claim, Mask where, Real counter) {
    const int store = claim_store(claim), key = ticket_key(claim);
    const Real count = x[pending_row(store)];
    const auto find = [&](Ring ring, real) { return winner({ring.entries, keys_of(store)}, key); };
    const Real position = stores.in_each_ring(store, where, find, count);  // in the other lanes, the spare one
    const Real clock = stores.read(store, position, 2 * key),
               lost = stores.read(store, position, lost_field(claim)) + 1;
    stores.write(store, position, lost_field(claim), lost);
    stores.write(store, position, 2 * key, new_ticket(clock, counter, real(claimed_by_each(claim)) - lost));
    assign(x, ticket_clock_row(claim), where ? clock : x[ticket_clock_row(claim)]);
    assign(x, claimed_row(claim), x[claimed_row(claim)] - indicator(where));

    Mask is_void = ends_when_lost(store) ? where : Mask{};
    EACH_EFFECT for (int other = first_claim(store); other < first_claim(store + 1); ++other) is_void =
        is_void & (stores.read(store, position, lost_field(other)) == real(claimed_by_each(other)));
    replay_from(stores, store, where & !is_void, position, count);
    remove_at(x, stores, store, is_void, position);
}

// Each molecule that was lost is any of those that there were. If a completion awaited it, that goes without it.
template <class State, class Key>
INLINE void cancel_lost(State x, const Stores& stores, Key draw_key, real sign, Mask running) {
    EACH_EFFECT for (int place = 0; place < SEEN_COUNTS; ++place) {
        const Real count = x[contested_row(place)];
        Real seen = running ? x[seen_row(place)] : count;
        for (real draw = 1 + place; any_here(seen > count); draw += SEEN_COUNTS) {
            const Mask is_lost = seen > count;
            const Real counter = sign * (draw_key() + draw);
            Real all_claimed = {};
            EACH_EFFECT for (int claim = 0; claim < CLAIMED_COUNTS; ++claim) {
                if (claim_place(claim) == place) all_claimed += x[claimed_row(claim)];
            }
            Real molecule = op_floor(hashed(counter) * larger(seen, all_claimed));
            EACH_EFFECT for (int claim = 0; claim < CLAIMED_COUNTS; ++claim) {
                if (claim_place(claim) != place) continue;
                const Real claimed = x[claimed_row(claim)];
                const Mask is_ours = is_lost & (molecule >= 0) & (molecule < claimed);
                if (any_here(is_ours)) lose_one(x, stores, claim, is_ours, counter * real(SECOND_DRAW));
                molecule -= claimed;
            }
            seen -= indicator(is_lost);
        }
        assign(x, seen_row(place), count);
    }
}
