// The passes of search.whitening and search.noise.

// formats.stores.packed.unpack, from sample `first` on.
extern "C" __global__ void unpack(const byte* records, int first, int count, float* samples) {
    static_assert(RECORD_BYTES == RECORD + sizeof(float) && RECORD % sizeof(float) == 0);
    each_of_grid(count, [&](int at) {
        const byte* record = records + (size_t)((first + at) / RECORD) * RECORD_BYTES;
        signed char level = record[sizeof(float) + (first + at) % RECORD];
        samples[at] = level * *(const float*)record;
    });
}

extern "C" __global__ void detrend(
    const float* samples, int count, double first, double slope, int length, float* padded
) {
    each_of_grid(length, [&](int at) {
        padded[at] = at < count ? samples[at] - (first + slope * at) : 0;
    });
}

// A block of threads takes a block of bins.
extern "C" __global__ void clipped_means(const float2* spectrum, const int* edges, double* levels) {
    __shared__ float sampled[64], middle[2];
    const float2* values = spectrum + edges[blockIdx.x];
    int count = edges[blockIdx.x + 1] - edges[blockIdx.x];
    int step = max(1, count / 32), samples = (count + step - 1) / step;
    each(samples, [&](int at) { sampled[at] = power_of(values[at * step]); });
    each(samples, [&](int at) {
        int rank = 0;
        for (int other = 0; other < samples; other++) {
            rank += sampled[other] < sampled[at] || (sampled[other] == sampled[at] && other < at);
        }
        if (rank == (samples - 1) / 2) middle[0] = sampled[at];
        if (rank == samples / 2) middle[1] = sampled[at];
    });
    double level = (middle[0] + middle[1]) / 2 / log(2.0);
    for (int round = 0; round < 3; round++) {
        Clipped kept = clipped_powers(values, count, NOISE_CLIP * level);
        level = kept.total / kept.count / NOISE_CLIPPED_MEAN;
    }
    each(1, [&](int) { levels[blockIdx.x] = level; });
}

// Between each two edges, the scale goes from one to the next.
extern "C" __global__ void flatten(float2* spectrum, const int* edges, const float* scales) {
    int first = edges[blockIdx.x], count = edges[blockIdx.x + 1] - first;
    float scale = scales[blockIdx.x], step = (scales[blockIdx.x + 1] - scale) / count;
    each(count, [&](int at) {
        spectrum[first + at] = times(spectrum[first + at], first + at ? scale + step * at : 0);
    });
}

// Ready for the inverse transform. The grid has a row for each phase.
extern "C" __global__ void cut_band(const float2* spectrum, int length, float2* bands) {
    int bins = length / 2 + 1;
    double turns_per_bin = (double)blockIdx.y / gridDim.y / length;
    each_of_grid(bins, [&](int bin) {
        float2 factor = times(phasor(turns_per_bin * bin), bin < bins - 1 ? 1.0f / length : 0);
        bands[(size_t)blockIdx.y * bins + bin] = times(spectrum[bin], factor);
    });
}

extern "C" __global__ void dim_lines(float2* spectrum, int bins) {
    each_of_grid(bins, [&](int bin) {
        float power = power_of(spectrum[bin]), most = WHITENING_FAINT_POWER;
        if (power > most)
            spectrum[bin] = times(spectrum[bin], fmaxf(most / power, 1 / sqrtf(power)));
    });
}

// Each block takes an equal part of the pairs of samples.
extern "C" __global__ void sum_squares(const float* samples, int length, double* energies) {
    auto edge = [&](long long part) { return (int)(part * (length / 2) / gridDim.x); };
    int first = edge(blockIdx.x), count = edge(blockIdx.x + 1) - first;
    Clipped all = clipped_powers((const float2*)samples + first, count, 3e38f);
    each(1, [&](int) { energies[blockIdx.x] = all.total; });
}
