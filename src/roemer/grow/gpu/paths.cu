// A thread follows a path. Neighbours lie at nearby frequencies, and so share the cache.

constexpr int TAG = (1 << TAG_BITS) - 1;

__device__ inline float dot(const Terms& one, const Terms& other) {
    float total = 0;
#pragma unroll
    for (int term = 0; term < TERMS; term++) total += one.at[term] * other.at[term];
    return total;
}

__device__ inline Terms times(const Terms& vector, const float* matrix) {
    Terms out = {};
#pragma unroll
    for (int row = 0; row < TERMS; row++) {
        Terms own = ((const Terms*)matrix)[row];
#pragma unroll
        for (int term = 0; term < TERMS; term++) out.at[term] += vector.at[row] * own.at[term];
    }
    return out;
}

// `basis` has the terms of this chunk's phase, and then those of its row.
__device__ inline int locate(
    const Table& table, int chunk, const Terms& path, const Terms* basis, float& fraction
) {
    float phase = dot(path, basis[0]), whole = rintf(phase);
    fraction = phase - whole;
    return table.place(
        chunk, __float2int_rn(dot(path, basis[1])), __float2int_rn(whole) & BINS - 1
    );
}

template <bool WITH_SLOPES>
__device__ float measure(
    const Table& table, const Level& level, int first, const Terms& path, Terms& slopes
) {
    const Terms* basis = (const Terms*)level.basis.data();
    float total = 0;
#pragma unroll 4
    for (int chunk = 0, chunks = level.basis.rows; chunk < chunks; chunk++) {
        float fraction, value, slope;
        int place = locate(table, first + chunk, path, basis + 2 * chunk, fraction);
        table.read(place, fraction, value, slope);
        total += value;
        for (int term = 0; WITH_SLOPES && term < TERMS; term++) {
            slopes.at[term] += slope * basis[2 * chunk].at[term];
        }
    }
    return total;
}

__device__ __noinline__ void polish(Table table, const Level& level, Paths paths) {
    float width = level.width;
    each(paths.count, [&](int at) {
        Terms path = paths.terms[at], slopes = {};
        Mark& mark = paths.marks[at];
        path.at[0] -= BINS * floorf(path.at[0] / BINS);
        float total = measure<true>(table, level, mark.first, path, slopes);
        float gain = width * width / fmaxf(fmaxf(total, mark.sum), 1);
        for (int term = 0; term < TERMS; term++) path.at[term] += gain * slopes.at[term];
        paths.terms[at] = path = times(path, level.shrink.data());
        Terms bounded = times(path, level.bounds.data());
        total = measure<false>(table, level, mark.first, path, slopes);
        mark.sum = dot(bounded, bounded) <= 1 ? total : 0;
    });
}

// For each start: `snr` times table.Table.noise.
__device__ int* seed_floors(Arena& arena, const Table& table, const Sowing& sowing, double snr) {
    int span = sowing.places.rows, *floors = arena.take<int>(sowing.firsts.rows);
    float* variances = arena.take<float>(table.chunks);
    each(table.chunks, [&](int chunk) {
        int total = 0, count = 0;
        for (int row = 0; row < table.rows; row += max(table.rows / TABLE_SAMPLED_ROWS, 1)) {
            const byte* line = table.lines + (chunk * table.rows + row) * BINS;
            for (int bin = 0; bin < BINS; bin += 4, count++) {
                total += (line[bin] - BIAS) * (line[bin] - BIAS);
            }
        }
        variances[chunk] = (float)total / count;
    });
    each(sowing.firsts.rows, [&](int start) {
        double total = 0;
        for (int chunk = 0; chunk < span; chunk++) total += variances[sowing.firsts[start] + chunk];
        double noise = sqrt(fmin(total / (TABLE_QUIET * TABLE_QUIET), span * SIGMA * SIGMA));
        floors[start] = max((int)rint(snr * noise), STRIP_LOWEST_FLOOR);
    });
    return floors;
}

