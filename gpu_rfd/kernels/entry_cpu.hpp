// What the host calls in a library for the CPU.

#include "generated/advance.hpp"
#include "shared/job.hpp"

#ifdef __clang__
#pragma clang attribute pop
#endif

#ifdef _WIN32
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED __attribute__((visibility("default")))
#endif

#if !UNIT
// Threads call this at once, each for its own team of slots.
extern "C" EXPORTED int advance_team(const Job* shared, i64 team, i64 trials) {
    const Job job = *shared;  // a copy that no store can alias, so its fields stay in registers
    return advance({job, team * SLOTS_PER_TEAM}, trials);
}
#endif
