// select.strongest, by a whole block. No result depends on the order of the threads.

// A block's own memory. A copy hands back all that it took when it goes out of scope.
struct Arena {
    byte *next, *end;

    // The whole block gives up if there is no room, and the host tries again with more.
    template <class T>
    __device__ T* take(size_t count) {
        size_t used = count * sizeof(T), size = (used + 31) / 16 * 16;
        if (size > (size_t)(end - next)) LEAVE_BLOCK;
        FENCE(next, used, size);
        return (T*)((next += size) - size);
    }
};

struct alignas(16) Mark {
    float sum;
    int bin, first, tag;
};

struct alignas(16) Terms {
    float at[TERMS];
};

struct Orbit {
    double path[PARAMETERS], epoch;
};

// paths.Paths or tracks.Tracks. What is not needed is null.
struct Paths {
    int count;
    Mark* marks;
    Terms* terms;
    Orbit* orbits;
};

// Some paths' places, in order.
struct Chosen {
    int count;
    int* places;
};

constexpr int DIGIT_BITS = 6, DIGITS = 1 << DIGIT_BITS, RANK_BITS = 12, OUT = -1;
static_assert(SELECT_RANKS <= 1 << RANK_BITS && STRIP_BINS <= 256);
using Key = unsigned long long;

__shared__ int tallies[DIGITS * STRIP_BINS], starts[BLOCK + 1], still_wanted[STRIP_BINS], agreed;

// How many there are in all, if each item has `many`. `list_all` must follow.
template <class Many>
__device__ int count_all(int items, Many many) {
    int share = (items + BLOCK - 1) / BLOCK;
    each(BLOCK, [&](int lane) {
        int total = 0;
        for (int at = lane * share; at < min((lane + 1) * share, items); at++) total += many(at);
        starts[lane + 1] = total;
    });
    each(1, [&](int) {
        int total = starts[0] = 0;
        for (int lane = 1; lane <= BLOCK; lane++) starts[lane] = total += starts[lane];
    });
    return starts[BLOCK];
}

// `list(item, place)` writes an item's own, and moves the place on.
template <class List>
__device__ void list_all(int items, List list) {
    int share = (items + BLOCK - 1) / BLOCK;
    each(BLOCK, [&](int lane) {
        int place = starts[lane];
        for (int at = lane * share; at < min((lane + 1) * share, items); at++) list(at, place);
    });
}

// The order of select._best_first: by rank, and then by place.
struct Ranking {
    int count, place_bits;
    int* codes;  // 256 times the rank, plus the bin; or OUT

    __device__ Ranking(Arena& arena, const Paths& paths, float floor)
        : count(paths.count), place_bits(DIGIT_BITS), codes(arena.take<int>(count)) {
        while ((Key)count >> place_bits) place_bits += DIGIT_BITS;
        each(1, [&](int) { agreed = 0; });
        each(BLOCK, [&](int lane) {
            float most = 1e-9f;
            for (int at = lane; at < count; at += BLOCK) most = fmaxf(most, paths.marks[at].sum);
            atomicMax(&agreed, (int)__float_as_uint(most));
        });
        float scale = (SELECT_RANKS - 1) / sqrtf(__uint_as_float(agreed));
        each(count, [&](int at) {
            Mark mark = paths.marks[at];
            int height = min((int)(sqrtf(fmaxf(mark.sum, 0)) * scale), SELECT_RANKS - 1);
            codes[at] = mark.sum > floor ? (SELECT_RANKS - 1 - height) << 8 | mark.bin : OUT;
        });
    }

    __device__ Key key(int at) const { return (Key)(codes[at] >> 8) << place_bits | at; }
    __device__ int bin(int at) const { return codes[at] & 255; }

