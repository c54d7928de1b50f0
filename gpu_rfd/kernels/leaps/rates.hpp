// The rates with which one variant leaps.

#pragma once

#include "generated/formulas.hpp"
#include "leaps/laws.hpp"
#include "leaps/state.hpp"
#include "shared/lanes.hpp"

OUTLINE void rule_values(Real* values, const Real* x, const Real* c, Real t) { all_rules(values, x, c, t); }

// In a state that no run need reach, such as one with half a molecule. The exact reactions get 0.
INLINE void leaping_rates_at(Rates& rates, const Real* x, const Variant& variant, Real t, const Rates& otherwise) {
    if (any_here(variant.leaps)) {
        EACH(j, REACTIONS) {
            const Real value = may_leap(variant, j) ? propensity(j, x, variant.c, t) : Real{};
            const Real valid = is_valid(value) ? value : otherwise.of_reactions[j];
            rates.of_reactions[j] = is_exact(variant.at_start.of_reactions[j]) ? Real{} : valid;
        }
    }
    if constexpr (VARIABLES > 0) rule_values(rates.of_rules, x, variant.c, t);
    EACH(k, VARIABLES) {
        rates.of_rules[k] = is_finite_in_lanes(rates.of_rules[k]) ? rates.of_rules[k] : otherwise.of_rules[k];
    }
}
