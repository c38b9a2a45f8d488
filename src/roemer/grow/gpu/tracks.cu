// A thread follows an orbit. `wanted` has a row of phases at the knots for each.

__device__ inline double precision_of(double total, int span, double width) {
    return clip(squared(total / SIGMA) / span, 9.0, 50.0) / squared(width);
}

__device__ inline int next_first(int first, int old, int span, int chunks) {
    return min(max(first - (first > chunks - old - first) * (span - old), 0), chunks - span);
}

__device__ inline Trace trace_at(Arena& arena, int items, const Knots& knots) {
    return Trace(arena, items, knots.times.data(), knots.times.rows);
}

__device__ inline int locate(
    const Table& table, int first, int chunk, const Knots& knots, const Trace& traced,
    double& fraction
) {
    int knot = knots.below[chunk];
    const double* mixes = &knots.mixes[chunk * knots.mixes.columns];
    double rise = traced(knot + 1, VALUE) - traced(knot, VALUE);
    double left = traced(knot, RATE), right = traced(knot + 1, RATE);
    double phase = traced(knot, VALUE) + mixes[1] * rise + mixes[2] * left + mixes[3] * right;
    double rate = mixes[4] * rise + mixes[5] * left + mixes[6] * right;
    fraction = phase - rint(phase);
    int row = __double2int_rn(rate * knots.rows_per_turn / BINS);
    return table.place(first + chunk, row, __double2int_rn(phase) & BINS - 1);
}

__device__ __noinline__ void settle(
    Arena arena, Table table, const Knots& knots, const Limits& limits, Paths tracks,
    double* all_wanted, int bins, int keep, Paths& out
) {
    Trace traced = trace_at(arena, tracks.count, knots);
    int span = knots.below.rows, count = traced.knots;
    each(tracks.count, [&](int at) {
        Mark& mark = tracks.marks[at];
        Orbit orbit = tracks.orbits[at];
        double *wanted = all_wanted + (size_t)at * count, start = mark.first - orbit.epoch,
               best = 0;
        double precision = precision_of(mark.sum, span, knots.width);
        for (int knot = 0; knot < count; knot++) {
            traced(knot, WEIGHT) = precision * knots.weights[knot];
            traced(knot, AIM) = wanted[knot];
        }
        trace(orbit.path, limits.spin, start, traced);
        for (int round = 0; round < 2; round++) {
            fit(orbit.path, start, traced, limits);
            for (int knot = 0; knot < count; knot++) traced(knot, SPARE) = 0;
            double total = 0;
            for (int chunk = 0; chunk < span; chunk++) {
                double fraction, value, slope, part = knots.mixes[chunk * knots.mixes.columns];
                int place = locate(table, mark.first, chunk, knots, traced, fraction);
                table.read(place, fraction, value, slope);
                total += value;
                traced(knots.below[chunk], SPARE) += slope * (1 - part);
                traced(knots.below[chunk] + 1, SPARE) += slope * part;
            }
            if (!(total > best)) break;
            best = total, tracks.orbits[at] = orbit;
            double gain = squared(knots.width) / fmax(total, (double)mark.sum);
            for (int knot = 0; knot < count; knot++) {
                wanted[knot] = traced(knot, VALUE);
                traced(knot, AIM) = wanted[knot] + gain * traced(knot, SPARE) / knots.weights[knot];
            }
        }
        mark.sum = best;
        for (int term = 0; term < TERMS; term++) {
            double total = 0;
            for (int knot = 0; knot < count; knot++)
                total += knots.to_terms[term * count + knot] * wanted[knot];
            tracks.terms[at].at[term] = total;
        }
    });
    keep_best(arena, tracks, knots.width, keep, bins, out);
}

