// search.powers.powers_reference, in float32 and in the 8 bits of the screen.
//
// cuFFT transforms the real series in place, as half as many complex numbers. The real spectrum
// is unpacked from that here, which saves a pass over the card's memory. With M bins,
//   X[k] = E + w O and X[M - k] = conj(E - w O), where w = exp(-i pi k / M),
//   E = (Z[k] + conj Z[M - k]) / 2 and O = (Z[k] - conj Z[M - k]) / 2i.

// The power of the bin at x[0], and of the half bin above it. The next bin is at x[up].
__device__ inline float2 pair_of_powers(const float2* x, int up, float norm) {
    float real = x[0].x - x[up].x + (x[-up].x - x[2 * up].x) * (1.0f / 3);
    float imag = x[0].y - x[up].y + (x[-up].y - x[2 * up].y) * (1.0f / 3);
    return make_float2(x[0].x * x[0].x + x[0].y * x[0].y, (real * real + imag * imag) * norm);
}

__device__ inline unsigned round_up(float power, float scale) {
    return (unsigned)fminf(power * scale + 1, 255.0f);
}

// A block takes BLOCK - 4 bins of the lower half, and their mirror images in the upper half.
// Grid: ((bins / 2 + 1) / (BLOCK - 4), templates).
extern "C" __global__ void half_bin_powers(
    const float2* __restrict__ packed, int bins, float norm, float scale,
    float* __restrict__ powers, unsigned char* __restrict__ coarse
) {
    __shared__ float2 lower[BLOCK], upper[BLOCK];
    size_t row = (size_t)blockIdx.y * bins;
    int thread = threadIdx.x, k = (int)blockIdx.x * (BLOCK - 4) + thread - 2;

    float2 z = make_float2(0, 0), mirror = z;
    if (k >= 0 && k <= bins / 2 + 2) {
        z = packed[row + k];
        mirror = packed[row + (k ? bins - k : 0)];
    }
    float sine, cosine;
    sincospif((float)k / bins, &sine, &cosine);
    float2 even = make_float2((z.x + mirror.x) / 2, (z.y - mirror.y) / 2);
    float2 odd = make_float2((z.y + mirror.y) / 2, (mirror.x - z.x) / 2);
    float2 turned = make_float2(cosine * odd.x + sine * odd.y, cosine * odd.y - sine * odd.x);
    lower[thread] = make_float2(even.x + turned.x, even.y + turned.y);
    upper[thread] = make_float2(even.x - turned.x, turned.y - even.y);
    __syncthreads();

    auto store = [&](int bin, float2 pair) {
        if (bin == 0 || bin == bins - 1) pair = make_float2(0, 0);
        reinterpret_cast<float2*>(powers)[row + bin] = pair;
        reinterpret_cast<unsigned short*>(coarse)[row + bin] =
            round_up(pair.x, scale) | round_up(pair.y, scale) << 8;
    };
    if (thread >= 2 && thread < BLOCK - 2 && k <= bins / 2) {
        store(k, pair_of_powers(lower + thread, 1, norm));
        if (k > 0 && k < bins / 2) store(bins - k, pair_of_powers(upper + thread, -1, norm));
    }
}
