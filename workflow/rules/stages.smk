# One rule for each stage. All that differs between them is declared in src/roemer/jobs.
for stage in survey.rules():

    rule:
        name:
            stage.name
        input:
            **{source: ancient(stage.reads(source)) for source in stage.sources},
        output:
            temp(stage.output) if stage.is_temporary else stage.output,
        log:
            stage.log,
        params:
            python=survey.python,
        threads: stage.threads
        resources:
            **stage.resources(),
        priority: stage.priority
        # The batch holds each job's files and settings, so no user's name or path reaches the shell.
        shell:
            '{params.python:q} -P -m roemer.run.job "$ROEMER_BATCH" {output} {threads} > {log} 2>&1'
