// The passes of search.in_phase: bursts, amplitudes, the sweep, and stretches.

// search.resample.resample_reference, for one template.
extern "C" __global__ void resample_once(
    const float* phases, int count, int length, const double* offsets, int knots, float* samples
) {
    double pace = (knots - 1.0) / length;
    each_of_grid(length, [&](int at) {
        int knot = min((int)(at * pace), knots - 2);
        double offset = offsets[knot] + (offsets[knot + 1] - offsets[knot]) * (at * pace - knot);
        int step = (int)floor(offset * count + 0.5), phase = step & (count - 1);
        unsigned from = at + (step - phase) / count;
        samples[at] = from < (unsigned)length ? phases[(size_t)phase * length + from] : 0;
    });
}

extern "C" __global__ void take_every(const float* values, int step, int count, float* out) {
    each_of_grid(count, [&](int at) { out[at] = values[at * step]; });
}

// Appends a place and a height. The count goes on past `room`, which tells the host to give more.
__device__ inline void append(int* count, int room, double* list, double place, double height) {
    size_t slot = atomicAdd(count, 1);
    if (slot < room) list[2 * slot] = place, list[2 * slot + 1] = height;
}

extern "C" __global__ void pair_up(
    const float* values, int length, double least, float* sums, int* count, int room, double* list
) {
    each_of_grid(length, [&](int at) {
        if (at % 2) sums[at / 2] = values[at - 1] + values[at];
        if (at < 2 || at == length - 1) return;
        float before = values[at - 2] + values[at - 1], here = values[at - 1] + values[at];
        float after = values[at] + values[at + 1];
        if (here > (float)least && here > before && here >= after) {
            append(
                count, room, list, at + (after - before) / (2.0 * (2 * here - before - after)), here
            );
        }
    });
}

extern "C" __global__ void centre(const float2* spectrum, int bins, int width, float* parts) {
    each_of_grid(width, [&](int at) {
        int bin = at - NEAR;
        float2 value = bin >= 0 && bin < bins ? spectrum[bin] : make_float2(0, 0);
        parts[at] = bin & 1 ? -value.x : value.x;
        parts[(size_t)width + at] = bin & 1 ? -value.y : value.y;
    });
}

// Between the two rows of `parts` and those of `copies`, in which these pages follow each other.
extern "C" __global__ void copy_pages(
    float* parts, int width, const int* pages, int count, int is_back, float* copies
) {
    each_of_grid(count, [&](int at) {
        int place = pages[at / PAGE] * PAGE + at % PAGE;
        if (place >= width) return;
        float &own = parts[(size_t)blockIdx.y * width + place];
        float &copy = copies[(size_t)blockIdx.y * count + at];
        if (is_back) own = copy;
        else copy = own;
    });
}

// A bin's STEPS entries are one word.
extern "C" __global__ void fill_table(
    const float* parts, int width, const float* taps, int bins, unsigned long long* table
) {
    static_assert(STEPS == 4);
    constexpr int TAPS = 2 * AMPLITUDES_TABLE_REACH;
    each_of_grid(bins, [&](int bin) {
        const float* reals = parts + bin + NEAR + 1 - AMPLITUDES_TABLE_REACH;
        unsigned long long word = 0;
#pragma unroll
        for (int step = 0; step < STEPS; step++) {
            float2 value = make_float2(0, 0);
#pragma unroll
            for (int tap = 0; tap < TAPS; tap++) {
                value = plus(
                    value,
                    times(make_float2(reals[tap], reals[width + tap]), taps[step * TAPS + tap])
                );
            }
            value = times(value, 127 / sqrtf(fmaxf(power_of(value), 127 * 127)));
            unsigned long long entry =
                (__float2int_rn(value.x) & 255) | (__float2int_rn(value.y) & 255) << 8;
            word |= entry << 16 * step;
        }
        table[bin] = word;
    });
}

