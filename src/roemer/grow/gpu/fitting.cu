// With coherent.motion.trace. A thread fits an orbit, in float64.

// One thread's part of an array. Its neighbours' values lie between its own.
template <class T>
struct Own {
    T* values;
    int threads;

    __device__ Own(Arena& arena, int items, size_t count) : threads(max(min(items, BLOCK), 1)) {
        values = arena.take<T>(count * threads) + threadIdx.x;
    }
    __device__ T& operator[](int at) const { return values[(size_t)at * threads]; }
};

// After the columns of a trace come each knot's weight, its wanted phase, and two for any use.
constexpr int WEIGHT = RATE + 1, AIM = RATE + 2, SPARE = RATE + 3, COLUMNS = RATE + 5;

struct Trace {
    Own<double> values;
    const double* times;  // null for every chunk
    int knots;

    __device__ Trace(Arena& arena, int items, const double* times, int knots)
        : values(arena, items, knots * COLUMNS), times(times), knots(knots) {}
    __device__ double& operator()(int knot, int column) const {
        return values[knot * COLUMNS + column];
    }
};

using Vector = double[PARAMETERS];
using Matrix = Vector[PARAMETERS];

__device__ inline double clip(double value, double low, double high) {
    return fmin(fmax(value, low), high);
}

__device__ inline double squared(double value) { return value * value; }

struct Motion {
    double phase, own_spin, esin, nu, by_nu, near, s, alpha, cubic, beta, lag, late_c, late_s;

    __device__ Motion(const double* path, double spin) {
        phase = path[PHASE], own_spin = path[SPIN], esin = path[ESIN];
        nu = sqrt(path[NU2]), by_nu = 1 / nu, near = 1 / (1 - path[ECOS]), s = esin * near;
        alpha = path[ACCELERATION] * by_nu * by_nu, cubic = path[JERK] * by_nu * by_nu * by_nu;
        beta = cubic + 3 * s * alpha, lag = nu / (spin + own_spin);
        lag *=
            fmin(1.0, MOTION_MOST_LAG * near / (fabs(lag) * (fabs(alpha) + fabs(beta)) + 1e-300));
        late_c = path[ECOS] * near - lag * beta, late_s = s - lag * alpha;
    }

    __device__ __forceinline__ void at(double time, double (&out)[RATE + 1]) const {
        double anomaly = (nu * time - late_s) / (1 + late_c), sin, cos;
        sincospi(anomaly * (1 / PI), &sin, &cos);
        for (int round = 0; round < 40; round++) {
            double miss = nu * time - anomaly - late_c * (anomaly - sin) - late_s * (1 - cos);
            double stretch = fmax(1 + late_c * (1 - cos) + late_s * sin, 0.02);
            double step = clip(miss / stretch, -MOTION_LONGEST_STEP, MOTION_LONGEST_STEP);
            double square = step * step, before = sin;
            double turn_sin = step *
                (1 - square * (1. / 6) * (1 - square * (1. / 20) * (1 - square * (1. / 42))));
            double turn_cos = 1 -
                square * 0.5 *
                    (1 - square * (1. / 12) * (1 - square * (1. / 30) * (1 - square * (1. / 56))));
            sin = sin * turn_cos + cos * turn_sin, cos = cos * turn_cos - before * turn_sin;
            anomaly += step;
            if (square < 1e-7) break;
        }
        double even = 1 - cos, odd = anomaly - sin;
        double slope = (alpha * sin + beta * even) / fmax(1 + late_c * even + late_s * sin, 0.02);
        double bend = alpha * even + beta * odd, direct = 1 + slope * lag;
        double by_alpha = (even + 3 * s * odd) * direct, by_beta = odd * direct;
        double by_s = 3 * alpha * by_beta - slope * even;
        double in_nu =
            slope * (nu * time + bend * lag) - 2 * alpha * by_alpha - 3 * cubic * by_beta;
        out[PHASE] = 1, out[SPIN] = time - slope * bend * lag * lag * by_nu;
        out[ACCELERATION] = by_alpha * by_nu * by_nu, out[JERK] = by_beta * by_nu * by_nu * by_nu;
        out[NU2] = in_nu * by_nu * by_nu / 2;
        out[ECOS] = (esin * by_s - slope * odd) * near * near, out[ESIN] = by_s * near;
        out[VALUE] = phase + own_spin * time + bend, out[RATE] = own_spin + slope * nu;
    }
};

__device__ __noinline__ void trace(const Vector& path, double spin, double start, Trace traced) {
    Motion motion(path, spin);
    for (int knot = 0; knot < traced.knots; knot++) {
        double out[RATE + 1];
        motion.at(start + (traced.times ? traced.times[knot] : knot), out);
#pragma unroll
        for (int column = 0; column <= RATE; column++) traced(knot, column) = out[column];
    }
}

__device__ inline double mean_motion2(const Vector& path) {
    return path[NU2] * squared(1 - path[ECOS]);
}

// It is 0 beyond the `free` parameters, so what uses it need not count them.
__device__ __noinline__ void find_covariance(
    Trace traced, const double* precision, int free, Matrix& out
) {
    Matrix sums = {};
    for (int knot = 0; knot < traced.knots; knot++) {
        Vector own;
        double weight = traced(knot, WEIGHT);
#pragma unroll
        for (int row = 0; row < PARAMETERS; row++) {
            own[row] = row < free ? traced(knot, row) : 0;
#pragma unroll
            for (int column = 0; column <= row; column++)
                sums[row][column] += weight * own[row] * own[column];
        }
    }
#pragma unroll
    for (int row = 0; row < PARAMETERS; row++) {
        if (row < free) sums[row][row] += precision[row];
#pragma unroll
        for (int column = 0; column <= row; column++)
            out[row][column] = out[column][row] = sums[row][column];
    }
    for (int pivot = 0; pivot < free; pivot++) {
        double scale = 1 / out[pivot][pivot];
        out[pivot][pivot] = 1;
        for (int column = 0; column < PARAMETERS; column++) out[pivot][column] *= scale;
        for (int row = 0; row < free; row++) {
            if (row == pivot) continue;
            double factor = out[row][pivot];
            out[row][pivot] = 0;
            for (int column = 0; column < PARAMETERS; column++)
                out[row][column] -= factor * out[pivot][column];
        }
    }
}

