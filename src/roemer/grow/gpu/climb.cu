// A thread climbs an orbit. Its amplitudes are read twice, which is cheaper than keeping them.

struct Spectra {
    const float2* values;
    int bins;
    const Source& source;

    // Calls `use(harmonic, amplitude)` along a path at this phase and rate.
    template <class Use>
    __device__ void gather(
        int chunk, double value, double rate, double shift, int harmonics, Use use
    ) const {
        const float2* spectrum = values + (size_t)chunk * bins;
        double step = source.bins_per_turn[chunk], position = rate / BINS * step;
        float2 mirror = source.mirrors[chunk], turn = phasor(-value / BINS), turned = turn;
#pragma unroll 4
        for (int harmonic = 0; harmonic < harmonics; harmonic++) {
            double at = (harmonic + 1) * position + shift * step;
            use(harmonic, times(turned, aliased_amplitude(spectrum, bins, mirror, at)));
            turned = times(turned, turn);
        }
    }
};

// A row of climb.Climbed, as batch.row_type has it. A byte for each chunk follows: whether it is
// lit.
struct Climbed {
    Orbit orbit;
    double score, charge, phase, sharpness;
    long long parts;

    __device__ bool* lit() { return (bool*)(this + 1); }
};

struct Judged {
    int count, row_bytes;
    byte* rows;

    __device__ Judged(Arena& arena, int most, int chunks)
        : count(0),
          row_bytes(sizeof(Climbed) + (chunks + 7) / 8 * 8),
          rows(arena.take<byte>((size_t)most * row_bytes)) {}
    __device__ Climbed& operator[](int at) const {
        return *(Climbed*)(rows + (size_t)at * row_bytes);
    }

    // Each is taken to shine in its span. Without `places`, all are added.
    __device__ void add(const Paths& tracks, Chosen chosen, int span, int chunks) {
        each(chosen.count, [&](int at) {
            int from = chosen.places ? chosen.places[at] : at, first = tracks.marks[from].first;
            Climbed& row = (*this)[count + at];
            row = {tracks.orbits[from], -1e300, 0, 0, 0, (span * PARTS + chunks - 1) / chunks};
            for (int chunk = 0; chunk < chunks; chunk++)
                row.lit()[chunk] = chunk >= first && chunk < first + span;
        });
        count += chosen.count;
    }
};

struct Learnt {
    int width;
    double charge, sharpness, phase;
};

// `sums` become the filter.
__device__ __noinline__ Learnt learn(
    Own<float2> sums, double worth, const Pulses& pulses, int parts, Own<float> profile, int phases
) {
    struct Peaks {
        int count, at[CLIMB_MOST_PEAKS];
        float heights[CLIMB_MOST_PEAKS];
    } kept = {};
    int harmonics = pulses.amplitudes.columns;
    const float* waves = pulses.waves.data();
    double best = -1e300;
    Learnt learnt = {};
    for (int width = 0; width < pulses.amplitudes.rows; width++) {
        const float* amplitudes = &pulses.amplitudes[width * harmonics];
        int used = harmonics;
        while (used && !(amplitudes[used - 1] > 0)) used--;
        float scale = sqrt(2 / worth);
        for (int first = 0; first < phases; first += 16) {
            float totals[16] = {};
            for (int harmonic = 0; harmonic < used; harmonic++) {
                float2 part = times(sums[harmonic], amplitudes[harmonic] * scale);
                const float* wave = waves + 2 * harmonic * phases + first;
#pragma unroll
                for (int at = 0; at < 16; at++)
                    totals[at] += part.x * wave[at] - part.y * wave[phases + at];
            }
#pragma unroll
            for (int at = 0; at < 16; at++) profile[first + at] = totals[at];
        }
        double charge = CLIMB_PEAK_CHARGE + log(pulses.sharpness[width]);
        double score = -pulses.log_trials[width * PARTS + parts - 1];
        int reach = (int)(0.3 * phases / pulses.sharpness[width]);
        Peaks own = {};
        while (own.count < CLIMB_MOST_PEAKS) {
            int at = 0;
            float height = profile[0];
            for (int phase = 1; phase < phases; phase++) {
                if (profile[phase] > height) height = profile[at = phase];
            }
            height = fmaxf(height, 1e-3f);
            if (own.count && squared(height) / 2 < charge) break;
            score += squared(height) / 2 - charge * (own.count > 0);
            own.at[own.count] = at, own.heights[own.count++] = height;
            for (int phase = at - reach; phase <= at + reach; phase++)
                profile[(phase + phases) % phases] = 0;
        }
        if (score > best)
            best = score, kept = own, learnt = {width, charge * (own.count - 1), 0, 0};
    }
    double power = 1e-30, moment = 1e-30;
    for (int harmonic = 0; harmonic < harmonics; harmonic++) {
        float2 total = make_float2(0, 0);
        for (int peak = 0; peak < kept.count; peak++) {
            const float* wave = waves + 2 * harmonic * phases + kept.at[peak];
            total = plus(total, times(make_float2(wave[0], wave[phases]), kept.heights[peak]));
        }
        sums[harmonic] = total =
            times(total, pulses.amplitudes[learnt.width * harmonics + harmonic]);
        power += power_of(total), moment += power_of(total) * squared(harmonic + 1);
    }
    for (int harmonic = 0; harmonic < harmonics; harmonic++)
        sums[harmonic] = times(sums[harmonic], (float)sqrt(2 / power));
    learnt.sharpness = sqrt(moment / power), learnt.phase = (double)kept.at[0] / phases;
    return learnt;
}

