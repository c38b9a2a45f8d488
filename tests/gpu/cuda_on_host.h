// As much of CUDA as roemer's kernels use, so that g++ can run them unchanged.
//
// A kernel with a barrier becomes a coroutine. Each thread of a block runs up to the barrier
// before any goes past it. Successive launches take threads and blocks in different orders.

#include <cmath>
#include <coroutine>
#include <cstdlib>
#include <cstring>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __syncthreads() co_await Barrier{}

struct alignas(8) float2 { float x, y; };
static struct { unsigned x, y; } threadIdx, blockIdx;

inline float2 make_float2(float x, float y) { return {x, y}; }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline long long __mul64hi(long long a, long long b) { return (__int128)a * b >> 64; }

inline unsigned long long __umul64hi(unsigned long long a, unsigned long long b) {
    return (unsigned __int128)a * b >> 64;
}

inline unsigned __funnelshift_r(unsigned low, unsigned high, unsigned shift) {
    return ((unsigned long long)high << 32 | low) >> (shift & 31);
}

inline void sincospi(double x, double* sine, double* cosine) {
    *sine = sin(M_PI * x);
    *cosine = cos(M_PI * x);
}

inline void sincospif(float x, float* sine, float* cosine) {
    *sine = sin(M_PI * x);
    *cosine = cos(M_PI * x);
}

inline unsigned long long atomicAdd(unsigned long long* at, unsigned long long value) {
    return std::exchange(*at, *at + value);
}

inline unsigned long long atomicMax(unsigned long long* at, unsigned long long value) {
    return std::exchange(*at, value > *at ? value : *at);
}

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
    auto call = [&]<size_t... AT>(std::index_sequence<AT...>) {
        kernel(*static_cast<Arguments*>(arguments[AT])...);
    };
    unsigned columns = shape[0], rows = shape[1], threads = shape[2];
    for (unsigned block = 0; block < columns * rows; block++) {
        blockIdx = {pick(block % columns, columns), pick(block / columns, rows)};
        for (unsigned thread = 0; thread < threads; thread++) {
            threadIdx.x = pick(thread, threads);
            call(std::index_sequence_for<Arguments...>{});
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
