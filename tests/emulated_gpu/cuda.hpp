// Just enough of CUDA to run a grid on the host.
//
// The threads of a team are fibers. Each runs on until its next warp operation, and the order of the
// fibers flips from one round to the next, so a missing __syncwarp gives a wrong result.

#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __CUDACC__
#define __CUDA_ARCH__ 800
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads, blocks)

static struct {
    unsigned x;
} threadIdx, blockIdx, blockDim;

namespace warp {

enum Operation { EXITED, SYNC, BALLOT, SHUFFLE, REDUCE };

using Place = void* [5];  // where __builtin_setjmp leaves off

struct Fiber {
    ucontext_t start;
    Place place;
    Operation operation;
    unsigned mask;
    unsigned long long offered;
};

static Fiber fibers[32];
static Place scheduler;
static unsigned long long exchanged[32];
static char stacks[32][1 << 18];
static void (*kernel)();

#define SWITCHES_STACKS static __attribute__((noinline, no_sanitize_address))

SWITCHES_STACKS void resume(void** place) { __builtin_longjmp(place, 1); }

// Without the system call of swapcontext, which would be most of the time that a kernel takes.
SWITCHES_STACKS void hand_over(void** from, void** to, const ucontext_t* start = nullptr) {
    if (__builtin_setjmp(from)) return;
    if (start) setcontext(start);
    resume(to);
}

static void wait_for_team(Operation operation, unsigned mask, unsigned long long offered) {
    Fiber& own = fibers[threadIdx.x % 32];
    own.operation = operation, own.mask = mask, own.offered = offered;
    hand_over(own.place, scheduler);
}

static void run_fiber() {
    kernel();
    wait_for_team(EXITED, 0, 0);
}

// Returns false if the team's threads disagree on an operation or on its mask, which is undefined on a GPU.
static bool run_team(unsigned first_thread, unsigned size) {
    const unsigned first = first_thread % 32, team = (0xffffffffu >> (32 - size)) << first;
    for (unsigned lane = first; lane < first + size; ++lane) {
        getcontext(&fibers[lane].start);
        fibers[lane].start.uc_stack = {stacks[lane], 0, sizeof stacks[lane]};
        makecontext(&fibers[lane].start, run_fiber, 0);
    }
    for (unsigned round = 0;; ++round) {
        for (unsigned turn = 0; turn < size; ++turn) {
            threadIdx.x = first_thread + (__builtin_parity(round) ? size - 1 - turn : turn);
            Fiber& next = fibers[threadIdx.x % 32];
            hand_over(scheduler, next.place, round ? nullptr : &next.start);
        }
        for (unsigned lane = first; lane < first + size; ++lane) {
            if (fibers[lane].operation != fibers[first].operation) return false;
            if (fibers[lane].operation != EXITED && fibers[lane].mask != team) return false;
            exchanged[lane] = fibers[lane].offered;
        }
        if (fibers[first].operation == EXITED) return true;
    }
}

template <class T>
T shuffle(unsigned mask, T value, unsigned source) {
    unsigned long long bits = 0;
    memcpy(&bits, &value, sizeof value);
    wait_for_team(SHUFFLE, mask, bits);
    memcpy(&value, &exchanged[source], sizeof value);
    return value;
}

}  // namespace warp

inline void __syncwarp(unsigned mask) { warp::wait_for_team(warp::SYNC, mask, 0); }

inline unsigned __ballot_sync(unsigned mask, bool vote) {
    warp::wait_for_team(warp::BALLOT, mask, vote);
    unsigned votes = 0;
    for (int lane = 0; lane < 32; ++lane) votes |= unsigned(warp::exchanged[lane] != 0) << lane;
    return votes & mask;
}

template <class T>
T __shfl_sync(unsigned mask, T value, int source, int width) {
    return warp::shuffle(mask, value, threadIdx.x % 32 / width * width + source % width);
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance, int) {
    return warp::shuffle(mask, value, (threadIdx.x % 32) ^ distance);
}

template <class T>
T __reduce_max_sync(unsigned mask, T value) {
    warp::wait_for_team(warp::REDUCE, mask, value);
    for (int lane = 0; lane < 32; ++lane)
        if (mask >> lane & 1 && T(warp::exchanged[lane]) > value) value = T(warp::exchanged[lane]);
    return value;
}

inline int __ffsll(long long bits) { return __builtin_ffsll(bits); }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline unsigned long long atomicAdd(unsigned long long* counter, unsigned long long n) { return (*counter += n) - n; }

// The kernel's source goes here.

static const void* const* arguments;

extern "C" bool launch(unsigned blocks, unsigned threads, const void* const* given) {
    arguments = given, blockDim.x = threads;
    warp::kernel = [] {
#ifdef BLOCK_RUNS
        task_grid(*(const Task*)arguments[0], *(const i64*)arguments[1], *(const i64*)arguments[2]);
#else
        advance_grid(*(const Job*)arguments[0], *(const Inlined*)arguments[1], *(const i64*)arguments[2]);
#endif
    };
    for (blockIdx.x = blocks; blockIdx.x-- > 0;)  // no order of blocks is promised
        for (unsigned thread = 0; thread < threads; thread += LANES)
            if (!warp::run_team(thread, LANES)) return false;
    return true;
}
