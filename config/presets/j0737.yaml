# The double pulsar, J0737-3039A, in 45 minutes of Parkes data, with the banks that
# Balakrishnan et al. (2022) tested on it. Cut a longer observation into `segments`.
manifest: beams.csv            # columns: pointing, beam, path
results: results

dm: {values: [48.92]}          # a time series keeps its own DM

searches:
  circular:
    orbit: circular
    min_spin_period_ms: 20
    orbital_period_h: [2, 7.5]
    max_companion_mass: 1.6
    mismatch: 0.05
  elliptical:
    orbit: elliptical
    min_spin_period_ms: 22
    orbital_period_h: [2.450, 2.457]
    max_companion_mass: 1.6
    max_eccentricity: 0.08
    mismatch: 0.05

receiver:                      # for the flux densities of `roemer plan` and `roemer inject`
  gain_k_jy: 0.6               # the Parkes multibeam, unless yours was another
  temperature_k: 25            # with the sky
  bandwidth_mhz: 340           # that is free of interference

backend: cpu                   # or gpu

expect:                        # what `roemer plan` assumes while the manifest is empty
  beams: 1
  duration_s: 2700
  tsamp_us: 1280
  nchans: 1
  nbits: 32
  fch1_mhz: 1400               # these two play no part in the cost of a time series
  foff_mhz: -1
  dm: 48.92
