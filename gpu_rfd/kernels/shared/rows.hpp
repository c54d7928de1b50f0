// Where each kind of row lies in the state. The numbers are generated from `cpu_reference/rows.py`.

#pragma once

#include "shared/lanes.hpp"

constexpr int CONSTANT_ROW = FIRST_CONSTANT;  // holds a 1, and pads the tables
constexpr int STORES = NEXT_DUES;             // the first DELAYS are those of reactions, and the others of events
constexpr bool CLOCK_MAY_STOP = TIMED_LAWS || TIMED_TRIGGERS || STORES > 0;  // before a candidate arrives

// Only with constant rows can a state stay in registers.
#if RUNS_ACROSS_LANES
#define EACH_EFFECT UNROLL
#else
#define EACH_EFFECT NO_UNROLL
#endif

static_assert(FIRST_COUNT == 0, "a loop up to COUNTS takes its index for a row");
static_assert(CONSTANT_ROW == ROWS - 1, "a loop up to CONSTANT_ROW takes it for all other rows");

INLINE constexpr bool is_count(int row) { return row < COUNTS; }
INLINE constexpr int trigger_row(int event) { return FIRST_TRIGGER + event; }
INLINE constexpr int next_due_row(int store) { return FIRST_NEXT_DUE + store; }
INLINE constexpr int pending_row(int store) { return FIRST_PENDING_COUNT + store; }
INLINE constexpr int ring_start_row(int store) { return FIRST_RING_START + store; }
INLINE constexpr int seen_row(int place) { return FIRST_SEEN_COUNT + place; }
INLINE constexpr int claimed_row(int claim) { return FIRST_CLAIMED_COUNT + claim; }
INLINE constexpr int ticket_clock_row(int claim) { return FIRST_TICKET_CLOCK + claim; }
INLINE constexpr int tracker_row(int tracker) { return FIRST_TRACKER + tracker; }

INLINE void assign(Real* x, int row, Real value) { x[row] = value; }
