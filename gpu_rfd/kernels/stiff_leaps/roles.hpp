// Which reactions stay exact, and what the others must make up for, as in `cpu_reference/roles.py`.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/laws.hpp"
#include "leaps/variants.hpp"
#include "shared/lanes.hpp"
#include "shared/operators.hpp"
#include "stiff_leaps/algebra.hpp"
#include "stiff_leaps/rates.hpp"
#include "stiff_leaps/state.hpp"

constexpr real TINY = 1e-100;

INLINE Real factor_of(const Variant& variant, int flow) {
    return flow < REACTIONS ? 1 + variant.surplus[flow] : splat(1);
}

// The firings' worth of a reaction's scarcest reactant.
INLINE Real scarcest(int j, const Real* amounts, bool by_size) {
    Real least = splat(infinity());
    each_change(j, [&](int row, real change) {
        if (change < 0) least = smaller((by_size ? op_abs(amounts[row]) : amounts[row]) * (1 / -change), least);
    });
    return least;
}

// Takes one implicit step of all reactions. It leaves the move in `scratch.push`.
INLINE void look_ahead(Scratch& scratch, Variant& variant, Real length) {
    EACH(flow, FLOWS) scratch.weights[flow] = factor_of(variant, flow) * length;
    assemble(variant.factors, scratch.line.slopes, scratch.weights, 1);
    factorise(variant.factors);
    invert(variant.factors, scratch.left);
    drift(scratch.push, scratch.weights, scratch.line.rates);
    solve(variant.factors, scratch.push);
    EACH(row, COUNTS) {
        const Real own = op_abs(scratch.left[row]), after = variant.x[row] + scratch.push[row];
        const Real level = scratch.level[row] =
            larger(larger(op_abs(after), op_abs(variant.x[row]) * own), splat(TINY));
        scratch.pool[row] = (after < 0 ? -level : level) / own;
        scratch.growth[row] = 1 / level;
    }
}

// Returns the most noise that a reaction which leaps adds to a count, over what it may. It leaves the firings in
// `scratch.flows`.
INLINE Real mark_exact(Scratch& scratch, Variant& variant) {
    Real worst = {};
    EACH(row, AMOUNTS) variant.is_averaged[row] = splat(!is_count(row));
    EACH(j, REACTIONS) {
        const Real size = variant.supply[j] = smaller(scarcest(j, scratch.pool, true), splat(1));
        const Real firings = scratch.flows[j] =
            op_abs(scratch.line.rates[j] + rise(scratch.line, j, scratch.push)) * scratch.weights[j];
        Mask is_exact = HAS_BURSTS[j] ? all_lanes() : Mask{};
        Real loudest = {};
        int place = 0;
        each_change(j, [&](int row, real) {
            Real effect = {};
            int entry = (j * CHANGES + place++) * CHANGES;
            each_change(j, [&](int, real change) { effect += change * scratch.left[CHANGE_ENTRIES[entry++]]; });
            const Real share = op_abs(effect) * scratch.growth[row],
                       noise = size * firings * share * share * (1 / MOST_NOISE);
            is_exact = is_exact | !(size * share < GRAIN);
            loudest = larger(noise, loudest);
        });
        variant.is_exact[j] = indicator(is_exact);
        worst = is_exact ? worst : larger(loudest, worst);
        each_change(j,
                    [&](int row, real) { variant.is_averaged[row] = is_exact ? variant.is_averaged[row] : splat(1); });
    }
    return worst;
}

INLINE Real factor_of_mass_action(int j, const Scratch& scratch, const Real* inverse_level, const Real* blur) {
    Real factor = splat(1);
    UNROLL for (int place = 0; place < ORDER; ++place) {
        const int row = FACTOR_ROWS[j * ORDER + place];
        if (row == CONSTANT_ROW || (place == 0 && FACTOR_OFFSETS[j * ORDER] == 0)) continue;
        Real shift = -FACTOR_OFFSETS[j * ORDER + place] * inverse_level[row];
        UNROLL for (int before = 0; before < place; ++before) {
            const int other = FACTOR_ROWS[j * ORDER + before];
            const Real there = scratch.left[FACTOR_ENTRIES[(j * ORDER + place) * ORDER + before]] * inverse_level[row];
            const Real back = scratch.left[FACTOR_ENTRIES[(j * ORDER + before) * ORDER + place]] * inverse_level[other];
            const Real shared = op_sqrt(larger(there * back, Real{}));
            if (other == row) shift += blur[row] * inverse_level[row];
            else
                shift += (blur[row] > 0) & (blur[other] > 0)
                             ? (there > 0 ? -shared : shared * (1 + shared / (1 + shared)))
                             : Real{};
        }
        factor *= larger(1 + shift, Real{});
    }
    return factor;
}

OUTLINE void find_spread(Scratch& __restrict__ scratch, Variant& variant) {
    Real* turnover = scratch.velocity;
    EACH(row, COUNTS) turnover[row] = Real{};
    EACH(j, REACTIONS)
    each_change(j, [&](int row, real change) { turnover[row] += change * change * scratch.flows[j]; });
    EACH(row, COUNTS) {
        const Real count = variant.x[row], steady = turnover[row] * op_abs(scratch.left[row]) / 2;
        const Real share = steady < count ? steady / count : splat(1);
        const Mask matters = (variant.blur[row] > SLIGHT_BLUR) & (count < real(ABUNDANT));
        variant.spread[row] = matters ? variant.blur[row] * share : Real{};
    }
}

// From the line in the scratch. It returns what `mark_exact` does.
OUTLINE Real take_roles(Scratch& __restrict__ scratch, Variant& variant, Real length, bool is_halved) {
    look_ahead(scratch, variant, length);
    const Real noise = mark_exact(scratch, variant);
    Real *fractions = scratch.pool, *inverse_level = scratch.growth;
    EACH(row, COUNTS) {
        const Real count = variant.x[row], lost = smaller(larger(1 - scratch.left[row], Real{}), splat(1));
        const Mask is_averaged = variant.is_averaged[row] != 0, is_scarce = count < real(SCARCE);
        const Real of_pool = op_abs(scratch.pool[row]) < NEARLY_ONE ? scratch.pool[row] : splat(infinity());
        fractions[row] = is_averaged ? of_pool : is_scarce & (count != op_floor(count)) ? count : splat(infinity());
        inverse_level[row] = is_averaged ? inverse_level[row] : 1 / larger(op_abs(count), splat(TINY));
        variant.blur[row] = is_averaged ? lost * lost : Real{};
    }
    EACH(j, REACTIONS) {
        const Real supply = scarcest(j, fractions, false);
        variant.supply[j] = variant.is_exact[j] == 0 ? variant.supply[j] : supply < infinity() ? supply : splat(1);
        if (has_law(j)) continue;
        const Real surplus = factor_of_mass_action(j, scratch, inverse_level, variant.blur) - 1;
        variant.surplus[j] = is_halved ? larger(DOUBT * surplus, splat(-1)) : surplus;
    }
    if (is_halved) find_spread(scratch, variant);
    return noise;
}

INLINE Real molecules_in(Real supply) { return larger(op_ceil(supply), splat(1)); }

INLINE Real hazard(const Variant& variant, int j, Real rate) {
    const Real weighted = rate * factor_of(variant, j) * (molecules_in(variant.supply[j]) / variant.supply[j]);
    return (variant.is_exact[j] != 0) & (weighted > 0) ? weighted : Real{};
}
