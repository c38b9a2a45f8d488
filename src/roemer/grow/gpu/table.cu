// Here a line is its BINS bytes once, which is one sector of the card's memory. They are raised by
// BIAS, so that a word adds four of them at once. A place is BINS times the line, plus the bin.

constexpr int BIAS = 64;
static_assert(BINS == 32 && 2 * SIGMA * SIGMA * TABLE_MAX_POWER < (BIAS - 1) * (BIAS - 1));

// Grid: (chunks, tables).
extern "C" __global__ void fold_chunks(
    const float2* values, int bins, const byte* packed_source, const byte* packed, byte* memory
) {
    const TableLayout& table = unpacked<Array<Batch>>(packed)[0].tables[blockIdx.y];
    const float2* spectrum = values + (size_t)blockIdx.x * bins;
    const float* waves = table.waves.data();
    double bins_per_turn = unpacked<Array<Source>>(packed_source)[0].bins_per_turn[blockIdx.x];
    int harmonics = table.waves.rows;
    uint4* lines = (uint4*)(memory + table.at) + 2 * (size_t)blockIdx.x * table.rows;
    each(table.rows, [&](int row) {
        float odd[BINS / 2] = {}, even[BINS / 2] = {}, power = 0;
        auto add = [&](int harmonic, float (&sums)[BINS / 2]) {
            double position = (table.lowest + row * table.step) * ((harmonic + 1) * bins_per_turn);
            float2 value = amplitude(spectrum, bins, position);
            const float* wave = waves + 2 * BINS * harmonic;
            power += power_of(value);
#pragma unroll
            for (int at = 0; at < BINS / 2; at++) {
                sums[at] += value.x * wave[at] + value.y * wave[BINS + at];
            }
        };
        for (int harmonic = 0; harmonic < harmonics; harmonic += 2) {
            add(harmonic, odd);
            add(harmonic + 1, even);
        }
        float scale = power > (float)TABLE_MAX_POWER ? sqrtf((float)TABLE_MAX_POWER / power) : 1;
#pragma unroll
        for (int half = 0; half < 2; half++) {  // half a turn later, odd harmonics change sign
            unsigned words[4] = {};
#pragma unroll
            for (int at = 0; at < BINS / 2; at++) {
                float value = scale * (half ? even[at] - odd[at] : even[at] + odd[at]);
                words[at / 4] |= (unsigned)(__float2int_rn(value) + BIAS) << at % 4 * 8;
            }
            lines[2 * row + half] = make_uint4(words[0], words[1], words[2], words[3]);
        }
    });
}

struct Table {
    const byte* lines;
    int chunks, rows;

    // Of the bin before `phase`, in a row that counts from the middle.
    __device__ int place(int chunk, int row, int phase) const {
        int reach = rows / 2;
        return (chunk * rows + reach + min(max(row, -reach), reach)) * BINS +
            (phase + BINS - 1) % (unsigned)BINS;
    }

    // The parabola through the three bins from `place` on, and its slope.
    template <class Real>
    __device__ void read(int place, Real fraction, Real& value, Real& slope) const {
        const unsigned* words = (const unsigned*)(lines + (place & -BINS));
        int word = place / 4 % 8;
        unsigned three = __funnelshift_r(words[word], words[(word + 1) % 8], place % 4 * 8);
        int low = three & 255, middle = three >> 8 & 255, high = three >> 16 & 255;
        Real rise = (Real)0.5 * (high - low), bend = (high + low - 2 * middle) * fraction;
        value = middle - BIAS + fraction * (rise + (Real)0.5 * bend);
        slope = rise + bend;
    }
};

// The sum of lines, each from its own bin on, in one thread's registers.
struct Fold {
    unsigned all[8] = {}, odd[8] = {};

    __device__ __forceinline__ void add(const Table& table, int place) {
        const uint4* halves = (const uint4*)table.lines;
        uint4 a = halves[place >> 4], b = halves[place >> 4 ^ 1];
        unsigned words[8] = {a.x, a.y, a.z, a.w, b.x, b.y, b.z, b.w}, turned[8];
#pragma unroll
        for (int at = 0; at < 8; at++) turned[at] = place & 8 ? words[(at + 2) % 8] : words[at];
#pragma unroll
        for (int at = 0; at < 8; at++) words[at] = place & 4 ? turned[(at + 1) % 8] : turned[at];
#pragma unroll
        for (int at = 0; at < 8; at++) {
            unsigned word = __funnelshift_r(words[at], words[(at + 1) % 8], (place & 3) * 8);
            all[at] += word;  // its carries cancel in `even`
            odd[at] += __byte_perm(word, 0, 0x4341);
        }
    }

    __device__ __forceinline__ unsigned even(int at) const { return all[at] - (odd[at] << 8); }

    // With BIAS for each line.
    __device__ __forceinline__ int bin(int at) const {
        return (at % 2 ? odd[at / 4] : even(at / 4)) >> at / 2 % 2 * 16 & 0xffff;
    }

    __device__ __forceinline__ int highest() const {
        unsigned pair = 0;
#pragma unroll
        for (int at = 0; at < 8; at++) pair = __vmaxu2(pair, __vmaxu2(odd[at], even(at)));
        return max((int)(pair >> 16), (int)(pair & 0xffff));
    }
};
