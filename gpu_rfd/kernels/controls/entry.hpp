// What the host calls on the CPU, or launches on a GPU, for the corrections of control variates.

#include "controls/corrections.hpp"
#include "controls/task.hpp"

#ifdef __CUDACC__

extern "C" __global__ void correct_grid(const Task task, const i64 first, const i64 last) {
    const i64 worker = i64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (worker < task.workers) correct(task, worker, first, last);
}

#else

#include "shared/exports.hpp"

extern "C" EXPORTED void correct_share(const Task* shared, i64 worker, i64 first, i64 last) {
    const Task task = *shared;  // a copy that no store can alias
    correct(task, worker, first, last);
}

#endif
