dedisperse = survey.rule("scratch/{beam}/series-{key}.h5")


rule dedisperse:
    """Make a beam's time series at every trial DM."""
    input:
        mask=ancient(dedisperse.reads("mask")),
    output:
        temp(dedisperse.output),
    log:
        dedisperse.log,
    params:
        **dedisperse.params,
    threads: dedisperse.threads
    resources:
        **dedisperse.resources(),
    priority: 1
    shell:
        RUN
