"""A survey as commit 5213fb7 left it, with no checksums. Never write the folder again.

Beam 01 is done, and 03 is searched but not sifted.
"""

import subprocess
import sys
from collections import Counter
from pathlib import Path

import h5py
import pytest
from tiny_survey import beam_folder, candidates, copy_survey, run_here

from roemer import survey_status
from roemer.errors import DamagedError
from roemer.formats.stores.bank import read_bank
from roemer.formats.stores.mask import read_mask
from roemer.formats.stores.peaks import read_peaks
from roemer.formats.stores.series import open_series
from roemer.formats.stores.sifted import read_signals
from roemer.report.review import write_report

OLD = Path(__file__).with_name("survey-5213fb7")

READ_EACH = """
import sys
from pathlib import Path
from roemer.formats.stores.store import stored_revisions
print(*(stored_revisions(Path(name)) for name in sys.argv[1:]))
"""


@pytest.fixture
def config(tmp_path):
    return copy_survey(OLD / "config.yaml", tmp_path / "survey")


def test_each_of_its_stores_opens_with_what_plain_hdf5_finds_in_it():
    kinds = set()
    for path in OLD.rglob("*.h5"):
        with h5py.File(path) as raw:
            kinds.add((kind := raw.attrs["kind"], raw.attrs["format_version"]))
            if kind == "bank":
                assert (read_bank(path).motions == raw["motions"][()]).all()
            elif kind == "mask":
                mask = read_mask(path)
                intervals = mask.edges[:-1] // raw.attrs["interval_samples"]
                assert mask.edges[-1] == len(raw["weight"]) * raw.attrs["interval_samples"]
                assert (mask.weight == raw["weight"][()][intervals]).all()
            elif kind == "peaks":
                assert list(read_peaks([path]).peaks["power"]) == list(raw["peaks"]["power"])
                assert list(read_peaks([path]).pulses["snr"]) == list(raw["pulses"]["snr"])
            elif kind == "series":
                with open_series(path) as series:
                    assert (series.trial(1, 0, 999) == raw["series/1"][1, :999]).all()
            else:
                assert read_signals(path)[0].ephemeris.period_s == pytest.approx(0.1234, rel=1e-3)
    assert kinds == {("bank", 1), ("mask", 2), ("series", 1), ("peaks", 2), ("sifted", 1)}


def test_it_resumes_with_only_what_is_missing(config):
    assert [beam["state"] for beam in survey_status(config)["beams"]] == ["done", "pending"]
    assert write_report(config).candidates == 1
    assert Counter(job.stage for job in run_here(config).values()) == {"sift": 1, "fold": 1}
    found = {row["beam"]: float(row["period_s"]) for row in candidates(config)}
    assert found == pytest.approx({"01": 0.1234, "03": 0.2234}, rel=0.01)


def test_zeros_in_its_text_do_not_hold_hdf5_for_ever(config):
    paths = sorted(beam_folder(config, "01").glob("*.h5"))
    for path in paths:
        data = path.read_bytes()
        start = data.index(b"GCOL") + 64
        path.write_bytes(data[:start].ljust(len(data), b"\0"))
    said = subprocess.check_output([sys.executable, "-c", READ_EACH, *paths], timeout=120)
    assert said.split() == [b"None"] * 4


def test_zeros_among_its_peaks_are_noticed(config):
    path = max(beam_folder(config, "03").glob("peaks-*"), key=lambda path: path.stat().st_size)
    with h5py.File(path) as raw:
        start = raw["peaks"].id.get_offset()
    with path.open("r+b") as file:
        file.seek(start)
        file.write(bytes(4096))
    with pytest.raises(DamagedError, match="zeros"):
        read_peaks([path])
