// A kernel with a barrier becomes a coroutine. Each thread of a block runs up to the barrier
// before any goes past it. Successive launches take threads and blocks in different orders.

#include <coroutine>

#include "cuda_on_host.h"

#define __syncthreads() \
    co_await Barrier {}

static Place threadIdx;
static std::vector<std::pair<unsigned, std::coroutine_handle<>>> waiting;

struct Barrier : std::suspend_always {
    void await_suspend(std::coroutine_handle<> thread) { waiting.push_back({threadIdx.x, thread}); }
};

template <class... Arguments>
struct std::coroutine_traits<void, Arguments...> {
    struct promise_type {
        void get_return_object() {}
        std::suspend_never initial_suspend() { return {}; }
        std::suspend_never final_suspend() noexcept { return {}; }
        void return_void() {}
        void unhandled_exception() { abort(); }
    };
};

// Returns false if some threads of a block miss a barrier that others wait at.
template <class... Arguments>
bool launch(void (*kernel)(Arguments...), const unsigned* shape, void** arguments) {
    static unsigned launches = 0;
    bool backwards = __builtin_parity(++launches);
    auto pick = [=](unsigned at, unsigned count) { return backwards ? count - 1 - at : at; };
    unsigned columns = shape[0], rows = shape[1], threads = shape[2];
    for (unsigned block = 0; block < columns * rows; block++) {
        blockIdx = {pick(block % columns, columns), pick(block / columns, rows)};
        for (unsigned thread = 0; thread < threads; thread++) {
            threadIdx.x = pick(thread, threads);
            call(kernel, arguments);
        }
        while (!waiting.empty()) {
            auto resumed = std::exchange(waiting, {});
            if (resumed.size() != threads) return false;
            for (auto [index, thread] : resumed) {
                threadIdx.x = index;
                thread.resume();
            }
        }
    }
    return true;
}
