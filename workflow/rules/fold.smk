fold = survey.rule("beams/{beam}/done-{key}.json")


rule fold:
    """Fold and plot the candidates, and write the beam's table."""
    input:
        signals=ancient(fold.reads("sift")),
        mask=ancient(fold.reads("mask")),
    output:
        fold.output,
    log:
        fold.log,
    params:
        **fold.params,
    threads: fold.threads
    resources:
        **fold.resources(),
    priority: 4
    shell:
        RUN
