import json

import numpy as np
import pytest
from formats.foreign_files import TSAMP_S, noise, write_psrfits, write_sigproc
from hypothesis import given, settings
from hypothesis import strategies as st
from tiny_survey import change_config, roemer, write_beam

from roemer.config.file import load_config
from roemer.config.init import add_to_survey, create_survey
from roemer.config.manifest import read_manifest
from roemer.cost.plan import plan_survey
from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [folder / name for name in names]


def test_an_htru_tree_gives_pointings_and_beams(tmp_path):
    utcs = ["2008-11-25-03:04:05", "2009-01-02-10:11:12"]
    names = [(utc, f"{beam:02}") for utc in utcs for beam in range(1, 14)]
    files = touch(tmp_path / "htru", *(f"{utc}/{beam}/{utc}.fil" for utc, beam in names))
    touch(tmp_path / "htru", f"{utcs[0]}/01/obs.start", f"{utcs[0]}/01/._hidden.fil", "notes.dat")
    (tmp_path / "htru/loop").symlink_to(tmp_path / "htru")
    create_survey(tmp_path / "survey", "htru-slow", [tmp_path / "htru"])
    beams = read_manifest(tmp_path / "survey/beams.csv")
    assert [(beam.pointing, beam.name) for beam in beams] == names
    assert [beam.files() for beam in beams] == [[file] for file in files]


def test_files_of_one_name_stay_apart_and_a_dat_is_listed_once(tmp_path):
    files = touch(tmp_path, "a/x.fil", "b/x.fil", "#y, z.dat", "#y, z.inf")
    create_survey(tmp_path, None, files)
    beams = read_manifest(tmp_path / "beams.csv")
    assert [beam.pointing for beam in beams] == ["a/x.fil", "b/x.fil", "#y, z"]
    assert [beam.path for beam in beams] == ["a/x.fil", "b/x.fil", "#y, z.dat"]


@pytest.mark.parametrize(
    "text", ["FORMAT 1\r\n", "C a note\n7              1400.000 60000.1234567890123   12.50\n"]
)
def test_a_file_of_arrival_times_is_no_beam(tmp_path, text):
    write_beam(tmp_path / "data/series.tim", duration_s=2)
    (tmp_path / "data/toas.tim").write_text(text)
    run = roemer("init", tmp_path, tmp_path / "data")
    assert [beam.path for beam in read_manifest(tmp_path / "beams.csv")] == ["data/series.tim"]
    assert "toas.tim: arrival times are no beam" in run.stdout
    assert "holds arrival times" in roemer("info", tmp_path / "data/toas.tim").stderr


def record(folder, name, part=0, north_arcsec=0, **keys):
    """A file of 64 samples, which starts so many of its own lengths after noon."""
    (path := folder / "data" / name).parent.mkdir(parents=True, exist_ok=True)
    tstart = 60000.5 + part * 64 * TSAMP_S / 86400
    return write_sigproc(path, noise((64, 4), 8), tstart=tstart, src_dej=1e4 + north_arcsec, **keys)


def listed(folder):
    """For each pointing, the names of each beam's files."""
    pointings = {}
    for beam in read_manifest(folder / "beams.csv"):
        names = [str(file.relative_to(folder / "data")) for file in beam.files()]
        pointings.setdefault(beam.pointing, {})[beam.name] = names
    return pointings


def test_headers_tell_parts_beams_and_pointings(tmp_path):
    for part in range(3):
        record(tmp_path, f"m28_{part + 9:04}.fil", part)
    for number in (1, 2):
        record(tmp_path, f"g7-M0{number}_0001.fil", 5000, 20 * number)
    for day in (11, 12):
        record(tmp_path, f"2024/05/{day}/scan.fil", day * 1_350_000)
    found = create_survey(tmp_path, None, [tmp_path / "data"])
    assert listed(tmp_path) == {
        "11/scan.fil": {"01": ["2024/05/11/scan.fil"]},
        "12/scan.fil": {"01": ["2024/05/12/scan.fil"]},
        "g7_0001": {"M01": ["g7-M01_0001.fil"], "M02": ["g7-M02_0001.fil"]},
        "m28": {"01": ["m28_0009.fil", "m28_0010.fil", "m28_0011.fil"]},
    }
    assert "g7_0001 has 2 beams" in found.joins[0] and "joins 3 consecutive files" in found.joins[1]


@settings(max_examples=20)
@given(st.permutations(range(12)), st.sampled_from(["position", "number"]))
def test_names_that_mislead_change_no_group(tmp_path_factory, shuffled, told_by):
    folder, expected = tmp_path_factory.mktemp("groups"), {}
    for index, number in enumerate(shuffled):
        scan, beam, part = index // 6, index // 3 % 2, index % 3
        keys = {"north_arcsec": 30 * beam} if told_by == "position" else {"ibeam": beam}
        record(folder, name := f"beam{number}.fil", 9000 * scan + part, **keys)
        expected.setdefault(scan, {}).setdefault(beam, []).append(name)
    create_survey(folder, "j0737", [folder / "data"])
    assert sorted(sorted(beams.values()) for beams in listed(folder).values()) == sorted(
        sorted(beams.values()) for beams in expected.values()
    )


