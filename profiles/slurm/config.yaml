# Jobs through SLURM. Account, partitions and GPU type are in the `cluster` section of the
# survey's config. For anything else, such as slurm-qos, copy this folder and give the copy to
# --profile. Do not add slurm-array-jobs: one failed task deletes the outputs of the others.
executor: slurm
scheduler: greedy
keep-going: true
jobs: 200  # under `roemer run`, cluster.max_jobs replaces this
retries: 2
latency-wait: 60
# Snakemake retries, with more time and memory. SLURM must not start the same job as well.
slurm-no-requeue: true
# On sbatch's command line, a shell would expand the paths once more.
slurm-pass-command-as-script: true
