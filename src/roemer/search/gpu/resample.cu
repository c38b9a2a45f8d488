// search.resample.resample_reference, for a batch. Positions are 64-bit fixed point, which is
// good to 2^-28 of a phase at any length, and needs no float64.

// `pace` is knots for each sample, times 2^64. A product's upper word is the knot before the
// sample, and its lower word is the fraction of the way to the next.
__device__ inline long long position_at(const long long* knots, unsigned long long pace, int k) {
    const long long* before = knots + __umul64hi(k, pace);
    return before[0] + 2 * __mul64hi(before[1] - before[0], (long long)(k * pace >> 1));
}

// Each warp copies 32 * RUN neighbouring samples. Grid: (length / (BLOCK * RUN), templates).
extern "C" __global__ void resample(
    const float* __restrict__ phases, int phase_bits, int length,
    const long long* __restrict__ positions, int knots, unsigned long long pace,
    float2* __restrict__ series
) {
    int thread = blockIdx.x * BLOCK + threadIdx.x;
    int first = thread / 32 * (32 * RUN) + thread % 32, end = first + 32 * RUN;
    if (first >= length) return;
    positions += (size_t)blockIdx.y * knots;
    float* out = reinterpret_cast<float*>(series) + (size_t)blockIdx.y * length;

    auto read = [&](int k, long long position) {
        int step = (int)(position >> 32), source = k + (step >> phase_bits);
        size_t phase = step & ((1 << phase_bits) - 1);
        return (unsigned)source < (unsigned)length ? phases[phase * length + source] : 0.0f;
    };

    if (end < length && __umul64hi(first, pace) == __umul64hi(end, pace)) {
        long long position = position_at(positions, pace, first);
        long long stride = (position_at(positions, pace, end) - position) / RUN;
        float values[RUN];  // all the loads are in flight before the first store
#pragma unroll
        for (int at = 0; at < RUN; at++) values[at] = read(first + 32 * at, position + at * stride);
#pragma unroll
        for (int at = 0; at < RUN; at++) out[first + 32 * at] = values[at];
    } else {  // across a knot, or at the end
        for (int k = first; k < end && k < length; k += 32) {
            out[k] = read(k, position_at(positions, pace, k));
        }
    }
}
