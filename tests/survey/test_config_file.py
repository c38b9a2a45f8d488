import re

import pytest
from formats.foreign_files import noise, write_sigproc
from hypothesis import given
from hypothesis import strategies as st

from roemer.config.file import load_config
from roemer.config.reference import MARKER, config_reference
from roemer.errors import UsageError
from roemer.formats.observation.reader import open_observation
from roemer.installation import bundled

LEAST = "manifest: beams.csv\nsearches:\n  plain:\n    orbit: isolated\n"
TIGHT = LEAST + "  tight:\n    orbit: elliptical\n    min_spin_period_ms: 9\n    orbital_period_h: "


def load(folder, content, need_data=False):
    path = folder / "config.yaml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(path, need_data)


def test_paths_count_from_the_config_and_not_from_the_current_folder(tmp_path):
    config = load(tmp_path, LEAST + "  own: {bank: ../b.txt}\nrfi: {zaplist: 'é: {1}.zap'}\n")
    assert config.manifest == tmp_path / "beams.csv"
    assert config.results == tmp_path / "results"
    assert config.rfi.zaplist == tmp_path / "é: {1}.zap"
    assert config.searches["own"].bank == tmp_path.parent / "b.txt"


@pytest.mark.parametrize("written", ["1e3", "1E+3", "1000.0", "01000", "1000,0", "'1e3'"])
def test_numbers_read_as_people_mean_them(tmp_path, written):
    config = load(tmp_path, f"{LEAST}dm:\n  max: {written}\nfold:\n  max_candidates: {written}\n")
    assert (config.dm.max, config.fold.max_candidates) == (1000, 1000)


@pytest.mark.parametrize(("written", "hours"), [("7,5", 7.5), ("0,5", 0.5)])
def test_a_decimal_comma_that_cannot_be_a_range_stays_one_number(tmp_path, caplog, written, hours):
    assert load(tmp_path, TIGHT + written).searches["tight"].orbital_period_h == (hours, hours)
    assert f"read as the one number {hours}" in caplog.text


def test_variables_are_expanded_in_every_path(tmp_path, monkeypatch):
    monkeypatch.setenv("WORK", str(tmp_path / "w"))
    (tmp_path / "a$WORK").touch()
    text = "results: $WORK/out\nscratch: ${WORK}_tmp\nrfi: {killfile: a$WORK, zaplist: $WORK/z}\n"
    config = load(tmp_path, LEAST + text)
    paths = config.results, config.scratch, config.rfi.killfile, config.rfi.zaplist
    assert paths == tuple(tmp_path / name for name in ("w/out", "w_tmp", "a$WORK", "w/z"))


def test_a_catalogue_may_be_a_folder_and_a_killfile_may_not(tmp_path):
    (tmp_path / "beams.csv").touch()
    assert load(tmp_path, LEAST + "catalogue: .\n", need_data=True).catalogue == tmp_path
    with pytest.raises(UsageError, match="is a folder"):
        load(tmp_path, LEAST + "rfi: {killfile: .}\n", need_data=True)


@pytest.mark.parametrize(
    "section",
    [
        "telescope: meerkat\n  ra: 17:57:00\n  dec: -18:54",
        "telescope: 64\n  ra: 269.25\n  dec: -18.9",
        "site_itrf_m: [5109360.133, 2006852.586, -3238948.127]\n  ra: 17.95 h\n  dec: -18d54m",
    ],
)
@pytest.mark.parametrize("keys", [{}, {"telescope_id": 0, "src_raj": None}])
def test_the_config_gives_or_overrides_the_site_and_the_position(tmp_path, section, keys):
    settings = load(tmp_path, f"{LEAST}header:\n  {section}\n").header
    beam = write_sigproc(tmp_path / "a.fil", noise((8, 4), 8), **keys)
    header = open_observation(beam, settings).header
    assert (header.site_itrf_m[0], *header.position_deg) == pytest.approx((5109360, 269.25, -18.9))
    assert not header.warnings


def test_names_stay_text(tmp_path):
    text = LEAST + "  01: {orbit: isolated}\n  no: {orbit: Isolated}\nresults: 2024\n"
    config = load(tmp_path, text + "cluster: {account: 0123}\n")
    assert list(config.searches) == ["plain", "01", "no"]
    assert (config.results.name, config.cluster.account) == ("2024", "0123")


