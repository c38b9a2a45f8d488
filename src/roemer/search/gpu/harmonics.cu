// Harmonic sums and their peaks, as search.harmonics finds them.
//
// best[stage, cell] holds the highest sum so far, over all templates, as one 64-bit key: the bits
// of the power, then the template and the place in the cell, both inverted. The largest key is
// the highest sum, with ties going to the lowest template, in whatever order the threads run.

static_assert(CELL == 16 && STAGES == 5, "harmonics are counted in sixteenths of a cell");

struct Hit {  // batch.HIT
    int stage, index, template_number;
    float power, powers[16];
};

// Harmonic j/16 of cell q reads coarse[q j + round(r j / 16)] for r = 0...15. Once those bytes
// are aligned in registers, the compiler knows which of them goes to which sum.
template <int SIXTEENTHS>
__device__ __forceinline__ void add_harmonic(const unsigned* coarse, int cell, int (&sums)[CELL]) {
    constexpr int WORDS = (15 * SIXTEENTHS + 8) / 16 / 4 + 1;
    unsigned first = cell * SIXTEENTHS, words[WORDS];
    const unsigned* from = coarse + first / 4;
#pragma unroll
    for (int at = 0; at < WORDS; at++) {
        words[at] = from[at];
        if (SIXTEENTHS % 4) words[at] = __funnelshift_r(words[at], from[at + 1], first % 4 * 8);
    }
#pragma unroll
    for (int lane = 0; lane < CELL; lane++) {
        int byte = (lane * SIXTEENTHS + 8) / 16;
        sums[lane] += words[byte / 4] >> byte % 4 * 8 & 255;
    }
}

// Add a stage's own harmonics to those of the stages before it, and return the highest sum.
template <int... SIXTEENTHS>
__device__ __forceinline__ int add_stage(const unsigned* coarse, int cell, int (&sums)[CELL]) {
    (add_harmonic<SIXTEENTHS>(coarse, cell, sums), ...);
    int highest = 0;
#pragma unroll
    for (int lane = 0; lane < CELL; lane++) highest = sums[lane] > highest ? sums[lane] : highest;
    return highest;
}

// round(index * harmonic / 2^stage), without a product that would outgrow 32 bits.
__device__ inline int harmonic_index(int cell, int lane, int harmonic, int stage) {
    return cell * (CELL * harmonic >> stage) + ((lane * harmonic + (1 << stage) / 2) >> stage);
}

// A strong line passes in every sum that crosses it. Those that it beats alone are dropped.
__device__ inline bool is_one_line(float total, float strongest, int stage) {
    // ln (n - 1)! for n harmonics
    float log_gamma = stage == 4 ? 27.899271f : stage == 3 ? 8.525161f : stage == 2 ? 1.791759f : 0;
    return total - strongest < ((1 << stage) - 1) * logf(total) - log_gamma;
}

// A thread screens one cell in 8 bits, and sums it exactly only at the stages that pass.
// Grid: (cells / BLOCK, templates), so that one template's bytes stay in the L2 cache.
extern "C" __global__ void sum_harmonics(
    const unsigned char* __restrict__ coarse, const float* __restrict__ powers, int cells,
    int first, int stages, const int* __restrict__ limits, const float* __restrict__ thresholds,
    const int* __restrict__ lowest, unsigned long long* best, unsigned char* raised
) {
    int cell = blockIdx.x * BLOCK + threadIdx.x;
    if (cell >= cells) return;
    size_t row = (size_t)blockIdx.y * cells * CELL;
    const unsigned* words = reinterpret_cast<const unsigned*>(coarse + row);

    int sums[CELL] = {};
    int passed = add_stage<16>(words, cell, sums) >= limits[0];
    if (stages > 1) passed |= (add_stage<8>(words, cell, sums) >= limits[1]) << 1;
    if (stages > 2) passed |= (add_stage<4, 12>(words, cell, sums) >= limits[2]) << 2;
    if (stages > 3) passed |= (add_stage<2, 6, 10, 14>(words, cell, sums) >= limits[3]) << 3;
    if (stages > 4) {
        passed |= (add_stage<1, 3, 5, 7, 9, 11, 13, 15>(words, cell, sums) >= limits[4]) << 4;
    }

    for (int stage = 0; passed >> stage; stage++) {
        if (!(passed >> stage & 1)) continue;
        float highest = thresholds[stage];
        int place = -1;
        for (int lane = 0; lane < CELL; lane++) {
            if (cell * CELL + lane < lowest[stage]) continue;
            float total = 0, strongest = 0;
            for (int harmonic = 1; harmonic <= 1 << stage; harmonic++) {
                float power = powers[row + harmonic_index(cell, lane, harmonic, stage)];
                total += power;
                strongest = fmaxf(strongest, power);
            }
            if (total > highest && !is_one_line(total, strongest, stage)) {
                highest = total;
                place = lane;
            }
        }
        if (place >= 0) {
            unsigned where = (first + blockIdx.y) * CELL + place;
            unsigned long long key = (unsigned long long)__float_as_uint(highest) << 32 | ~where;
            if (atomicMax(best + (size_t)stage * cells + cell, key) < key) raised[cell] = 1;
        }
    }
}

// Append the sums that this batch raised, while its powers are at hand. `count` goes on past
// `capacity`, which tells the host that the buffer was too small. Grid: cells / BLOCK.
extern "C" __global__ void collect_hits(
    const float* __restrict__ powers, int cells, int first,
    const unsigned long long* __restrict__ best, unsigned char* __restrict__ raised,
    int* __restrict__ hits, unsigned long long capacity, unsigned long long* count
) {
    int cell = blockIdx.x * BLOCK + threadIdx.x;
    if (cell >= cells || !raised[cell]) return;
    raised[cell] = 0;
    for (int stage = 0; stage < STAGES; stage++) {
        unsigned long long key = best[(size_t)stage * cells + cell];
        unsigned where = ~(unsigned)key;
        int number = where / CELL, lane = where % CELL;
        if (key == 0 || number < first) continue;
        unsigned long long slot = atomicAdd(count, 1ull);
        if (slot >= capacity) continue;
        const float* row = powers + (size_t)(number - first) * cells * CELL;
        Hit& hit = reinterpret_cast<Hit*>(hits)[slot];
        hit.stage = stage;
        hit.index = cell * CELL + lane;
        hit.template_number = number;
        hit.power = __uint_as_float((unsigned)(key >> 32));
        for (int at = 0; at < 16; at++) {
            hit.powers[at] = at < 1 << stage ? row[harmonic_index(cell, lane, at + 1, stage)] : 0;
        }
    }
}
