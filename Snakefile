# `roemer run` starts this on slices of a survey. By hand:
#   snakemake -n                                      the jobs of the example in config/
#   snakemake --configfile my/config.yaml --cores 8   a small survey, whole
from roemer.survey.layout import BEAM_ID
from roemer.run.workflow import open_session

session = open_session(workflow.configfiles)
jobs = session.jobs

# The slice holds each job's files and settings, so no name or path of a user's reaches the shell.
RUN = "{params.python:q} -P -m roemer.jobs.main {params.slice} {output} {threads} > {log} 2>&1"


workdir: jobs.work


wildcard_constraints:
    beam=BEAM_ID,
    key="[0-9a-f]+",
    chunk="[0-9]+of[0-9]+",


rule all:
    input:
        jobs.targets,
    localrule: True


include: "workflow/rules/bank.smk"
include: "workflow/rules/mask.smk"
include: "workflow/rules/dedisperse.smk"
include: "workflow/rules/search.smk"
include: "workflow/rules/sift.smk"
include: "workflow/rules/fold.smk"


onstart:
    session.start()


onsuccess:
    session.finish()


onerror:
    session.finish()
