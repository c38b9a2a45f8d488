// Where to read the series at each knot: orbit.demodulation.read_offsets_s, for a batch.
// This is the templates' only float64, and there is one knot to thousands of samples.

constexpr double PI = 3.14159265358979323846;
constexpr double LIGHT_M_S = 299792458.0;

struct Motion {  // orbit.kepler.COLUMNS
    double n, x, phi, omega, ecc, acceleration, jerk, reference;
};

// As numpy.interp.
__device__ inline double interpolate(double at, const double* x, const double* y, int count) {
    int low = 0, high = count - 1;
    if (at <= x[low]) return y[low];
    if (at >= x[high]) return y[high];
    while (high - low > 1) {
        int middle = (low + high) / 2;
        if (x[middle] <= at) low = middle;
        else high = middle;
    }
    return y[low] + (y[high] - y[low]) / (x[high] - x[low]) * (at - x[low]);
}

// As orbit.kepler's delay_at_arrival_s or delay_at_emission_s.
__device__ inline double delay_s(const Motion& motion, double time_s, bool at_arrival) {
    double orbit = 0, polynomial = 0, sine, cosine;
    if (motion.x != 0) {
        double ecc = motion.ecc, lag = at_arrival ? motion.n : 0;
        sincospi(motion.omega / PI, &sine, &cosine);
        double along_cos = motion.x * sine, along_sin = motion.x * cosine * sqrt(1 - ecc * ecc);
        double mean = motion.n * time_s - motion.phi;
        mean -= 2 * PI * floor(mean / (2 * PI) + 0.5);
        double anomaly = mean + copysign(0.85 * ecc, mean);
        for (int round = 0; round < 50; round++) {
            sincospi(anomaly * (1 / PI), &sine, &cosine);
            double delay = along_cos * (cosine - ecc) + along_sin * sine;
            double slope = along_sin * cosine - along_cos * sine;
            double step =
                (mean - anomaly + ecc * sine - lag * delay) / (1 - ecc * cosine + lag * slope);
            anomaly += step;
            orbit = delay + slope * step;
            if (fabs(step) < 1e-7) break;
        }
    }
    if (motion.acceleration != 0 || motion.jerk != 0) {
        for (int round = 0; round < (at_arrival ? 6 : 1); round++) {
            double tau = time_s - motion.reference - polynomial;
            polynomial = tau * tau * (motion.acceleration / 2 + tau * motion.jerk / 6) / LIGHT_M_S;
        }
    }
    return orbit + polynomial;
}

// A position is an offset in phases, plus a half, with 32 bits of fraction. Its upper word is
// then the nearest phase. Grid: (knots / BLOCK, templates).
extern "C" __global__ void place_knots(
    const double* __restrict__ motions, int first,
    const double* __restrict__ clock_nodes, int nodes,
    const double* __restrict__ quadrature, double duration_s, double knot_s, double phases_per_s,
    long long* __restrict__ positions, int knots
) {
    __shared__ double means[GAUSS_NODES], slopes[GAUSS_NODES];
    const Motion motion = reinterpret_cast<const Motion*>(motions)[first + blockIdx.y];
    const double *recorded = clock_nodes, *arrival = recorded + nodes, *lead = arrival + nodes;

    if (threadIdx.x < GAUSS_NODES) {
        double node = quadrature[threadIdx.x], weight = quadrature[GAUSS_NODES + threadIdx.x];
        double recorded_s = (node + 1) * duration_s / 2;
        double arrival_s = recorded_s + interpolate(recorded_s, recorded, lead, nodes);
        double lead_s = arrival_s - delay_s(motion, arrival_s, true) - recorded_s;
        means[threadIdx.x] = lead_s * weight / 2;
        slopes[threadIdx.x] = lead_s * weight * node * 3 / duration_s;
    }
    __syncthreads();

    int knot = blockIdx.x * BLOCK + threadIdx.x;
    if (knot < knots) {
        double mean_s = 0, slope = 0;
        for (int node = 0; node < GAUSS_NODES; node++) {
            mean_s += means[node];
            slope += slopes[node];
        }
        double grid_s = knot * knot_s;
        double emitted_s = mean_s - slope * duration_s / 2 + (1 + slope) * grid_s;
        double arrival_s = emitted_s + delay_s(motion, emitted_s, false);
        double offset_s = arrival_s - interpolate(arrival_s, arrival, lead, nodes) - grid_s;
        // Only a motion near the speed of light meets this bound, which keeps integers in range.
        double position = fmin(fmax(offset_s * phases_per_s + 0.5, -1e9), 1e9);
        positions[(size_t)blockIdx.y * knots + knot] = (long long)floor(position * 4294967296.0);
    }
}
