sift = jobs.rule("beams/{beam}/sifted-{key}.h5")


rule sift:
    """Reduce the peaks of all searches to one candidate for each signal."""
    input:
        sift.needs,
    output:
        sift.output,
    log:
        sift.log,
    params:
        **sift.params,
    threads: sift.threads
    resources:
        **sift.resources,
    priority: 3
    conda:
        "../../envs/cpu.yaml"
    shell:
        RUN