__device__ inline double surprise(double total, double noise, double least_noise) {
    return squared(fmax(total, 0.0)) / (2 * fmax(fmax(noise, least_noise), 1e-9));
}

struct Light {
    double score, charge;
    int parts;
};

// Each chunk's value is in the trace's SPARE column.
__device__ __noinline__ Light
light(Trace traced, const double* worths, const double* log_trials, bool is_long, Own<bool> lit) {
    int chunks = traced.knots, size = chunks / PARTS, low = 0, high = PARTS;
    double totals[PARTS + 1] = {}, noises[PARTS + 1] = {};
    for (int part = 0; part < PARTS; part++) {
        double total = totals[part], noise = noises[part];
        for (int chunk = part * size; chunk < (part + 1) * size; chunk++)
            total += traced(chunk, SPARE), noise += worths[chunk];
        totals[part + 1] = total, noises[part + 1] = noise;
    }
    double least = 0.02 * noises[PARTS], whole = log_trials[PARTS - 1];
    Light best = {surprise(totals[PARTS], noises[PARTS], least) - whole, 0, PARTS};
    bool is_gap = false;
    for (int first = 0; first < PARTS; first++) {
        for (int stop = first + 1; stop <= PARTS; stop++) {
            double total = totals[stop] - totals[first], noise = noises[stop] - noises[first];
            double score =
                surprise(total, noise, least) - log_trials[stop - first - 1] - CLIMB_WINDOW_CHARGE;
            if (score > best.score && stop - first > 1) {
                best = {score, CLIMB_WINDOW_CHARGE, stop - first}, low = first, high = stop,
                is_gap = false;
            }
            score = surprise(totals[PARTS] - total, noises[PARTS] - noise, 10 * least) - whole -
                CLIMB_GAP_CHARGE;
            if (score > best.score)
                best = {score, CLIMB_GAP_CHARGE, PARTS}, low = first, high = stop, is_gap = true;
        }
    }
    for (int chunk = 0; chunk < chunks; chunk++)
        lit[chunk] = (low <= chunk / size && chunk / size < high) != is_gap;
    if (!is_long) return best;
    auto pull = [&](int chunk) {
        int before = min(max(chunk - 1, 0), chunks - 3);
        return traced(before + 2, RATE) - traced(before, RATE);
    };
    double most = 0;
    for (int chunk = 0; chunk < chunks; chunk++) most = fmax(most, fabs(pull(chunk)));
    for (double eclipse : CLIMB_ECLIPSES) {
        double total = 0, noise = 0, limit = most * cospi(eclipse);
        for (int chunk = 0; chunk < chunks; chunk++) {
            if (pull(chunk) < limit) total += traced(chunk, SPARE), noise += worths[chunk];
        }
        double score = surprise(total, noise, 10 * least) - whole - CLIMB_ECLIPSE_CHARGE;
        if (score > best.score) {
            best = {score, CLIMB_ECLIPSE_CHARGE, PARTS};
            for (int chunk = 0; chunk < chunks; chunk++) lit[chunk] = pull(chunk) < limit;
        }
    }
    return best;
}

