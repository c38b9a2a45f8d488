bank = survey.rule("banks/{key}.h5")


rule bank:
    """Build the templates of one search and one length, for all beams to share."""
    output:
        bank.output,
    log:
        bank.log,
    params:
        **bank.params,
    threads: bank.threads
    resources:
        **bank.resources(),
    priority: 5
    shell:
        RUN
