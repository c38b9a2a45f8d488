search = survey.rule("beams/{beam}/peaks-{key}-{chunk}.h5")


rule search:
    """Try one chunk of a search's templates and DMs."""
    input:
        series=ancient(search.reads("dedisperse")),
        bank=ancient(search.reads("bank")),
    output:
        search.output,
    log:
        search.log,
    params:
        **search.params,
    threads: search.threads
    resources:
        **search.resources(may_use_gpu=True),
    priority: 2
    shell:
        RUN
