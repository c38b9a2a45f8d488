// For kernels that work in the steps of block.cu, and so take any number of threads. One thread is
// quick, and takes each step's items in a changing order. Several are real, for ThreadSanitizer.

#include <barrier>
#include <sanitizer/asan_interface.h>
#include <thread>

#include "cuda_on_host.h"

#ifndef THREADS
#define THREADS 1
#endif

struct Left {};
static thread_local __attribute__((tls_model("initial-exec"))) Place threadIdx;
static std::barrier<>* meeting;
static bool backwards;
static std::vector<std::pair<void*, size_t>> fenced;

#define ON_HOST
#define SHUFFLED(at, count) (backwards ? (count) - 1 - (at) : (at))
#define LEAVE_BLOCK \
    throw Left {}

// A block's own memory holds garbage when it is taken, and has a fence after each array.
inline void FENCE(void* start, size_t used, size_t size) {
#ifdef __SANITIZE_ADDRESS__
    ASAN_UNPOISON_MEMORY_REGION(start, size);
    memset(start, 0xFE, used);
    ASAN_POISON_MEMORY_REGION((char*)start + used, size - used);
    fenced.push_back({start, size});
#endif
}

inline void __syncthreads() {
    if (THREADS > 1) meeting->arrive_and_wait();
}

template <class... Arguments>
bool launch(void (*kernel)(Arguments...), const unsigned* shape, void** arguments) {
    static unsigned blocks = 0;
    std::barrier<> barrier(THREADS);
    meeting = &barrier, gridDim = {shape[0], shape[1]}, blockDim = {THREADS, 1};
    auto run = [&](unsigned thread) {
        threadIdx = {thread, 0};
        for (unsigned block = 0; block < shape[0] * shape[1]; block++) {
            if (!thread) {
                blockIdx = {block % shape[0], block / shape[0]};
                backwards = __builtin_parity(++blocks);
            }
            __syncthreads();
            try {
                call(kernel, arguments);
            } catch (Left) {
            }
            __syncthreads();
            if (!thread) {
                for (auto [start, size] : std::exchange(fenced, {}))
                    ASAN_UNPOISON_MEMORY_REGION(start, size);
            }
        }
    };
    std::vector<std::jthread> others;
    for (unsigned thread = 1; thread < THREADS; thread++) others.emplace_back(run, thread);
    run(0);
    return true;
}
