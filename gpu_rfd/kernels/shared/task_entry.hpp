// What the host calls on the CPU, or launches on a GPU, for a task that falls into independent items.
//
// It follows the header that defines the `Task`, and `work_on(task, item, worker)`.

#ifdef __CUDACC__

extern "C" __global__ void task_grid(const Task task, const i64 first, const i64 last) {
    const i64 worker = i64(blockIdx.x) * blockDim.x + threadIdx.x;
    if (first + worker < last) work_on(task, first + worker, worker);
}

#else

#include "shared/exports.hpp"

extern "C" EXPORTED void task_share(const Task* shared, i64 worker, i64 first, i64 last) {
    const Task task = *shared;  // a copy that no store can alias
    for (i64 item = first; item < last; ++item) work_on(task, item, worker);
}

#endif
