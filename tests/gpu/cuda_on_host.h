// As much of CUDA as roemer's kernels use, so that g++ can run them unchanged.
//
// How a block's threads run is in blocks_on_host.h or threads_on_host.h.

#include <cmath>
#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <utility>
#include <vector>

#define __global__
#define __device__
#define __forceinline__ inline
#define __shared__ static
#define __noinline__
#define __launch_bounds__(...)

using std::max, std::min;

struct alignas(8) float2 {
    float x, y;
};
struct alignas(16) uint4 {
    unsigned x, y, z, w;
};
struct Place {
    unsigned x, y;
};
static Place blockIdx, blockDim, gridDim;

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

inline double cospi(double x) { return cos(M_PI * x); }
inline uint4 make_uint4(unsigned x, unsigned y, unsigned z, unsigned w) { return {x, y, z, w}; }
inline int __popc(unsigned bits) { return __builtin_popcount(bits); }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }

// A card saturates.
inline int __double2int_rn(double x) {
    return x > -2e9 ? x < 2e9 ? (int)rint(x) : 2147483647 : -2147483647 - 1;
}
inline int __float2int_rn(float x) { return __double2int_rn(x); }
inline int __float2int_rd(float x) { return __double2int_rn(floorf(x)); }

inline unsigned __vmaxu2(unsigned a, unsigned b) {
    return max(a & 0xffff, b & 0xffff) | max(a >> 16, b >> 16) << 16;
}

inline unsigned __byte_perm(unsigned low, unsigned high, unsigned picks) {
    auto pick = [=](int at) {
        return unsigned(((unsigned long long)high << 32 | low) >> (picks >> 4 * at & 7) * 8 & 255)
            << 8 * at;
    };
    return pick(0) | pick(1) | pick(2) | pick(3);
}

template <class T>
T atomicAdd(T* at, T value) {
    return __atomic_fetch_add(at, value, __ATOMIC_RELAXED);
}
template <class T>
T atomicExch(T* at, T value) {
    return __atomic_exchange_n(at, value, __ATOMIC_RELAXED);
}

template <class T>
T atomicMax(T* at, T value) {
    T seen = __atomic_load_n(at, __ATOMIC_RELAXED);
    while (
        value > seen &&
        !__atomic_compare_exchange_n(at, &seen, value, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
    return seen;
}

template <class... Arguments>
void call(void (*kernel)(Arguments...), void** arguments) {
    [&]<size_t... AT>(std::index_sequence<AT...>) {
        kernel(*static_cast<Arguments*>(arguments[AT])...);
    }(std::index_sequence_for<Arguments...>{});
}
