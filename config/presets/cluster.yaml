# Every kind of pulsar in a globular cluster. The DMs and the observation are for Terzan 5.
manifest: beams.csv            # columns: pointing, beam, path; for tied beams also width_arcmin
results: results

dm: {min: 233, max: 245, resolution_us: 81.92}  # those of the known pulsars, with a margin

catalogue: null                # known pulsars
known_pars: null               # a folder of their timing solutions, to fold and to take out
beam_width_arcmin: auto        # at half power, from the telescope and band. Give it for tied beams

searches:
  all:
    orbit: any
    cpu_hours: auto            # for searching one beam; `roemer plan` shows what more would buy

rfi:
  killfile: null               # channels to drop
  zaplist: null                # Fourier frequencies to drop

fold: {max_candidates: 1000}   # for each beam

receiver:                      # for the flux densities of `roemer plan` and `roemer inject`
  gain_k_jy: null
  temperature_k: null          # with the sky

backend: cpu                   # or gpu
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
  cores: 500                   # what `roemer plan` counts on

expect:                        # what `roemer plan` assumes while the manifest is empty
  beams: 1
  duration_s: 7200
  tsamp_us: 81.92
  nchans: 512
  fch1_mhz: 2399.21875
  foff_mhz: -1.5625
  dm: 238                      # coherently removed