    // For each group, the key below which its best `wanted` lie. It is found digit by digit.
    template <class Group>
    __device__ void find_limits(int groups, int wanted, Key* limits, Group group_of) const {
        each(groups, [&](int group) { limits[group] = 0, still_wanted[group] = wanted; });
        for (int shift = place_bits + RANK_BITS - DIGIT_BITS; shift >= 0; shift -= DIGIT_BITS) {
            each(DIGITS * groups, [&](int at) {
                tallies[at] = 0;
                if (!at) agreed = 0;
            });
            each(count, [&](int at) {
                int group = codes[at] == OUT ? OUT : group_of(at);
                if (group == OUT || !still_wanted[group]) return;
                Key digit = (key(at) >> shift) - (limits[group] >> shift);
                if (digit < DIGITS) atomicAdd(&tallies[digit * groups + group], 1);
            });
            each(groups, [&](int group) {
                int left = still_wanted[group], digit = 0;
                if (!left) return;
                for (; digit < DIGITS && tallies[digit * groups + group] <= left; digit++) {
                    left -= tallies[digit * groups + group];
                }
                limits[group] += (Key)digit << shift;
                still_wanted[group] = digit < DIGITS ? left : 0;
                if (still_wanted[group]) atomicMax(&agreed, 1);
            });
            if (!agreed) break;
        }
    }

    template <class Test>
    __device__ Chosen choose(Arena& arena, Test test) const {
        auto is_kept = [&](int at) { return codes[at] != OUT && test(at); };
        int found = count_all(count, is_kept), *places = arena.take<int>(found);
        list_all(count, [&](int at, int& place) {
            if (is_kept(at)) places[place++] = at;
        });
        return {found, places};
    }
};

// Only the best of each peak stays. A path waits for the fate of better ones beside it.
__device__ __noinline__ void keep_peaks(
    Arena arena, const Paths& paths, const Ranking& ranking, float width
) {
    enum : byte { WAITING, KEPT, DROPPED };
    int count = paths.count, slots = 2, *codes = ranking.codes;
    while (slots < 2 * count) slots *= 2;
    int *heads = arena.take<int>(slots), *links = arena.take<int>(count);
    byte *fates = arena.take<byte>(count), *next = arena.take<byte>(count);
    float same = (float)SELECT_SAME * width;
    auto slot = [&](int at, float left, float down) {
        unsigned x = __float2int_rd(paths.terms[at].at[1] / (2 * same) + left);
        unsigned y = __float2int_rd(paths.terms[at].at[2] / (2 * same) + down);
        return (x * 0x9E3779B1 + y * 0x85EBCA77 + paths.marks[at].first * 0xC2B2AE3D) >> 7 &
            slots - 1;
    };
    auto fate_of = [&](int at) -> byte {
        Terms own = paths.terms[at];
        Key key = ranking.key(at);
        byte fate = KEPT;
        for (int corner = 0; corner < 4; corner++) {
            int other = heads[slot(at, corner / 2 - 0.5f, corner % 2 - 0.5f)];
            for (; other != OUT; other = links[other]) {
                if (fates[other] == DROPPED || ranking.key(other) >= key) continue;
                Terms theirs = paths.terms[other];
                float apart = 0;
                for (int term = 1; term < TERMS; term++) {
                    apart += (own.at[term] - theirs.at[term]) * (own.at[term] - theirs.at[term]);
                }
                if (apart < same * same && paths.marks[other].first == paths.marks[at].first) {
                    if (fates[other] == KEPT) return DROPPED;
                    fate = WAITING;
                }
            }
        }
        return fate;
    };
    each(slots, [&](int at) { heads[at] = OUT; });
    each(count, [&](int at) {
        fates[at] = codes[at] == OUT ? DROPPED : WAITING;
        if (codes[at] != OUT) links[at] = atomicExch(&heads[slot(at, 0, 0)], at);
    });
    do {
        each(count, [&](int at) { next[at] = fates[at] == WAITING ? fate_of(at) : fates[at]; });
        each(1, [&](int) { agreed = 0; });
        each(count, [&](int at) {
            if ((fates[at] = next[at]) == WAITING) atomicMax(&agreed, 1);
        });
    } while (agreed);
    each(count, [&](int at) {
        if (fates[at] == DROPPED) codes[at] = OUT;
    });
}