__device__ __noinline__ void as_orbits(
    Arena arena, Table table, const Knots& knots, const Limits& limits, Paths sown, int bins,
    int keep, Paths& out
) {
    Chosen chosen = strongest(arena, sown, 0, (int)(POLISHED * keep), bins);
    Paths tracks = new_paths(arena, chosen.count, true);
    int count = knots.times.rows;
    double *wanted = arena.take<double>((size_t)tracks.count * count),
           start = -knots.times[count - 1] / 2;
    Arena rest = arena;
    Trace traced = trace_at(rest, tracks.count, knots);
    each(tracks.count, [&](int at) {
        Mark mark = tracks.marks[at] = sown.marks[chosen.places[at]];
        const Terms& terms = sown.terms[chosen.places[at]];
        double precision = precision_of(mark.sum, knots.below.rows, knots.width);
        Orbit orbit = {{}, mark.first - start};
        for (int row = 0; row < PARAMETERS; row++) orbit.path[row] = limits.centre[row];
        for (int knot = 0; knot < count; knot++) {
            double aim = 0;
            for (int term = 0; term < TERMS; term++)
                aim += terms.at[term] * knots.terms[knot * TERMS + term];
            wanted[(size_t)at * count + knot] = traced(knot, AIM) = aim;
            traced(knot, WEIGHT) = precision * knots.weights[knot];
            for (int row = 0; row < 4; row++)
                orbit.path[row] += knots.to_derivatives[row * count + knot] * aim;
        }
        trace(orbit.path, limits.spin, start, traced);
        fit(orbit.path, start, traced, limits);
        tracks.orbits[at] = orbit;
    });
    settle(arena, table, knots, limits, tracks, wanted, bins, keep, out);
}

// `column` of the trace becomes the way. Returns how many steps it spans.
__device__ __noinline__ double leading_direction(
    Trace traced, const Knots& knots, Matrix& covariance, int column
) {
    int count = traced.knots;
    double variance = 0, size = 1e-300, spacing = TRACKS_CHILD_SPACING * knots.width;
    Vector step;
    for (int knot = 0; knot < count; knot++)
        traced(knot, column) = knot == 0 ? 1 : knot == count - 1 ? 0.8 : 0;
    for (int round = 0; round < 2; round++) {
        Vector pull = {};
        for (int knot = 0; knot < count; knot++) {
            double part = knots.weights[knot] * traced(knot, column);
            for (int row = 0; row < PARAMETERS; row++) pull[row] += part * traced(knot, row);
        }
        variance = follow_pull(covariance, pull, step);
        for (int knot = 0; knot < count; knot++) {
            double way = 0;
            for (int row = 0; row < PARAMETERS; row++) way += traced(knot, row) * step[row];
            traced(knot, column) = way;
        }
    }
    for (int knot = 0; knot < count; knot++)
        size += knots.weights[knot] * squared(traced(knot, column));
    take_out(covariance, step, 1 / variance);
    for (int knot = 0; knot < count; knot++) traced(knot, column) *= spacing / sqrt(size);
    return fmin(
        TRACKS_CHILD_SIGMAS * sqrt(size / fabs(variance)) / spacing, (double)TRACKS_MOST_STEPS
    );
}

struct Peak {
    int sum, along, across;
};

__device__ void climb_children(
    const Own<short>& blocks, const Trace& traced, const double (&radii)[2],
    Peak (&peaks)[TRACKS_PEAKS + 1]
) {
    int before = 0, last = 0, last_across = 0;
    for (int along = -(int)radii[0]; along < (int)radii[0] + 2; along++) {
        double room = 1 - squared(along / (radii[0] + 1e-9));
        int reach = room >= 0 ? (int)(radii[1] * sqrt(room)) : -1, best = 0, best_across = 0;
        for (int across = -reach; across <= reach; across++) {
            int total = 0;
            for (int knot = 0; knot < traced.knots; knot++) {
                unsigned shift =
                    __double2int_rn(along * traced(knot, SPARE) + across * traced(knot, SPARE + 1));
                total += blocks[knot * BINS + (shift + 1) % BINS];
            }
            if (total > best) best = total, best_across = across;
        }
        if (last > before && last >= best) {
            int place = TRACKS_PEAKS;
            for (; place && peaks[place - 1].sum < last; place--) peaks[place] = peaks[place - 1];
            peaks[place] = {last, along - 1, last_across};
        }
        before = last, last = best, last_across = best_across;
    }
}

