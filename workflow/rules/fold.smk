fold = jobs.rule("beams/{beam}/done-{key}.json")


rule fold:
    """Fold and plot the candidates, and write the beam's table."""
    input:
        fold.needs,
    output:
        fold.output,
    log:
        fold.log,
    params:
        **fold.params,
    threads: fold.threads
    resources:
        **fold.resources,
    priority: 4
    conda:
        "../../envs/cpu.yaml"
    shell:
        RUN
