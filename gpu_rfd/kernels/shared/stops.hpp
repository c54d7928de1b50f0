// When a run's state is recorded. The samples of control variates lie at times that differ from run to run.

#pragma once

#include "shared/hashing.hpp"
#include "shared/lanes.hpp"

// The columns of a table of stops, which `Group.stops` makes. An output is an interval of length 0.
enum Stop { END, LENGTH, FIRST_COUNTER, COUNTERS_PER_RUN, STOP_FIELDS };

// This equals `Controls.times_for` to the last bit.
INLINE double time_of_stop(const double* stops, i64 stop, i64 run) {
    const double* fields = stops + stop * STOP_FIELDS;
    if (fields[LENGTH] == 0) return fields[END];
    const u64 position = reinterpreted<u64>(fields[FIRST_COUNTER] + double(run) * fields[COUNTERS_PER_RUN]);
    const double share = double(i64(mix(position * GOLDEN) >> 12)) * 0x1p-52 + 0x1p-53;
    return fields[END] - (1 - share) * fields[LENGTH];
}