__device__ inline int pool_of(int count) {
    return (int)(SELECT_POOL_PART * count) + 2 * SELECT_SPARE;
}

// That `strongest` may keep.
__device__ inline int most_kept(int count) { return count + pool_of(count); }

// With a `width` of 0, peaks are not compared. Unlike on the CPU, a path that finds no room in its
// own bin still hides its near misses in the next.
__device__ __noinline__ Chosen
strongest(Arena& arena, const Paths& paths, float width, int count, int bins) {
    __shared__ Key fair_below[STRIP_BINS], spare_below[STRIP_BINS], last[3];
    Ranking ranking(arena, paths, 0);
    if (width) keep_peaks(arena, paths, ranking, width);
    int fair = (int)ceil(SELECT_CROWDING * count / bins);
    auto bin = [&](int at) { return ranking.bin(at); };
    auto is_fair = [&](int at) { return ranking.key(at) < fair_below[bin(at)]; };
    auto is_spare = [&](int at) { return !is_fair(at) && ranking.key(at) < spare_below[bin(at)]; };
    ranking.find_limits(bins, fair, fair_below, bin);
    ranking.find_limits(bins, SELECT_SPARE_PARTS * fair + SELECT_SPARE, spare_below, bin);
    ranking.find_limits(1, pool_of(count), last + 1, [&](int at) {
        return is_spare(at) ? 0 : OUT;
    });
    ranking.find_limits(1, count, last, [&](int at) { return is_fair(at) ? 0 : OUT; });
    // The spare ones end with the last fair one, if the fair ones fill all the room.
    each(1, [&](int) { agreed = 0, last[2] = 0; });
    each(BLOCK, [&](int lane) {
        int found = 0;
        Key worst = 0;
        for (int at = lane; at < paths.count; at += BLOCK) {
            if (ranking.codes[at] == OUT || !is_fair(at) || ranking.key(at) >= last[0]) continue;
            found++;
            if (ranking.key(at) > worst) worst = ranking.key(at);
        }
        atomicAdd(&agreed, found), atomicMax(last + 2, worst);
    });
    Key spare_end = agreed == count && last[2] < last[1] ? last[2] : last[1];
    return ranking.choose(arena, [&](int at) {
        return is_fair(at) ? ranking.key(at) < last[0]
                           : is_spare(at) && ranking.key(at) < spare_end;
    });
}

// The best `count` above a floor.
__device__ __noinline__ Chosen
best_above(Arena& arena, const Paths& paths, float floor, int count) {
    __shared__ Key limit;
    Ranking ranking(arena, paths, floor);
    ranking.find_limits(1, count, &limit, [](int) { return 0; });
    return ranking.choose(arena, [&](int at) { return ranking.key(at) < limit; });
}

__device__ inline Paths new_paths(Arena& arena, int count, bool with_orbits = false) {
    Paths paths = {count, arena.take<Mark>(count), arena.take<Terms>(count), nullptr};
    if (with_orbits) paths.orbits = arena.take<Orbit>(count);
    return paths;
}

__device__ inline void copy_chosen(const Paths& paths, Chosen chosen, Paths& out) {
    out.count = chosen.count;
    each(chosen.count, [&](int at) {
        int from = chosen.places[at];
        out.marks[at] = paths.marks[from], out.terms[at] = paths.terms[from];
        if (out.orbits) out.orbits[at] = paths.orbits[from];
    });
}

// One for each peak.
__device__ inline void keep_best(
    Arena arena, const Paths& paths, float width, int keep, int bins, Paths& out
) {
    copy_chosen(paths, strongest(arena, paths, width, keep, bins), out);
}