// A group is one bin at one start. The scan marks the turns of each point that reach its floor.
__device__ __noinline__ Paths
find_seeds(Arena& arena, Table table, const Sowing& sowing, double snr, int bins, int keep) {
    const int *places = sowing.places.data(), *firsts = sowing.firsts.data();
    int span = sowing.places.rows, points = sowing.places.columns, start_count = sowing.firsts.rows;
    int groups = bins * start_count, words = (groups * points + 3) / 4,
        lowest = -(bins * SCANNED / 2);
    int stride = sowing.rows_per_turn * BINS, chunk_bytes = table.rows * BINS;
    int *floors = seed_floors(arena, table, sowing, snr), *counts = arena.take<int>(groups);
    unsigned* marked = arena.take<unsigned>(words);

    auto fold_at = [&](int group, int point, int turn) {
        int at = firsts[group % start_count] * chunk_bytes + table.rows / 2 * BINS;
        at += (lowest + group / start_count * SCANNED + turn) * stride;
        Fold fold;
#pragma unroll 4
        for (int chunk = 0; chunk < span; chunk++) {
            unsigned place = at + chunk * chunk_bytes + places[chunk * points + point];
            fold.add(table, min(place, (unsigned)(table.chunks * chunk_bytes - 1)));
        }
        return fold;
    };
    auto scan = [&](int group, int point, int floor, bool tally) {
        unsigned reached = 0;
#pragma unroll 1
        for (int turn = 0; turn < SCANNED; turn++) {
            int sum = fold_at(group, point, turn).highest() - BIAS * span;
            reached |= (sum >= floor) << turn;
            if (tally && sum >= floor) atomicAdd(&tallies[min(sum, DIGITS * STRIP_BINS - 1)], 1);
        }
        ((byte*)marked)[group * points + point] = reached;
        return __popc(reached);
    };
    each(groups, [&](int group) {
        counts[group] = 0;
        if (!group) marked[words - 1] = 0;
    });
    each(groups * points, [&](int at) {
        int group = at / points,
            found = scan(group, at % points, floors[group % start_count], false);
        if (found) atomicAdd(&counts[group], found);
    });
    int room = (int)(PATHS_SCAN_ROOM * SCAN_HITS * keep / bins / start_count) + 16;
    for (int group = 0; group < groups; group++) {
        if (counts[group] <= room) continue;  // or else it raises its own floor
        int floor = floors[group % start_count];
        each(DIGITS * STRIP_BINS, [&](int at) { tallies[at] = 0; });
        each(points, [&](int point) { scan(group, point, floor, true); });
        for (int left = counts[group], sum = floor; left > room;) {
            floor += 1 + floor / 16;
            for (; sum < min(floor, DIGITS * STRIP_BINS); sum++) left -= tallies[sum];
        }
        each(points, [&](int point) { scan(group, point, floor, false); });
    }

    Paths found = new_paths(arena, count_all(words, [&](int at) { return __popc(marked[at]); }));
    list_all(words, [&](int at, int& place) {
        for (unsigned bits = marked[at]; bits; bits &= bits - 1) {
            int bit = __ffs(bits) - 1;
            found.marks[place].first = 4 * at + bit / 8, found.marks[place++].tag = bit % 8;
        }
    });
    each(found.count, [&](int at) {
        Mark& mark = found.marks[at];
        int group = mark.first / points, point = mark.first % points, bin = group / start_count,
            best = 0;
        Fold fold = fold_at(group, point, mark.tag);
#pragma unroll
        for (int phase = 0; phase < BINS; phase++) best = max(best, fold.bin(phase) * BINS + phase);
        Terms path = ((const Terms*)sowing.terms.data())[point];
        for (int term = 0; term < TERMS; term++) {
            path.at[term] += (lowest + bin * SCANNED + mark.tag) * sowing.turn[term];
        }
        path.at[0] += best % BINS;
        found.terms[at] = path;
        mark = {(float)(best / BINS - BIAS * span), bin, firsts[group % start_count], 0};
    });
    return found;
}

__device__ void scan_seeds(
    Arena arena, const Table& table, const Level& level, const Sowing& sowing, double snr, int bins,
    int keep, Paths& out
) {
    Paths found = find_seeds(arena, table, sowing, snr, bins, keep);
    Chosen chosen = strongest(arena, found, level.width, (int)(POLISHED * keep), bins);
    Paths best = new_paths(arena, chosen.count);
    copy_chosen(found, chosen, best);
    polish(table, level, best);
    keep_best(arena, best, level.width, keep, bins, out);
}