// way = covariance * pull. Returns the variance along the pull.
__device__ inline double follow_pull(const Matrix& covariance, const Vector& pull, Vector& way) {
    double variance = 1e-300;
    for (int row = 0; row < PARAMETERS; row++) {
        way[row] = 0;
        for (int column = 0; column < PARAMETERS; column++)
            way[row] += covariance[row][column] * pull[column];
        variance += way[row] * pull[row];
    }
    return variance;
}

__device__ inline void take_out(Matrix& covariance, const Vector& way, double scale) {
    for (int row = 0; row < PARAMETERS; row++) {
        for (int column = 0; column < PARAMETERS; column++)
            covariance[row][column] -= scale * way[row] * way[column];
    }
}

__device__ inline double eccentricity(const Vector& path) {
    return sqrt(squared(path[ECOS]) + squared(path[ESIN])) + 1e-30;
}

__device__ inline void clamp(Vector& path, const Limits& limits) {
    double scale = fmin(1.0, limits.ecc / eccentricity(path));
    path[ECOS] *= scale, path[ESIN] *= scale;
    double far2 = squared(1 - path[ECOS]);
    path[NU2] = clip(path[NU2], limits.least_n2 / far2, limits.most_n2 / far2);
}

__device__ __noinline__ double size_excess(const Vector& path, const Limits& limits) {
    double alpha = path[ACCELERATION] / path[NU2], s = path[ESIN] / (1 - path[ECOS]);
    double q = (path[JERK] / (path[NU2] * sqrt(path[NU2])) + 3 * s * alpha) * (1 - path[ECOS]);
    double p = alpha - q * s, n2 = mean_motion2(path);
    return n2 *
        (sqrt(p * p + q * q) - limits.amplitude * pow(limits.most_n2 / n2, limits.exponent / 2));
}

__device__ void keep_within(Vector& path, const Limits& limits, Matrix& covariance) {
#pragma unroll 1
    for (int limit = 0; limit < 3; limit++) {
        Vector gradient = {}, way;
        double excess;
        if (limit == 0) {
            double ecc = eccentricity(path);
            excess = ecc - limits.ecc - 1e-12;
            gradient[ECOS] = path[ECOS] / ecc, gradient[ESIN] = path[ESIN] / ecc;
        } else if (limit == 1) {
            double n2 = mean_motion2(path), far = 1 - path[ECOS];
            excess = n2 - clip(n2, limits.least_n2, limits.most_n2);
            double sign = copysign(1.0, excess);
            gradient[NU2] = sign * far * far, gradient[ECOS] = -2 * sign * path[NU2] * far;
            excess *= sign;
        } else {
            clamp(path, limits);
            excess = size_excess(path, limits);
            for (int row = ACCELERATION; excess > 0 && row < limits.free; row++) {
                double own = path[row];
                path[row] += 1e-6 * (row == NU2 ? fabs(own) : 1 / sqrt(limits.precision[row]));
                gradient[row] = (size_excess(path, limits) - excess) / (path[row] - own);
                path[row] = own;
            }
        }
        if (excess > 0) {
            double variance = follow_pull(covariance, gradient, way);
            for (int row = 0; row < PARAMETERS; row++) path[row] -= excess * way[row] / variance;
            take_out(covariance, way, 0.9999 / variance);
        }
    }
    clamp(path, limits);
}

__device__ __noinline__ void fit(Vector& path, double start, Trace traced, const Limits& limits) {
    for (int attempt = 0; attempt < FITTING_MOST_STEPS; attempt++) {
        Vector before, pull, step;
        Matrix covariance;
        find_covariance(
            traced, limits.precision.data(), attempt % 2 ? NU2 : limits.free, covariance
        );
        for (int row = 0; row < PARAMETERS; row++) {
            before[row] = path[row];
            pull[row] = limits.precision[row] * (limits.centre[row] - path[row]);
        }
        for (int knot = 0; knot < traced.knots; knot++) {
            double miss = traced(knot, WEIGHT) * (traced(knot, AIM) - traced(knot, VALUE));
            for (int row = 0; row < PARAMETERS; row++) pull[row] += miss * traced(knot, row);
        }
        follow_pull(covariance, pull, step);
        for (int row = 0; row < PARAMETERS; row++) path[row] += step[row];
        if (attempt % 2 == 0) keep_within(path, limits, covariance);
        for (int knot = 0; attempt == 0 && knot < traced.knots; knot++) {
            double promised = traced(knot, VALUE);
            for (int row = 0; row < limits.free; row++)
                promised += traced(knot, row) * (path[row] - before[row]);
            traced(knot, AIM) = promised;
        }
        trace(path, limits.spin, start, traced);
        double miss = 0, total = 0;
        for (int knot = 0; knot < traced.knots; knot++) {
            miss += traced(knot, WEIGHT) * squared(traced(knot, AIM) - traced(knot, VALUE));
            total += traced(knot, WEIGHT);
        }
        if (miss < total * squared(FITTING_FITTED_BINS * (1 + attempt / 3.0))) return;
    }
}
