grow = survey.rule("beams/{beam}/grown-{key}-{chunk}.h5")


rule grow:
    """Grow weak peaks of short stretches into orbits that fold a whole segment."""
    input:
        series=ancient(grow.reads("dedisperse")),
        bank=ancient(grow.reads("bank")),
    output:
        grow.output,
    log:
        grow.log,
    params:
        **grow.params,
    threads: grow.threads
    resources:
        **grow.resources(),
    priority: 2
    shell:
        RUN