// Returns how many rows the host should read: all, if any may score above the floor.
__device__ __noinline__ int climb(
    Arena arena, Spectra spectra, const Judging& judging, Judged judged
) {
    const Pulses& pulses = judging.pulses;
    const Limits& limits = judging.limits;
    const double* worths = spectra.source.worths.data();
    int chunks = spectra.source.worths.rows, harmonics = pulses.amplitudes.columns;
    Trace traced(arena, judged.count, nullptr, chunks);
    Own<float2> sums(arena, judged.count, harmonics);
    Own<float> profile(arena, judged.count, judging.phases);
    Own<bool> lit(arena, judged.count, chunks);
    each(1, [&](int) { agreed = 0; });
    each(judged.count, [&](int at) {
        Climbed& best = judged[at];
        Orbit orbit = best.orbit;
        for (int chunk = 0; chunk < chunks; chunk++) lit[chunk] = best.lit()[chunk];
        trace(orbit.path, limits.spin, -orbit.epoch, traced);
        for (double hopeful : CLIMB_HOPEFUL) {
            double worth = 1e-9;
            for (int harmonic = 0; harmonic < harmonics; harmonic++)
                sums[harmonic] = make_float2(0, 0);
            for (int chunk = 0; chunk < chunks; chunk++) {
                if (!lit[chunk]) continue;
                worth += worths[chunk];
                double rate = limits.spin + traced(chunk, RATE);
                spectra.gather(
                    chunk, traced(chunk, VALUE), rate, 0, harmonics,
                    [&](int harmonic, float2 value) {
                        sums[harmonic] = plus(sums[harmonic], value);
                    }
                );
            }
            Learnt learnt = learn(sums, worth, pulses, best.parts, profile, judging.phases);
            for (int chunk = 0; chunk < chunks; chunk++) {
                float total = 0, slope = 0;
                double rate = limits.spin + traced(chunk, RATE);
                spectra.gather(
                    chunk, traced(chunk, VALUE), rate, 0, harmonics,
                    [&](int harmonic, float2 value) {
                        float2 matched = times(value, sums[harmonic]);
                        total += matched.x, slope += matched.y * (harmonic + 1);
                    }
                );
                traced(chunk, SPARE) = total, traced(chunk, AIM) = slope;
            }
            bool is_long = mean_motion2(orbit.path) * squared(chunks) > PI * PI;
            Light found =
                light(traced, worths, &pulses.log_trials[learnt.width * PARTS], is_long, lit);
            double score = found.score - learnt.charge, gain = score - best.score;
            if (gain > 0) {
                best = {orbit, score, found.charge, learnt.phase, learnt.sharpness, found.parts};
                for (int chunk = 0; chunk < chunks; chunk++) best.lit()[chunk] = lit[chunk];
            }
            if (!(gain > CLIMB_LEAST_GAIN) || score < judging.floor - hopeful) break;
            double total = worth = 1e-9, per_bin = 2 * PI / BINS;
            for (int chunk = 0; chunk < chunks; chunk++) {
                if (lit[chunk]) total += traced(chunk, SPARE), worth += worths[chunk];
            }
            double height = total / worth;
            double precision =
                fmin(height * total, 400.0) / worth * squared(per_bin * learnt.sharpness);
            for (int chunk = 0; chunk < chunks; chunk++) {
                double move = traced(chunk, AIM) /
                    (height * (worths[chunk] + 1e-9) * per_bin * squared(learnt.sharpness));
                traced(chunk, WEIGHT) = precision * worths[chunk] * lit[chunk] + 1e-9;
                traced(chunk, AIM) = traced(chunk, VALUE) + move * lit[chunk];
            }
            fit(orbit.path, -orbit.epoch, traced, limits);
        }
        if (best.score > judging.floor - ROUGH) atomicMax(&agreed, judged.count);
    });
    return agreed;
}
