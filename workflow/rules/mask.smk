mask = survey.rule("beams/{beam}/mask-{key}.h5")


rule mask:
    """Find a beam's interference and level its band."""
    output:
        mask.output,
    log:
        mask.log,
    params:
        **mask.params,
    threads: mask.threads
    resources:
        **mask.resources(),
    priority: 0
    shell:
        RUN
