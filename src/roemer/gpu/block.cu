// A block works in steps. Within `each`, items are independent. Outside it, all threads take the
// same way and only read. So a kernel gives the same result with any number of threads.

#ifndef ON_HOST
#define SHUFFLED(at, count) (at)
#define FENCE(start, used, size)
#define LEAVE_BLOCK asm volatile("exit;")
#endif

using byte = unsigned char;
constexpr double PI = 3.14159265358979323846;

template <class Work>
__device__ __forceinline__ void each(int count, Work work) {
    __syncthreads();
#pragma unroll 1
    for (int at = threadIdx.x; at < count; at += blockDim.x) work(SHUFFLED(at, count));
    __syncthreads();
}

// For a grid of plain items, of which each block takes `ITEMS`.
template <class Work>
__device__ __forceinline__ void each_of_grid(int count, Work work) {
    int first = blockIdx.x * ITEMS;
    each(min(count - first, ITEMS), [&](int at) { work(first + at); });
}

// A part of a record that gpu.records has packed. It finds its values from its own address.
template <class T>
struct Array {
    long long offset;
    alignas(8) int rows;
    alignas(8) int columns;

    Array(const Array&) = delete;
    __device__ const T* data() const { return (const T*)((const char*)this + offset); }
    __device__ const T& operator[](int at) const { return data()[at]; }
};

template <class T>
__device__ const T& unpacked(const byte* packed) {
    return *(const T*)(packed + *(const long long*)packed);
}

__device__ inline float2 times(float2 a, float2 b) {
    return make_float2(a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x);
}

__device__ inline float2 times(float2 a, float b) { return make_float2(a.x * b, a.y * b); }
__device__ inline float2 plus(float2 a, float2 b) { return make_float2(a.x + b.x, a.y + b.y); }
__device__ inline float power_of(float2 a) { return a.x * a.x + a.y * a.y; }

__device__ inline float2 phasor(double turns) {
    float2 value;
    sincospif(2 * (float)(turns - rint(turns)), &value.y, &value.x);
    return value;
}

struct Clipped {
    float total;
    int count;
};

// The powers up to `limit`. They are added in a fixed order.
__device__ inline Clipped clipped_powers(const float2* values, int count, float limit) {
    __shared__ Clipped parts[BLOCK];
    each(BLOCK, [&](int lane) {
        Clipped own = {0, 0};
        for (int at = lane; at < count; at += BLOCK) {
            float power = power_of(values[at]);
            if (power <= limit) own = {own.total + power, own.count + 1};
        }
        parts[lane] = own;
    });
    for (int half = BLOCK / 2; half; half /= 2) {
        each(half, [&](int at) {
            parts[at].total += parts[at + half].total;
            parts[at].count += parts[at + half].count;
        });
    }
    return parts[0];
}

extern "C" __global__ void take(const float2* values, const long long* at, int count, float2* out) {
    each_of_grid(count, [&](int index) { out[index] = values[at[index]]; });
}

extern "C" __global__ void put(
    float2* values, const long long* at, int count, const float2* given
) {
    each_of_grid(count, [&](int index) { values[at[index]] = given[index]; });
}

// Each chunk's middle sample comes first, and the padding lies opposite.
extern "C" __global__ void cut_chunks(
    const float* samples, const int* edges, const int* middles, int length, float* padded
) {
    int chunk = blockIdx.y, first = edges[chunk], stop = edges[chunk + 1];
    int middle = min(max(middles[chunk], first), stop);
    each_of_grid(length, [&](int at) {
        int from = at < stop - middle ? middle + at : middle + at - length;
        padded[(size_t)chunk * length + at] = from >= first ? samples[from] : 0;
    });
}
