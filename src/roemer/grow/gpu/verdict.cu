// What verdict.Judge reads from the spectra. A block takes an orbit.

constexpr int SIDES = sizeof(BESIDE) / sizeof(double);

// `sums` has, for each harmonic, the sum along the path and then the powers beside it.
extern "C" __global__ void sum_harmonics(
    const float2* values, int bins, const byte* packed_source, double spin, const double* paths,
    const double* epochs, const byte* all_lit, int harmonics, double* traces, float2* sums
) {
    Spectra spectra = {values, bins, unpacked<Array<Source>>(packed_source)[0]};
    int chunks = spectra.source.worths.rows;
    size_t orbit = blockIdx.x;
    double* traced = traces + 2 * chunks * orbit;
    each(chunks, [&](int chunk) {
        double out[RATE + 1];
        Motion(paths + orbit * PARAMETERS, spin).at(chunk - epochs[orbit], out);
        traced[2 * chunk] = out[VALUE], traced[2 * chunk + 1] = spin + out[RATE];
    });
    each(harmonics * (1 + SIDES), [&](int at) {
        int number = at / (1 + SIDES) + 1, side = at % (1 + SIDES);
        float2 total = make_float2(0, 0);
        for (int chunk = 0; chunk < chunks; chunk++) {
            if (!all_lit[orbit * chunks + chunk]) continue;
            double value = number * traced[2 * chunk], rate = number * traced[2 * chunk + 1];
            spectra.gather(
                chunk, value, rate, side ? BESIDE[side - 1] : 0, 1, [&](int, float2 own) {
                    total = plus(total, side ? make_float2(power_of(own), 0) : own);
                }
            );
        }
        sums[orbit * harmonics * (1 + SIDES) + at] = total;
    });
}

// Over all chunks, of `count` independent bins from each first on.
extern "C" __global__ void sum_powers(
    const float2* values, int bins, int chunks, const int* firsts, int count, int items,
    float* powers
) {
    each_of_grid(items, [&](int at) {
        const float2* column = values + firsts[at / count] + 2 * (at % count);
        float total = 1e-9f;
        for (size_t chunk = 0; chunk < chunks; chunk++) total += power_of(column[chunk * bins]);
        powers[at] = total;
    });
}