// The paths take the new terms. A child's `first` is its parent's place.
__device__ __noinline__ Paths
branch_paths(Arena& arena, Table table, const Level& level, Paths paths) {
    const Children& children = level.children;
    const Terms* basis = (const Terms*)level.basis.data();
    int rows = children.rows.columns, *peaks = arena.take<int>((size_t)paths.count * (rows / 2));
    each(paths.count, [&](int at) {
        Mark& mark = paths.marks[at];
        int own = level.places[mark.first], first = level.firsts[mark.first];
        Terms path = paths.terms[at] =
            times(paths.terms[at], &children.extend[own * children.extend.columns * TERMS]);
        const int *edges = &children.edges[own * children.edges.columns],
                  *ends = &children.rows[own * rows];
        const Key* shifts = (const Key*)children.shifts.data() + own * children.shifts.columns;
        unsigned short blocks[BLOCKS][BINS + LANES];
#pragma unroll 1
        for (int block = 0; block < BLOCKS; block++) {
            Fold fold;
            float fraction;
            for (int chunk = edges[block]; chunk < edges[block + 1]; chunk++) {
                fold.add(table, locate(table, first + chunk, path, basis + 2 * chunk, fraction));
            }
#pragma unroll
            for (int bin = 0; bin < BINS + LANES; bin++) blocks[block][bin] = fold.bin(bin % BINS);
        }
        int before = 0, last = 0, found = 0, bias = BIAS * level.basis.rows;
        for (int row = 0; row < rows - 1; row++) {
            int best = ends[row + 1] ? -2147483647 : 0;
            for (int child = ends[row]; child < ends[row + 1]; child++) {
                int sums[LANES] = {};
                Key shift = shifts[child];
#pragma unroll
                for (int block = 0; block < BLOCKS; block++) {
                    const unsigned short* turned = blocks[block] + (shift >> 8 * block & 255);
#pragma unroll
                    for (int lane = 0; lane < LANES; lane++) sums[lane] += turned[lane];
                }
#pragma unroll
                for (int lane = 0; lane < LANES; lane++) {
                    best = max(best, (sums[lane] - bias) * (TAG + 1) + child * LANES + lane);
                }
            }
            if (last > before && last >= best) peaks[(size_t)found++ * paths.count + at] = last;
            before = last, last = best;
            if (!ends[row + 1]) break;
        }
        mark.tag = found;
    });
    int count = count_all(paths.count, [&](int at) { return paths.marks[at].tag; });
    Paths found = {count, arena.take<Mark>(count), nullptr, nullptr};
    list_all(paths.count, [&](int at, int& place) {
        for (int own = 0; own < paths.marks[at].tag; own++) {
            int peak = peaks[(size_t)own * paths.count + at];
            found.marks[place++] = {(float)(peak >> TAG_BITS), paths.marks[at].bin, at, peak & TAG};
        }
    });
    return found;
}

__device__ void extend_paths(
    Arena arena, const Table& table, const Level& level, int bins, int keep, Paths& paths
) {
    static_assert(BLOCKS == sizeof(Key));
    Paths children = branch_paths(arena, table, level, paths);
    Chosen chosen = strongest(arena, children, 0, (int)(POLISHED * keep), bins);
    Paths found = new_paths(arena, chosen.count);
    const Array<float>& offsets = level.children.offsets;
    each(found.count, [&](int at) {
        Mark child = children.marks[chosen.places[at]];
        int first = paths.marks[child.first].first;
        Terms path = paths.terms[child.first];
        int own = level.places[first] * offsets.columns + child.tag / LANES;
        Terms offset = ((const Terms*)offsets.data())[own];
        for (int term = 0; term < TERMS; term++) path.at[term] += offset.at[term];
        path.at[0] += child.tag % LANES;
        found.terms[at] = path;
        found.marks[at] = {child.sum, child.bin, level.firsts[first], 0};
    });
    polish(table, level, found);
    keep_best(arena, found, level.width, keep, bins, paths);
}
