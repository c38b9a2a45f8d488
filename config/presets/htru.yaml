# Every kind of pulsar in HTRU-South, in two weeks on 500 cores.
manifest: beams.csv            # columns: pointing, beam, path
results: results

dm: {min: 0, max: 3000, resolution_us: 128}

searches:
  all:
    orbit: any
    cpu_hours: 9.0             # for searching one beam

rfi:
  killfile: null               # channels to drop
  zaplist: null                # Fourier frequencies to drop

fold: {max_candidates: 1000}   # for each beam

receiver:                      # for the flux densities of `roemer plan` and `roemer inject`
  gain_k_jy: 0.6               # the Parkes multibeam, over its 13 beams
  temperature_k: 30            # 23, and about 7 of sky in the Galactic plane
  bandwidth_mhz: 340           # that is free of interference

backend: cpu                   # or gpu
scratch: null                  # for dedispersed beams; every node must reach it
scratch_gb: 5000               # a beam takes 39

cluster:                       # for `roemer run --profile slurm`
  account: null
  cpu_partition: null
  gpu_partition: null
  gpu_type: null
  cores_per_job: 4
  chunk_minutes: 60            # a search is cut into jobs of about this length
  max_minutes: 1440            # the partitions' time limit
  max_jobs: 600                # in the queue at once
  cores: 500                   # what `roemer plan` counts on
  storage_gb_s: 5              # and what the disks read and write, for all jobs together

expect:                        # what `roemer plan` assumes while the manifest is empty
  beams: 15990                 # 1,230 pointings of 13
  duration_s: 4295
  tsamp_us: 64
  nchans: 1024
  nbits: 2
  fch1_mhz: 1581.8046875
  foff_mhz: -0.390625
