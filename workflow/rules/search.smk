search = jobs.rule("beams/{beam}/peaks-{key}-{chunk}.h5")


rule search:
    """Try one share of a search's templates and DMs."""
    input:
        search.needs,
    output:
        search.output,
    log:
        search.log,
    params:
        **search.params,
    threads: search.threads
    resources:
        **search.search_resources,
    priority: 2
    conda:
        f"../../envs/{jobs.config['backend']}.yaml"
    shell:
        RUN
