# An example: two HTRU beams, searched for isolated pulsars and for slow ones in tight orbits.
# `snakemake -n` at the root lists its jobs. Start a survey of your own with `roemer init`.
manifest: beams.csv
dm: {min: 0, max: 200, resolution_us: 256}

searches:
  plain:
    orbit: isolated
  tight:
    orbit: circular
    min_spin_period_ms: 100
    orbital_period_h: [6, 12]

# The files in beams.csv are not part of the project, so a dry run assumes this of them.
expect: {duration_s: 4295, tsamp_us: 64, nchans: 1024, fch1_mhz: 1581.8046875, foff_mhz: -0.390625}
