import json

import pytest
import typer
from formats.foreign_files import noise, write_sigproc
from tiny_survey import write_survey
from typer.testing import CliRunner

from roemer.cli.info import info
from roemer.errors import InputError


def run(*arguments):
    app = typer.Typer()
    app.command()(info)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


def test_json_has_the_promised_keys_with_null_for_the_unknown(tmp_path):
    path = write_sigproc(tmp_path / "a.fil", noise((99, 4), 2), 2, telescope_id=0, src_raj=None)
    expected = {"nsamples": 99, "nchans": 4, "nbits": 2, "tsamp_s": 1e-3, "tstart_mjd": 60000.5}
    expected |= {"fch1_mhz": 1500, "foff_mhz": -1, "ra_deg": None, "dec_deg": None}
    assert json.loads(run(path, "--json")).items() >= (expected | {"telescope": None}).items()


def test_a_headers_text_cannot_steer_the_terminal(tmp_path):
    path = write_sigproc(
        tmp_path / "a.fil", noise((9, 4), 8), source_name="[red]\x1b[2J", nsamples=10
    )
    assert "[red]\\x1b[2J" in run(path)
    assert "warning: It is cut short" in run(path)


def test_a_table_of_numbers_is_a_bank(public_data):
    facts = json.loads(run(public_data / "banks/peasoup_circular.txt", "--json"))
    assert (facts["kind"], facts["templates"]) == ("bank", 7)


def test_text_under_a_filterbanks_name_is_not_taken_for_a_bank(tmp_path):
    (tmp_path / "a.fil").write_text("404 Not Found")
    with pytest.raises(InputError, match="no SIGPROC or PSRFITS header"):
        run(tmp_path / "a.fil")


def test_a_surveys_header_section_can_be_applied(tmp_path):
    path = write_sigproc(tmp_path / "a.fil", noise((99, 4), 2), 2, telescope_id=0)
    write_survey(tmp_path, [], header={"telescope": "MeerKAT"})
    assert "Earth's motion cannot be removed" in run(path)
    facts = json.loads(run(path, "--config", tmp_path, "--json"))
    assert (facts["telescope"], facts["warnings"]) == ("MeerKAT", [])
