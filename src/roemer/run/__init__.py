"""`roemer run`: the driver, its batches, Snakemake and SLURM."""
