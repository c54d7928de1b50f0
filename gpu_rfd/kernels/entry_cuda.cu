// What the host launches on a GPU.

#include "generated/advance.hpp"
#include "shared/job.hpp"

// Kernel parameters live in constant memory, which instructions read for free. From global memory, the
// compiler would keep all coefficients in registers. INLINED_COEFFICIENTS is 0 if they are too many.
struct Inlined {
    real values[INLINED_COEFFICIENTS + 1];
};

// LANES threads form a team. The last block may have more teams than there are slots.
extern "C" __global__ void __launch_bounds__(LARGEST_BLOCK, 1)
    advance_grid(Job job, const Inlined inlined, const i64 trials) {
    if constexpr (INLINED_COEFFICIENTS > 0) job.coefficients = inlined.values;
    const i64 slot = (i64(blockIdx.x) * blockDim.x + threadIdx.x) / LANES;
    if (slot < job.slots) advance({job, slot}, trials);
}
