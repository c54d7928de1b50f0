// What the host calls in a library for the CPU.

#include "generated/advance.hpp"
#include "shared/job.hpp"

// This must come last.
#include "shared/exports.hpp"

#if !UNIT
// Threads call this at once, each for its own team of slots.
extern "C" EXPORTED int advance_team(const Job* shared, i64 team, i64 trials) {
    const Job job = *shared;  // a copy that no store can alias, so its fields stay in registers
    return advance({job, team * SLOTS_PER_TEAM}, trials);
}
#endif
