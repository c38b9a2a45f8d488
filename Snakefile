# `roemer run` starts this on batches of a survey. By hand:
#   snakemake -n                                      the jobs of the example in config/
#   snakemake --configfile my/config.yaml --cores 8   a small survey, whole
# docs/running.md shows how to include it in a Snakefile of your own.
from roemer.run.workflow import open_session
from roemer.survey.layout import BEAM_ID

survey = open_session(workflow)


workdir: survey.batch.work


wildcard_constraints:
    beam=BEAM_ID,


if not survey.is_included:

    rule all:
        input:
            survey.targets,
        localrule: True


rule compare:
    """List the candidates of all beams, and judge what several have in common."""
    input:
        beams=survey.batch.targets,
        plots=lambda wildcards: [
            report(plot, category="Plots", labels=labels) for plot, labels in survey.best_plots()
        ],
    output:
        table=report(survey.candidates, category="Candidates"),
        record=survey.published,
    log:
        "logs/compare.log",
    params:
        python=survey.python,
    localrule: True
    shell:
        '{params.python:q} -P -m roemer.run.plain "$ROEMER_CONFIG" > {log} 2>&1'


include: "workflow/rules/stages.smk"


onstart:
    survey.start()


onsuccess:
    survey.finish()


onerror:
    survey.finish()
