sift = survey.rule("beams/{beam}/sifted-{key}.h5")


rule sift:
    """Reduce the peaks of all searches to one candidate for each signal."""
    input:
        series=ancient(sift.reads("dedisperse")),
        peaks=ancient(sift.reads("search")),
        grown=ancient(sift.reads("grow")),
    output:
        sift.output,
    log:
        sift.log,
    params:
        **sift.params,
    threads: sift.threads
    resources:
        **sift.resources(),
    priority: 3
    shell:
        RUN