@pytest.mark.parametrize(
    "content",
    [
        LEAST.encode("utf-16"),
        LEAST.encode("utf-8-sig"),
        ("# Rømer\n" + LEAST).encode("cp1252"),
        LEAST.replace("\n", "\r\n"),
        LEAST.replace("  ", "\t"),
        LEAST + "rfi:\n  # killfile: a.txt\ncatalogue: null\n",
        "manifest: beams.csv\nsearches:\n  plain:\n    <<: {orbit: jerk}\n    orbit: isolated\n",
    ],
)
def test_every_way_to_save_a_config_reads_the_same(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path, LEAST)


LAUGHS = "a: &a [x, x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 10)}]\n"
    for old, new in zip("abcdefgh", "bcdefghi", strict=True)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            LEAST + "    harmonix: 8\n",
            "line 5: searches.plain.harmonix: unknown key. Did you mean `harmonics`?",
        ),
        (LEAST + "Results: out\n", "Did you mean `results`?"),
        (LEAST + "zaplist: a.zap\n", "It belongs under `rfi`"),
        (LEAST + "manifest: other.csv\n", "lines 1 and 5: 'manifest' is given twice"),
        (LEAST + "dm: {max: many}\n", "line 5: dm.max: should be a valid number"),
        (LEAST + "dm: {max: true}\n", "dm.max: should be a valid number"),
        (LEAST + "dm: {max: nan}\n", "dm.max: should be a finite number"),
        (LEAST + "dm:\n  max: 3,000\n", "could be decimal or mark thousands"),
        (LEAST + "dm: {min: 300}\n", "line 5: dm: min (300) is above max (200)"),
        (LEAST + "dm: 30\n", "dm: should be a section"),
        (LEAST + "cluster: {account: 'a; rm b'}\n", "cluster.account: holds a character"),
        ("manifest: beams.csv\n", "searches: this is required"),
        (TIGHT + "6,12\n", "line 8: searches.tight.orbital_period_h: 6,12 could be two numbers"),
        (TIGHT + "6,12\n", "Write [6, 12] or 6.12"),
        *((TIGHT + f"6{mark}12\n", "Write [6, 12].") for mark in (", ", "-", " ", " to ", "..")),
        (TIGHT + "[6, 12]\n    omega_deg: 0,90\n", "Write [0, 90] or 0.90"),
        (TIGHT + "[6, 12]\n    t0_mjd: 56029,56030\n", "Write [56029, 56030] or"),
        (LEAST + "dm:\n  values: 50,20\n", "Write [50, 20] or 50.20"),
        (LEAST + "results: $NOT_SET/out\n", "line 5: results: the variable $NOT_SET is not set"),
        (LEAST + "scratch: ~no-such-user/x\n", "there is no user no-such-user"),
        (LEAST + "header: {telescope: Dwingeloo}\n", "Add `site_itrf_m`, or choose from"),
        (LEAST + "header: {site_itrf_m: [52.8, 6.4, 25]}\n", "in metres from the Earth's centre"),
        (LEAST + "header: {ra: 17.5, dec: 3}\n", "could be hours or degrees"),
        (LEAST + "header: {ra: '17:30'}\n", "give both `ra` and `dec`"),
        (LEAST + " dm: [\n", "line 5: this is not YAML"),
        ("", "holds no `key: value` lines"),
        ("a: " + "[" * 100_000, "nested over 16 deep"),
        ("a: &a [*a]\n", "nested over 16 deep"),
        (LAUGHS, "over 60,000 values"),
        ("#" * 2**21, "the limit for this kind of file"),
    ],
    ids=lambda text: text[-30:],
)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        load(tmp_path, content)


def test_files_must_exist_only_where_data_are_needed(tmp_path):
    with pytest.raises(UsageError, match="line 1: manifest: there is no file"):
        load(tmp_path, LEAST, need_data=True)


WORDS = [
    *("dm", "max", "values", "searches", "bank", "rfi", "results", "orbital_period_h", "expect"),
    *(": ", "\n", "\n  ", "\n    ", "- ", "[", "]", "{", "}", ", ", "&a ", "*a", "<<", "!!set "),
    *(
        "1e400",
        "-1",
        "6,12",
        "$A",
        "header",
        "ra",
        "null",
        "'",
        '"\\0"',
        '"\\ud800"',
        "? ",
        "~x",
        "\x07",
        "---\n",
    ),
]


@given(st.lists(st.sampled_from(WORDS), max_size=14).map("".join))
def test_no_text_ends_in_a_traceback(tmp_path_factory, text):
    try:
        config = load(tmp_path_factory.getbasetemp(), LEAST + text)
    except UsageError as error:
        assert "config.yaml" in str(error)
    else:
        assert "plain" in config.searches


def test_the_manual_has_the_current_reference():
    page = bundled("docs/config.md").read_text(encoding="utf-8")
    assert page.partition(MARKER)[2] == config_reference(), "run python -m roemer.config.reference"