// Each orbit has TRACKS_PEAKS children, of which some have a sum of 0.
__device__ __noinline__ void branch_orbits(
    Arena arena, Table table, const Knots& knots, const Limits& limits, Paths tracks, int old,
    Mark* children, double* phases
) {
    Trace traced = trace_at(arena, tracks.count, knots);
    int span = knots.below.rows, count = traced.knots;
    Own<short> blocks(arena, tracks.count, count * BINS);
    each(tracks.count, [&](int at) {
        Mark mark = tracks.marks[at];
        int first = next_first(mark.first, old, span, table.chunks), start = mark.first - first;
        trace(tracks.orbits[at].path, limits.spin, first - tracks.orbits[at].epoch, traced);
        double precision = precision_of(mark.sum, old, knots.width), fraction, radii[2];
        for (int knot = 0; knot < count; knot++) {
            int low = knots.edges[knot], high = knots.edges[knot + 1];
            Fold fold;
            for (int chunk = low; chunk < high; chunk++) {
                fold.add(table, locate(table, first, chunk, knots, traced, fraction));
            }
#pragma unroll
            for (int bin = 0; bin < BINS; bin++)
                blocks[knot * BINS + bin] = fold.bin(bin) - BIAS * (high - low);
            traced(knot, WEIGHT) =
                max(min(high, start + old) - max(low, start), 0) * precision / old;
        }
        Matrix covariance;
        Peak peaks[TRACKS_PEAKS + 1] = {};
        find_covariance(traced, limits.precision.data(), limits.free, covariance);
        for (int way = 0; way < 2; way++)
            radii[way] = leading_direction(traced, knots, covariance, SPARE + way);
        climb_children(blocks, traced, radii, peaks);
        for (int own = 0; own < TRACKS_PEAKS; own++) {
            Peak peak = peaks[own];
            size_t child = at * TRACKS_PEAKS + own;
            children[child] = {(float)peak.sum, mark.bin, first, 0};
            for (int knot = 0; peak.sum && knot < count; knot++) {
                double move =
                    peak.along * traced(knot, SPARE) + peak.across * traced(knot, SPARE + 1);
                phases[child * count + knot] = traced(knot, VALUE) + move;
            }
        }
    });
}

__device__ __noinline__ void extend_orbits(
    Arena arena, Table table, const Knots& knots, const Limits& limits, int old, int bins, int keep,
    Paths& tracks
) {
    int count = knots.times.rows, most = TRACKS_PEAKS * tracks.count;
    Paths children = {most, arena.take<Mark>(most), nullptr, nullptr};
    double* phases = arena.take<double>((size_t)most * count);
    branch_orbits(arena, table, knots, limits, tracks, old, children.marks, phases);
    Chosen chosen = strongest(arena, children, 0, (int)(POLISHED * keep), bins);
    Paths found = new_paths(arena, chosen.count, true);
    double* wanted = arena.take<double>((size_t)found.count * count);
    each(found.count, [&](int at) {
        size_t child = chosen.places[at];
        found.marks[at] = children.marks[child];
        found.orbits[at] = tracks.orbits[child / TRACKS_PEAKS];
        for (int knot = 0; knot < count; knot++)
            wanted[(size_t)at * count + knot] = phases[child * count + knot];
    });
    settle(arena, table, knots, limits, found, wanted, bins, keep, tracks);
}

// One orbit from elsewhere, in each of the spans that lie end to end.
__device__ void refit(
    Arena arena, const Table& table, const Knots& knots, const Limits& limits, const Orbit& orbit,
    Paths& out
) {
    int span = knots.below.rows, count = knots.times.rows;
    Paths tracks = new_paths(arena, table.chunks / span, true);
    double* wanted = arena.take<double>(tracks.count * count);
    Trace traced = trace_at(arena, tracks.count, knots);
    each(tracks.count, [&](int at) {
        trace(orbit.path, limits.spin, at * span - orbit.epoch, traced);
        for (int knot = 0; knot < count; knot++) wanted[at * count + knot] = traced(knot, VALUE);
        tracks.marks[at] = {
            (float)(TRACKS_GIVEN_SNR * SIGMA * sqrt((double)span)), 0, at * span, 0
        };
        tracks.orbits[at] = orbit;
    });
    settle(arena, table, knots, limits, tracks, wanted, 1, tracks.count, out);
}