@pytest.mark.parametrize(
    "form", ["o_M0{beam}_{part}.fil", "0{beam}/{part}.fil", "{part}/o_b{beam}.fil"]
)
def test_names_break_the_tie_between_beams_with_equal_headers(tmp_path, form):
    names = [[form.format(beam=beam, part=part) for part in (0, 1)] for beam in (1, 2)]
    for parts in names:
        for part, name in enumerate(parts):
            record(tmp_path, name, part)
    create_survey(tmp_path, "j0737", [tmp_path / "data"])
    assert [list(beams.values()) for beams in listed(tmp_path).values()] == [names]


def test_copies_are_not_beams_of_one_pointing_and_a_lost_part_splits_no_beam(tmp_path):
    for name, part in {"copy.fil": 900, "original.fil": 900, "a_1.fil": 0, "a_3.fil": 2}.items():
        record(tmp_path, name, part)
    create_survey(tmp_path, "j0737", [tmp_path / "data"])
    assert list(listed(tmp_path)) == ["a", "copy", "original"]
    beam = read_manifest(tmp_path / "beams.csv")[0]
    assert open_observation(beam.files()).header.nsamples == 3 * 64


def test_psrfits_parts_that_share_their_start_are_one_beam(tmp_path):
    for part, name in enumerate("ba"):
        times = {"OFFS_SUB": (np.arange(2) + 2 * part + 0.5) * 16 * TSAMP_S}
        write_psrfits(tmp_path / f"{name}.sf", noise((32, 1, 4), 8), columns=times)
    (beam,) = create_survey(tmp_path, "j0737", [tmp_path]).beams
    assert beam.path == "{b,a}.sf"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_new_files_are_added_and_no_byte_of_the_manifest_changes(tmp_path, encoding):
    record(tmp_path, "a_1.fil", ibeam=1)
    before = "# Rømer\r\nPath;note;beam;pointing\r\ndata/a_*1.fil;good;one;mine".encode(encoding)
    (tmp_path / "beams.csv").write_bytes(before)
    record(tmp_path, "b.fil", ibeam=2)
    record(tmp_path, "a_2.fil", 1, ibeam=1)
    _, found = add_to_survey(tmp_path, [tmp_path / "data"])
    assert (tmp_path / "beams.csv").read_bytes().startswith(before)
    assert listed(tmp_path) == {
        "mine": {"one": ["a_1.fil"], "02": ["b.fil"]},
        "a_2": {"01": ["a_2.fil"]},
    }
    assert "a_2.fil seems to be a part of pointing mine, beam one" in found.warnings[0]
    assert not add_to_survey(tmp_path, [tmp_path / "data"])[1].beams


@pytest.mark.parametrize("name", ["config.yaml", "beams.csv"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match="exists already"):
        create_survey(tmp_path, None, touch(tmp_path, "a.fil"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.fil", name]
    assert (tmp_path / name).read_text() == "mine"


@pytest.mark.parametrize("tsamp_s, spin_ms", [(64e-6, 20), (0.125, 500), (16.0, 64_000)])
def test_the_first_config_asks_for_no_spin_that_the_sampling_lacks(tmp_path, tsamp_s, spin_ms):
    path = write_sigproc(tmp_path / "a.fil", noise((4096, 4), 8), tsamp=tsamp_s)
    create_survey(tmp_path, "first", [path])
    searches = load_config(tmp_path).searches
    assert searches["tight"].min_spin_period_ms == spin_ms
    assert all(1000 * search.max_spin_period_s >= 10 * spin_ms for search in searches.values())
    assert "holds no period" not in " ".join(plan_survey(tmp_path)["notes"])


def test_plan_says_when_a_bank_is_for_spins_that_the_sampling_lacks(tmp_path):
    create_survey(tmp_path, None, [write_sigproc(tmp_path / "a.fil", noise((4096, 4), 8))])
    search = {"orbit": "acceleration", "min_spin_period_ms": 1, "max_acceleration_ms2": 10}
    change_config(tmp_path / "config.yaml", searches={"fast": search})
    assert "holds no period under 2 ms" in " ".join(plan_survey(tmp_path)["notes"])


def test_the_default_config_is_cheap_on_a_users_own_file(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path))
    write_beam(tmp_path / "mine.fil")
    assert roemer("init", tmp_path / "survey", tmp_path / "mine.fil").returncode == 0
    assert [one.orbit for one in load_config(tmp_path / "survey").searches.values()] == ["any"]
    run = roemer("plan", tmp_path / "survey/config.yaml", "--json")
    plan = json.loads(run.stdout)
    assert plan["beams"] == 1
    assert 0 < plan["cpu_hours"] < 0.05
