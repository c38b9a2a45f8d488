// strip.follow and regrow.regrow. A block takes one cell in one strip, from its seeds to its
// climbed orbits, so that the host waits once for thousands of them.
//
// The orbits come first in the block's arena. `counts` says how many to read, or that it left.

constexpr int NO_ROOM = -1;

struct Work {
    Arena arena;
    Table table;
    Spectra spectra;
    int* count;

    __device__ Work(
        const float2* values, int bins, const byte* packed_source, const Batch& batch,
        const Judging& judging, byte* memory, int* counts
    )
        : arena{memory + judging.at, memory + judging.end},
          spectra{values, bins, unpacked<Array<Source>>(packed_source)[0]},
          count(counts + blockIdx.x) {
        const TableLayout& own = batch.tables[judging.table];
        table = {memory + own.at, spectra.source.worths.rows, own.rows};
        each(1, [&](int) { *count = NO_ROOM; });
    }

    __device__ void finish(Arena rest, const Judging& judging, const Judged& judged) {
        int wanted = climb(rest, spectra, judging, judged);
        each(1, [&](int) { *count = wanted; });
    }
};

extern "C" __global__ void __launch_bounds__(BLOCK, 4) follow(
    const float2* values, int bin_count, const byte* packed_source, const byte* packed,
    byte* memory, int* counts
) {
    const Batch& batch = unpacked<Array<Batch>>(packed)[0];
    const Following& own = batch.followed[blockIdx.x];
    const Limits& limits = own.judging.limits;
    Work work(values, bin_count, packed_source, batch, own.judging, memory, counts);
    const Table& table = work.table;
    int levels = own.knots.rows, polynomials = own.levels.rows, bins = own.bins;
    int most[2] = {}, most_judged = most_kept(own.keeps[levels - 1]);
    for (int level = 0; level < levels; level++) {
        most[level >= polynomials] = max(most[level >= polynomials], most_kept(own.keeps[level]));
        if (own.min_sums[level] < 1e30) most_judged += most_kept(own.early);
    }
    Judged judged(work.arena, most_judged, table.chunks);
    Arena after_judged = work.arena;
    Paths tracks = new_paths(work.arena, max(most[1], most_kept(own.early)), true);
    Arena after_tracks = work.arena;
    Paths paths = new_paths(work.arena, most[0]);

    scan_seeds(
        work.arena, table, own.levels[0], own.sowing, own.seed_snr, bins, own.keeps[0], paths
    );
    for (int level = 0; level < polynomials; level++) {
        if (level)
            extend_paths(work.arena, table, own.levels[level], bins, own.keeps[level], paths);
        if (own.min_sums[level] > 1e30) continue;
        Arena arena = work.arena;
        Chosen chosen = best_above(arena, paths, own.min_sums[level], own.early);
        if (!chosen.count) continue;
        Paths strong = new_paths(arena, chosen.count);
        copy_chosen(paths, chosen, strong);
        as_orbits(arena, table, own.knots[level], limits, strong, bins, own.early, tracks);
        judged.add(tracks, {tracks.count, nullptr}, own.knots[level].below.rows, table.chunks);
    }
    as_orbits(
        work.arena, table, own.knots[polynomials], limits, paths, bins, own.keeps[polynomials],
        tracks
    );
    for (int level = polynomials + 1; level < levels; level++) {
        int old = own.knots[level - 1].below.rows;
        if (own.min_sums[level - 1] < 1e30) {
            Arena arena = after_tracks;
            judged.add(
                tracks, best_above(arena, tracks, own.min_sums[level - 1], own.early), old,
                table.chunks
            );
        }
        extend_orbits(
            after_tracks, table, own.knots[level], limits, old, bins, own.keeps[level], tracks
        );
    }
    judged.add(tracks, {tracks.count, nullptr}, table.chunks, table.chunks);
    work.finish(after_judged, own.judging, judged);
}

extern "C" __global__ void __launch_bounds__(BLOCK, 4) regrow(
    const float2* values, int bin_count, const byte* packed_source, const byte* packed,
    byte* memory, int* counts
) {
    const Batch& batch = unpacked<Array<Batch>>(packed)[0];
    const Regrowing& own = batch.regrown[blockIdx.x];
    const Limits& limits = own.judging.limits;
    Work work(values, bin_count, packed_source, batch, own.judging, memory, counts);
    const Table& table = work.table;
    Judged judged(work.arena, REGROW_JUDGED, table.chunks);
    int seeds = table.chunks / own.knots[0].below.rows;
    Paths tracks = new_paths(work.arena, most_kept(max(seeds, REGROW_PATHS)), true);
    Orbit orbit = {{}, own.epoch};
    for (int row = 0; row < PARAMETERS; row++) orbit.path[row] = own.path[row];
    refit(work.arena, table, own.knots[0], limits, orbit, tracks);
    for (int level = 1; level < own.knots.rows; level++) {
        int old = own.knots[level - 1].below.rows;
        extend_orbits(work.arena, table, own.knots[level], limits, old, 1, REGROW_PATHS, tracks);
    }
    judged.add(
        tracks, best_above(work.arena, tracks, 0, REGROW_JUDGED), table.chunks, table.chunks
    );
    work.finish(work.arena, own.judging, judged);
}
