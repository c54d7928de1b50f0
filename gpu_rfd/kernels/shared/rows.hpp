// Where each kind of row lies in the state. The numbers are generated from `cpu_reference/rows.py`.

#pragma once

#include "shared/lanes.hpp"

constexpr int CONSTANT_ROW = FIRST_CONSTANT;  // holds a 1, and pads the tables

static_assert(FIRST_COUNT == 0, "a loop up to COUNTS takes its index for a row");
static_assert(CONSTANT_ROW == ROWS - 1, "a loop up to CONSTANT_ROW takes it for all other rows");

INLINE constexpr bool is_count(int row) { return row < COUNTS; }
INLINE constexpr int trigger_row(int event) { return FIRST_TRIGGER + event; }
INLINE constexpr int tracker_row(int tracker) { return FIRST_TRACKER + tracker; }
