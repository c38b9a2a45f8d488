import json

import pytest
from tiny_survey import roemer, write_beam

from roemer.config.file import load_config
from roemer.config.init import create_survey
from roemer.config.manifest import read_manifest
from roemer.errors import UsageError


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


@pytest.mark.parametrize("name", ["config.yaml", "beams.csv"])
def test_nothing_is_overwritten(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(UsageError, match="exists already"):
        create_survey(tmp_path, None, touch(tmp_path, "a.fil"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.fil", name]
    assert (tmp_path / name).read_text() == "mine"


def test_the_first_config_is_cheap_on_a_users_own_file(tmp_path):
    write_beam(tmp_path / "mine.fil")
    assert roemer("init", tmp_path / "survey", tmp_path / "mine.fil").returncode == 0
    assert set(load_config(tmp_path / "survey").searches) == {"plain", "tight"}
    run = roemer("plan", tmp_path / "survey/config.yaml", "--json", XDG_CONFIG_HOME=str(tmp_path))
    plan = json.loads(run.stdout)
    assert plan["beams"] == 1
    assert 0 < plan["cpu_hours"] < 0.05
