"""Where we reach into Snakemake, and executors other than SLURM's."""

import inspect
import os
import shlex

import pytest
import snakemake_executor_plugin_slurm
from snakemake_interface_executor_plugins import utils
from tiny_survey import beam_folder, candidates, roemer, run_here, write_beam, write_survey

from roemer.errors import UsageError
from roemer.run import engine, executor
from roemer.run.profile import Profile

AWKWARD = 'it\'s $(a) "path"'

PLUGIN = """
import subprocess
from snakemake_interface_executor_plugins.executors.base import SubmittedJobInfo
from snakemake_interface_executor_plugins.executors.remote import RemoteExecutor
from snakemake_interface_executor_plugins.settings import CommonSettings

common_settings = CommonSettings(
    non_local_exec=True, implies_no_shared_fs=False, job_deploy_sources=False
)

class Executor(RemoteExecutor):
    def run_job(self, job):
        status = subprocess.call(self.format_job_exec(job), shell=True)
        with open(__file__ + ".jobs", "a") as file:
            print(job.name, file=file)
        (self.report_job_error if status else self.report_job_success)(SubmittedJobInfo(job))

    async def check_active_jobs(self, active_jobs):
        for job in active_jobs:
            yield job

    def cancel_jobs(self, active_jobs):
        pass
"""


def test_the_patch_for_quoting_is_still_needed_and_still_applies(monkeypatch):
    def as_the_shell_reads_it():
        return shlex.split(utils.format_cli_arg("--directory", AWKWARD))[1]

    monkeypatch.setattr(utils, "format_cli_value", utils.format_cli_value)
    with pytest.raises(ValueError, match="No closing quotation"):
        as_the_shell_reads_it()
    engine.quote_for_the_shell()
    assert as_the_shell_reads_it() == AWKWARD


@pytest.mark.parametrize(
    "method", ["run_jobs", "run_job", "check_active_jobs", "additional_general_args", "shutdown"]
)
def test_the_slurm_plugin_still_has_the_methods_that_we_replace(method):
    ours, theirs = (
        list(inspect.signature(vars(module.Executor)[method]).parameters)
        for module in (executor, snakemake_executor_plugin_slurm)
    )
    assert ours == theirs


def test_a_profile_may_name_only_an_executor_that_is_installed(tmp_path):
    (tmp_path / "config.yaml").write_text("executor: lsf-typo\n")
    with pytest.raises(UsageError, match="package snakemake-executor-plugin-lsf-typo"):
        Profile.find(str(tmp_path))


@pytest.mark.slow
def test_a_survey_runs_through_another_executor_plugin(tmp_path):
    (package := tmp_path / "snakemake_executor_plugin_other_site").mkdir()
    (package / "__init__.py").write_text(PLUGIN)
    (tmp_path / "config.yaml").write_text("executor: other-site\nseconds-between-status-checks: 1")
    write_beam(tmp_path / AWKWARD / "a.tim")
    config = write_survey(tmp_path / AWKWARD, [("p", "01", "a.tim")])
    run_here(config)
    expected = candidates(config)
    next(beam_folder(config, "01").glob("done-*")).unlink()
    run = roemer(
        "run", config, "--profile", tmp_path, PYTHONPATH=str(tmp_path), SLURM_CONF=os.devnull
    )
    assert run.returncode == 0, run.stderr
    assert candidates(config) == expected != []
    assert (package / "__init__.py.jobs").read_text() == "fold\n"
