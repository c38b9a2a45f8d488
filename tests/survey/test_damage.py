"""Whatever becomes of the bytes of a survey's own files, it ends with the same candidates."""

import os
import resource
import subprocess
import sys

import h5py
import numpy as np
import pytest
from tiny_survey import (
    batch_of,
    beam_folder,
    candidates,
    command,
    copy_survey,
    roemer,
    run_here,
    write_beam,
    write_survey,
)

from roemer import survey_status
from roemer.errors import DamagedError, InputError
from roemer.formats.stores import store as stores
from roemer.formats.stores.store import create_store, open_store, stored_revisions
from roemer.run.job import run_job
from roemer.survey import state
from roemer.survey.records import read_record, write_record
from roemer.survey.state import Survey


def zeroed(data, rng):
    while True:
        start = 4096 * rng.integers(-(-len(data) // 4096))
        if any(block := data[start : start + 4096]):
            return data[:start] + bytes(len(block)) + data[start + len(block) :]


def cut(data, rng):
    return data[: rng.integers(len(data) - 1)]


def flipped(data, rng):
    at = rng.integers(len(data) - 1)
    return data[:at] + bytes([data[at] ^ (1 << rng.integers(8))]) + data[at + 1 :]


DAMAGES = (zeroed, cut, flipped)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """A finished beam that still has its series."""
    folder = tmp_path_factory.mktemp("whole")
    write_beam(folder / "a.fil")
    (folder / "A.par").write_text("PSR A\nRAJ 17:48:00\nDECJ -24:48:00\nF0 13\nDM 30\n")
    known = {"known_pars": "A.par", "header": {"ra": "17:48:00", "dec": "-24:48:00"}}
    survey = Survey.open(config := write_survey(folder, [("p", "01", "a.fil")], **known))
    batch = batch_of(survey, survey.beams[0])
    for output in batch.jobs:
        run_job(batch, output, 1)
    run_here(config)
    assert len(candidates(config)) == 1
    return config


@pytest.fixture
def config(whole, tmp_path):
    return copy_survey(whole, tmp_path / "copy")


def stores_of(config):
    paths = sorted((config.parent / "results/work").rglob("*.h5"))
    assert len(paths) == 6
    return paths


@pytest.mark.parametrize("damage", DAMAGES)
def test_no_damage_to_any_store_goes_unseen(config, damage):
    rng = np.random.default_rng(1)
    for path in stores_of(config):
        data = path.read_bytes()
        assert stored_revisions(path)
        for _ in range(40):
            path.write_bytes(damage(data, rng))
            assert stored_revisions(path) is None


@pytest.mark.parametrize("damage", DAMAGES)
@pytest.mark.usefixtures("blank_plots")
def test_damaged_stores_are_named_and_give_the_same_candidates(whole, config, damage, capsys):
    rng, folder = np.random.default_rng(2), beam_folder(config, "01")
    damaged = [*stores_of(config), folder / "candidates.csv"]
    for path in damaged:
        path.write_bytes(damage(path.read_bytes(), rng))
    assert len(run_here(config)) == 7
    assert candidates(config) == candidates(whole)
    said = capsys.readouterr().err
    assert all(f"{path} is damaged" in said for path in damaged if path.parent.name != "banks")


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_record_is_empty_or_says_what_it_said(tmp_path, damage):
    record, rng = {"data": "0123456789abcdef" * 20, "ra_deg": 267.123}, np.random.default_rng(3)
    write_record(path := tmp_path / "a.json", record)
    data = path.read_bytes()
    assert read_record(path) == record
    for _ in range(100):
        path.write_bytes(damage(data, rng))
        assert (found := read_record(path)) == {} or record.items() <= found.items()


def test_a_large_store_is_tested_where_it_is_read(tmp_path):
    values = np.random.default_rng(4).integers(1, 99, (20, 100_000), dtype="u4")
    with create_store(path := tmp_path / "a.h5", "series", 1, {}) as store:
        rows = store.create_dataset("rows", values.shape, "u4", chunks=(1, 3000))
        for start in range(0, 100_000, 7000):
            rows[:, start : start + 7000] = values[:, start : start + 7000]
    with h5py.File(path) as plain:
        assert (plain["rows"][()] == values).all()
        offset = plain["rows"].id.get_chunk_info_by_coord((7, 30_000)).byte_offset
    with path.open("r+b") as file:
        file.seek(offset + 4096)
        file.write(bytes(4))
    with open_store(path, "series", 1) as store:
        assert (store["rows"][15] == values[15]).all()
    with pytest.raises(DamagedError, match="checksums"), open_store(path, "series", 1) as store:
        store["rows"][7]


@pytest.mark.usefixtures("blank_plots")
def test_a_job_that_meets_damage_leaves_the_store_to_be_made_again(whole, config, monkeypatch):
    monkeypatch.setattr(stores, "_TESTED_WHOLE_BYTES", 0)
    folder, series = beam_folder(config, "01"), stores_of(config)[-1]
    for path in [*folder.glob("peaks-*"), *folder.glob("sifted-*"), *folder.glob("done-*")]:
        path.unlink()
    data = series.read_bytes()
    series.write_bytes(data[:40_000] + bytes(4096) + data[44_096:])
    with pytest.raises(InputError, match=f"{series.name} is damaged"):
        run_here(config)
    assert "dedisperse" in [job.stage for job in run_here(config).values()]
    assert candidates(config) == candidates(whole)


@pytest.mark.parametrize("keep", [0, 0.5])
def test_a_plot_that_is_cut_is_drawn_again(config, keep):
    plot = config.parent / "results" / candidates(config)[0]["plot"]
    (receipt,), size = beam_folder(config, "01").glob("done-*"), plot.stat().st_size
    os.utime(plot.parent, ns=(0, read_record(receipt)["plots_mtime_ns"]))
    os.truncate(plot, int(keep * size))
    assert [job.stage for job in run_here(config).values()] == ["fold"]
    assert plot.stat().st_size == size


def test_in_a_large_survey_a_damaged_table_is_caught_before_it_is_published(config, monkeypatch):
    monkeypatch.setattr(state, "CLOSELY_UP_TO", 0)
    table = beam_folder(config, "01") / "candidates.csv"
    table.write_bytes(table.read_bytes().replace(b"0.123", b"0.124"))
    survey = Survey.open(config)
    states = {one.beam.id: one for one in survey.states()}
    assert [one.state for one in states.values()] == ["done"]
    survey.note_damaged_tables(states)
    assert [(one.state, one.listed) for one in states.values()] == [("pending", None)]
    assert survey_status(config)["beams"][0]["state"] == "pending"


def test_a_store_that_hdf5_cannot_even_open_is_named_with_no_crash_at_the_end(tmp_path):
    with create_store(path := tmp_path / "a.h5", "bank", 1, {}):
        pass
    data = path.read_bytes()
    path.write_bytes(data[:600] + b"\1" * 10 + data[610:])
    run = subprocess.run(command("info", path), capture_output=True, text=True)
    assert run.returncode == 2 and "a.h5 is damaged" in run.stderr


def test_a_store_past_the_limit_on_file_size_fails_with_its_name_and_no_crash(tmp_path):
    script = (
        "import sys, pathlib, numpy\n"
        "from roemer.formats.stores.store import create_store\n"
        "with create_store(pathlib.Path(sys.argv[1]), 'series', 1, {}) as store:\n"
        "    store.create_dataset('a', (50, 9000), 'f4', chunks=(1, 1000))\n"
        "    for start in range(0, 9000, 1000):\n"
        "        store['a'][:, start : start + 1000] = numpy.ones((50, 1000))\n"
    )
    run = subprocess.run(
        [sys.executable, "-B", "-c", script, tmp_path / "a.h5"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 1
    assert run.stderr.endswith(f"File too large: '{tmp_path / 'a.h5'}'\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_one_run_mends_a_bank_and_what_only_a_job_finds_damaged(whole, config, monkeypatch):
    monkeypatch.setattr(stores, "_TESTED_WHOLE_BYTES", 0)
    folder, (bank, *_, series) = beam_folder(config, "01"), stores_of(config)
    for path in [*folder.glob("peaks-*"), *folder.glob("sifted-*"), *folder.glob("done-*")]:
        path.unlink()
    for path, start in ((bank, 4096), (series, 40_000)):
        data = path.read_bytes()
        path.write_bytes(data[:start] + b"\1" * 100 + data[start + 100 :])
    run = roemer("run", config, "--cores", 1)
    assert run.returncode == 0, run.stderr
    assert f"{bank} is damaged" in run.stderr and f"{series} is damaged" in run.stderr
    assert candidates(config) == candidates(whole)
