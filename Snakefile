# `roemer run` starts this on batches of a survey. By hand:
#   snakemake -n                                      the jobs of the example in config/
#   snakemake --configfile my/config.yaml --cores 8   a small survey, whole
from roemer.installation import bundled
from roemer.run.workflow import open_session
from roemer.survey.layout import BEAM_ID

survey = open_session(workflow.configfiles)

# The batch holds each job's files and settings, so no name or path of a user's reaches the shell.
RUN = "{params.python:q} -P -m roemer.run.job {params.batch} {output} {threads} > {log} 2>&1"


workdir: survey.batch.work


wildcard_constraints:
    beam=BEAM_ID,
    key="[0-9a-f]+",
    chunk="[0-9]+of[0-9]+",


rule all:
    input:
        survey.batch.targets,
    localrule: True


for rule_file in sorted(bundled("workflow/rules").glob("*.smk")):

    include: rule_file


onstart:
    survey.start()


onsuccess:
    survey.finish()


onerror:
    survey.finish()
