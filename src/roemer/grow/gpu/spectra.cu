// coherent.spectra. Grids have a row for each chunk.

__device__ inline float2 amplitude(const float2* spectrum, int bins, double position) {
    if (!(position >= 0 && position < bins - 1)) return make_float2(0, 0);
    int below = (int)position;
    float part = position - below, mixed = part * (1 - part);
    float2 low = spectrum[below], high = spectrum[below + 1];
    float2 between = make_float2(low.x + part * (high.x - low.x), low.y + part * (high.y - low.y));
    return times(between, 1 + mixed * (0.36f + 0.25f * mixed));
}

__device__ inline float2 aliased_amplitude(
    const float2* spectrum, int bins, float2 mirror, double position
) {
    if (position < bins - 1) return amplitude(spectrum, bins, position);
    float2 image = amplitude(spectrum, bins, 2.0 * (bins - 1) - position);
    return times(mirror, make_float2(image.x, -image.y));
}

// Grid: (blocks of bins, chunks).
extern "C" __global__ void measure_levels(const float2* values, int bins, double* levels) {
    int first = blockIdx.x * SPECTRA_BLOCK;
    int count = blockIdx.x == gridDim.x - 1 ? bins - first : SPECTRA_BLOCK;
    double level = 0;
    float limit = 3e38f;
    for (int round = 0; round < SPECTRA_ROUNDS; round++) {
        Clipped kept = clipped_powers(values + (size_t)blockIdx.y * bins + first, count, limit);
        double last = level;
        level = kept.total / kept.count / SPECTRA_CLIPPED_MEAN;
        if (fabs(level - last) <= SPECTRA_SETTLED * level) break;
        limit = SPECTRA_CLIP * level;
    }
    each(1, [&](int) { levels[blockIdx.y * gridDim.x + blockIdx.x] = level; });
}

extern "C" __global__ void adjust(
    float2* values, int bins, const float* scales, int blocks, const double* radians_per_bin
) {
    double turns_per_bin = radians_per_bin[blockIdx.y] / (2 * PI);
    each_of_grid(bins, [&](int bin) {
        float2& value = values[(size_t)blockIdx.y * bins + bin];
        float scale = scales[blockIdx.y * blocks + min(bin / SPECTRA_BLOCK, blocks - 1)];
        value = times(value, times(phasor(turns_per_bin * bin), scale));
    });
}

extern "C" __global__ void mean_powers(const float2* values, int bins, int chunks, float* powers) {
    each_of_grid(bins, [&](int bin) {
        float total = 0;
        for (size_t chunk = 0; chunk < chunks; chunk++)
            total += power_of(values[chunk * bins + bin]);
        powers[bin] = total / chunks;
    });
}

extern "C" __global__ void scale_bins(float2* values, int bins, const float* factors) {
    each_of_grid(bins, [&](int bin) {
        float2& value = values[(size_t)blockIdx.y * bins + bin];
        value = times(value, factors[bin]);
    });
}
