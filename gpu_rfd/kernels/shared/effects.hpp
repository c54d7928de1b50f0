// Bursts and delayed reactions, as in `cpu_reference/effects.py` and `delays.py`. A lane is one variant of one run.

#pragma once

#include "generated/formulas.hpp"
#include "shared/claims.hpp"
#include "shared/job.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "shared/rows.hpp"
#include "shared/stores.hpp"

// With runs across the lanes, some lane usually has each reaction, and a missed branch costs more than a cheap formula.
INLINE bool is_spared(Mask where, bool is_costly) { return (is_costly || !RUNS_ACROSS_LANES) && !any_here(where); }

INLINE constexpr bool is_store_costly(int store) {
    return REACTIONS > 3 || !keeps_its_order(store) || has_claims(store);
}

// A size or a delay. Costly draws are skipped in a lane whose uniform is NaN.
template <class State, class Coefficients>
INLINE Real evaluated(int formula, Mask where, State x, Coefficients c, Real t, Real u) {
    return effect_formula(formula, x, c, t, is_costly(formula) ? (where ? u : splat(not_a_number())) : u);
}

template <class State, class Coefficients>
INLINE Real size_of(int formula, int reaction, Mask where, State x, Coefficients c, Real t, Real u, Real& failure) {
    const Real size = evaluated(formula, where, x, c, t, u);
    if (!may_be_invalid(formula)) return where ? size : Real{};
    fail_where(where & !(size >= 0), blaming(BAD_BURST, reaction), failure);
    return where & (size >= 0) ? size : Real{};
}

// Comes before the state change. `fires(j)` says in which lanes reaction j fires.
template <class State, class Coefficients, class Fires>
INLINE void take_effects(State x, Coefficients c, Real t, Real u, const Stores& stores, Fires fires, Real& failure) {
    Real sizes[BURSTS + 1];
    EACH_EFFECT for (int burst = 0; burst < BURSTS; ++burst) {
        const int reaction = burst_reaction(burst);
        const Mask where = fires(reaction);
        sizes[burst] =
            is_spared(where, is_costly(burst)) ? Real{} : size_of(burst, reaction, where, x, c, t, u, failure);
    }
    EACH_EFFECT for (int store = 0; store < DELAYS; ++store) {
        const int reaction = delayed_reaction(store), formula = first_formula(store);
        const Mask where = fires(reaction);
        if (is_spared(where, is_store_costly(store))) continue;
        Real carried[ENTRY_SIZE];
        EACH_EFFECT for (int k = 0; k < carried_by(store); ++k) carried[k] =
            size_of(formula + 1 + k, reaction, where, x, c, t, u, failure);
        if (has_claims(store)) stake_claims(x, stores, store, where, u);
        schedule(x, stores, store, where, t, evaluated(formula, where, x, c, t, u), carried, failure);
    }
    EACH_EFFECT for (int burst = 0; burst < BURSTS; ++burst)
        assign(x, burst_row(burst), x[burst_row(burst)] + sizes[burst]);
}

// At most one of each reaction. A *term* is what a completion needs of one row, and does to it. Its field
// holds a burst's size, or what was lost of its own molecules. The others are *shared* among the parts that are whole.
// Returns bit (store % 32) for each store that may have had one.
template <class State>
INLINE unsigned complete_due(State x, const Stores& stores, Real now) {
    unsigned store_bits = 0;
    EACH_EFFECT for (int store = 0; store < DELAYS; ++store) {
        const Mask is_due = x[next_due_row(store)] <= now;
        if (is_spared(is_due, is_store_costly(store))) continue;
        store_bits |= 1u << store % 32;
        const Real whole_parts = release_claims(x, stores, store, is_due);
        const auto field = [&](int term) {
            return term_field(term) > 0 ? stores.read(store, x[ring_start_row(store)], term_field(term)) : Real{};
        };
        const auto share = [&](Real amount) { return amount * whole_parts / real(parts_of(store)); };
        Mask completes = is_due;
        EACH_EFFECT for (int term = first_term(store); term < first_term(store + 1); ++term) {
            const Real need = splat(real(term_need(term)));
            if (term_need(term) > 0)
                completes = completes & (x[term_row(term)] >= (is_shared(term) ? share(need) : need - field(term)));
        }
        EACH_EFFECT for (int term = first_term(store); term < first_term(store + 1); ++term) {
            const Real whole = real(term_change(term)) + field(term), change = is_shared(term) ? share(whole) : whole;
            assign(x, term_row(term), x[term_row(term)] + (completes ? change : Real{}));
        }
        remove_first(x, stores, store, is_due);
    }
    return store_bits;
}
