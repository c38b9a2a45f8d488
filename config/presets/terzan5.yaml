# Millisecond pulsars around black holes, in a 7.2-hour GBT observation of Terzan 5.
# The observation and ranges are those of Balakrishnan et al. (2022). The DM range is our choice.
manifest: beams.csv            # columns: pointing, beam, path
results: results

dm: {min: 233, max: 245, resolution_us: 81.92}

searches:
  whole:
    orbit: circular
    min_spin_period_ms: 10
    orbital_period_h: [36, 72]
    max_companion_mass: 10
  halves:
    orbit: circular
    min_spin_period_ms: 10
    orbital_period_h: [18, 36]
    max_companion_mass: 10
    segments: 2
  quarters:
    orbit: circular
    min_spin_period_ms: 10
    orbital_period_h: [9, 18]
    max_companion_mass: 10
    segments: 4

rfi:
  killfile: null               # channels to drop
  zaplist: null                # Fourier frequencies to drop

fold: {max_candidates: 1000}   # for each beam

backend: gpu                   # or cpu
scratch: null                  # for dedispersed beams; every node must reach it
scratch_gb: 500

cluster:                       # for `roemer run --profile slurm`
  account: null
  cpu_partition: null
  gpu_partition: null
  gpu_type: null
  cores_per_job: 4
  chunk_minutes: 60            # a search is cut into jobs of about this length
  max_minutes: 1440            # the partitions' time limit
  max_jobs: 600                # in the queue at once
  gpus: 100                    # what `roemer plan` counts on; these are the paper's
  cores: 500

expect:                        # what `roemer plan` assumes while the manifest is empty
  beams: 1
  duration_s: 25920
  tsamp_us: 81.92              # as downsampled in the paper
  nchans: 512
  fch1_mhz: 2399.21875
  foff_mhz: -1.5625
  dm: 238                      # coherently removed