// A block transforms SWEPT elements in shared memory, of so many neighbouring trials as fit. They
// end in another order, which a maximum does not mind.
extern "C" __global__ void sweep(
    const unsigned long long* table, const int* blocks, int all_trials, const int* ends, int rows,
    const int* counts, const float2* factors, const float2* twiddles, int harmonic_bits,
    double floor, int* count, int room, double* list
) {
    __shared__ float2 work[SWEPT];
    __shared__ int spins[SWEPT / 8], own_rows[SWEPT / 8], highest[SWEPT / 8];
    int harmonics = 1 << harmonic_bits, size = 2 * harmonics;
    int trials = SWEPT / size, bits = __ffs(trials) - 1, first = blockIdx.x * trials;
    each(trials, [&](int trial) {
        int own = min(first + trial, all_trials - 1), block = blocks[own / LANES];
        int low = 0, high = rows - 1;
        while (low < high) {
            int middle = (low + high) / 2;
            if (block >= ends[middle]) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        spins[trial] = block * LANES + own % LANES, own_rows[trial] = low, highest[trial] = 0;
    });
    each(SWEPT / 2, [&](int at) {
        int number = (at >> bits) + 1, trial = at & (trials - 1), row = own_rows[trial];
        float2 own = make_float2(0, 0), mirror = own;
        if (number <= counts[row]) {
            long long place = (long long)spins[trial] * (STEPS * number) + harmonics / 2;
            short entry = ((const short*)table)[place >> harmonic_bits];
            float2 value = make_float2((signed char)entry, entry >> 8);
            const float2* both = factors + 2 * (row * harmonics + number - 1);
            own = times(value, both[0]), mirror = times(make_float2(value.x, -value.y), both[1]);
        }
        work[(number << bits) + trial] = own;
        work[(number < harmonics ? (size - number) << bits : 0) + trial] = mirror;
    });
    for (int stage = 0; stage <= harmonic_bits; stage++) {
        int apart = SWEPT / 2 >> stage;
        each(SWEPT / 2, [&](int at) {
            int within = at & (apart - 1), low = 2 * at - within;
            float2 a = work[low], b = work[low + apart];
            work[low] = plus(a, b);
            work[low + apart] =
                times(make_float2(a.x - b.x, a.y - b.y), twiddles[within >> bits << stage]);
        });
    }
    int readers = max(BLOCK, trials);
    each(readers, [&](int reader) {
        float most = 0;
        for (int at = reader; at < SWEPT; at += readers)
            most = fmaxf(most, fmaxf(work[at].x, work[at].y));
        atomicMax(&highest[reader & (trials - 1)], (int)__float_as_uint(most));
    });
    each(min(trials, all_trials - first), [&](int trial) {
        float snr = __uint_as_float(highest[trial]);
        if (snr > (float)floor) append(count, room, list, first + trial, snr);
    });
}

extern "C" __global__ void to_bytes(const float2* values, int count, double scale, byte* table) {
    auto rounded = [&](float value) {
        return __float2int_rn(fminf(fmaxf(value * (float)scale, -127), 127));
    };
    each_of_grid(count, [&](int at) {
        table[2 * (size_t)at] = rounded(values[at].x);
        table[2 * (size_t)at + 1] = rounded(values[at].y);
    });
}

// stretches._add_up. A thread takes one harmonic of one spin in one block of time.
extern "C" __global__ void add_up(
    const byte* table, int stretches, int entries, const double* times_s,
    const double* entries_per_hz, const int* paths, const double* spins_hz, int spins, int blocks,
    int harmonics, float2* sums
) {
    int block = blockIdx.y;
    each_of_grid(spins * harmonics, [&](int at) {
        int spin = at / harmonics, number = at % harmonics + 1;
        size_t path = (size_t)paths[spin] * stretches;
        float2 total = make_float2(0, 0);
        int stop = ((block + 1) * stretches + blocks - 1) / blocks;
        for (int stretch = (block * stretches + blocks - 1) / blocks; stretch < stop; stretch++) {
            double step = spins_hz[spin] * entries_per_hz[path + stretch];
            if (!(number <= (entries - 1) / step)) continue;
            const signed char* entry = (const signed char*)table +
                2 * ((size_t)stretch * entries + (int)(number * step + 0.5));
            float2 turned = phasor(-number * spins_hz[spin] * times_s[path + stretch]);
            total = plus(total, times(make_float2(entry[0], entry[1]), turned));
        }
        sums[((size_t)spin * blocks + block) * harmonics + number - 1] = total;
    });
}
