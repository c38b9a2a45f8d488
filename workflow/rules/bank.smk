bank = jobs.rule("banks/{key}.h5")


rule bank:
    """Build the templates of one search and one length, for all beams to share."""
    input:
        bank.needs,
    output:
        bank.output,
    log:
        bank.log,
    params:
        **bank.params,
    threads: bank.threads
    resources:
        **bank.resources,
    priority: 5
    conda:
        "../../envs/cpu.yaml"
    shell:
        RUN
