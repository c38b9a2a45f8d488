import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

from roemer.config import manifest
from roemer.config.manifest import Beam, read_manifest, write_manifest
from roemer.config.paths import as_list, expand_lists
from roemer.errors import InputError, UsageError
from roemer.formats.table import MAX_ROWS
from roemer.survey.layout import BEAM_ID

ROWS = [("Café 1", "01", "a b.fil"), ("Café 1", "1", "c:d.fil")]
CLEAN = "pointing,beam,path\nCafé 1,01,a b.fil\nCafé 1,1,c:d.fil\n"


def read(folder, content):
    path = folder / "beams.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return [(beam.pointing, beam.name, beam.path) for beam in read_manifest(path)]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        "sep=;\n" + CLEAN.replace(",", ";"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("pointing,beam,path", ' Pointing ,"BEAM",Path'),
        "My survey, 2024,,\n,,\n" + CLEAN.replace("\n", "\n,,\n\n"),
        "# columns: pointing, beam, path\n# pointing beam path\n" + CLEAN + "# it's \"done\n",
        "#" + CLEAN,
        CLEAN.replace("\nCafé 1,1", "\npointing,beam,path\nCafé 1,1"),
        'note,path,beam,pointing,\n"two\nlines, here",a b.fil,01,Café 1,\n,c:d.fil,1,Café 1\n',
        'pointing  beam  path\n"Café 1"  01  "a b.fil"\n"Café 1"  1   c:d.fil \n',
    ],
)
def test_every_way_to_save_a_manifest_reads_the_same(tmp_path, content):
    assert read(tmp_path, content) == ROWS


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "\nCafé 1,01,other.fil\n", "lines 2 and 5: pointing Café 1, beam 01 is listed"),
        ("title\npointing,beam,file\n", "line 2: no column is named path"),
        ("", "no column is named pointing or beam or path"),
        ("pointing,beam,path,beam\np,1,a.fil,2\n", "two columns are named beam"),
        (CLEAN + ",03,e.fil\n", "line 4: the pointing is empty"),
        (CLEAN + "p,03\n", "line 4: the path is empty"),
        (CLEAN + "p,03,e,f.fil\n", "line 4: there are more cells than columns"),
        (CLEAN + 'p,03,"e.fil\np,04,f.fil\n', "line 4: a quotation mark is never closed"),
        (CLEAN + "p,\x1b[2J,e.fil\n", "line 4: the beam holds"),
        (CLEAN + f"{'p' * 201},1,e.fil\n", "line 4: the pointing is longer"),
        (b"PK\x03\x04 a workbook", "workbook"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, content, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        read(tmp_path, content)


def test_too_many_rows_are_refused_unread(tmp_path):
    with pytest.raises(UsageError, match="over 1,000,000 rows"):
        read(tmp_path, CLEAN + "x\n" * (MAX_ROWS + 2000))


NAMES = st.text(st.characters(categories=["L", "N", "P", "S"]) | st.just(" "), max_size=30).filter(
    lambda text: text and text == text.strip()
)


@given(st.dictionaries(st.tuples(NAMES, NAMES), NAMES, max_size=5))
def test_any_names_survive_writing_and_get_distinct_safe_ids(tmp_path_factory, rows):
    folder = tmp_path_factory.getbasetemp()
    beams = [Beam(*names, path, folder) for names, path in rows.items()]
    write_manifest(folder / "written.csv", beams)
    assert read_manifest(folder / "written.csv") == beams
    assert all(re.fullmatch(BEAM_ID, beam.id) for beam in beams)
    assert len({beam.id.lower() for beam in beams}) == len(beams)


@given(st.text('ab1,;\t "#\n\r\\\x00', max_size=60), st.sampled_from(",;\t "))
def test_no_text_ends_in_a_traceback(tmp_path_factory, body, delimiter):
    header = delimiter.join(manifest.COLUMNS)
    try:
        rows = read(tmp_path_factory.getbasetemp(), f"{header}\n{body}")
    except UsageError as error:
        assert "beams.csv" in str(error)
    else:
        assert all(all(row) for row in rows)


def test_a_pattern_names_the_parts_of_one_observation(tmp_path):
    folder = tmp_path / "odd [1]"
    (folder / "raw").mkdir(parents=True)
    for name in ("obs_10.sf", "obs_9.sf", "obs[9].sf"):
        (folder / "raw" / name).touch()

    def names(path):
        return [file.name for file in Beam("p", "1", path, folder).files()]

    assert names("raw/obs_*.sf") == ["obs_9.sf", "obs_10.sf"]
    assert names("raw/obs[9].sf") == ["obs[9].sf"]
    assert names("raw\\obs_9.sf") == ["obs_9.sf"]
    with pytest.raises(InputError, match="matches no file"):
        names("raw/other_*.sf")
    assert names("raw/obs_{9,10}.sf") == names("raw/obs_{9..10}.sf") == ["obs_9.sf", "obs_10.sf"]
    with pytest.raises(InputError, match="from 1 to 100,000 files"):
        names("{1..999}{1..999}")


@given(st.lists(st.text("ab019_/.", min_size=1, max_size=6), min_size=1, max_size=4, unique=True))
def test_any_files_can_be_listed_in_one_cell(names):
    assert expand_lists(as_list(names)) == names


def test_variables_in_a_manifest_are_expanded_or_refused_once(tmp_path, monkeypatch):
    monkeypatch.setenv("DATA", "/archive")
    assert Beam("p", "1", "${DATA}/a.fil", tmp_path).files()[0].as_posix() == "/archive/a.fil"
    (tmp_path / "a$DATA.fil").touch()
    assert Beam("p", "1", "a$DATA.fil", tmp_path).files() == [tmp_path / "a$DATA.fil"]
    monkeypatch.delenv("DATA")
    with pytest.raises(UsageError, match=r"line 4: the variable \$DATA is not set"):
        read(tmp_path, CLEAN + "p,1,$DATA/a.fil\n")


@pytest.mark.parametrize(
    "text",
    [
        "pointing,beam,path,width_arcmin\nP,1,a,0.15\nP,2,b,65\nP,3,c,\nP,4,d\n",
        "Pointing;Beam;Width arcmin;Path\nP;1;0,150;a\nP;2;65′;b\nP;3;auto;c\nP;4;NaN;d\n",
    ],
)
def test_each_beam_may_have_its_own_width(tmp_path, text):
    (path := tmp_path / "beams.csv").write_text(text, encoding="utf-8")
    assert [beam.width_arcmin for beam in read_manifest(path)] == [0.15, 65, None, None]


@pytest.mark.parametrize("width", ["0", "-3", "wide", "9 arcsec", "1e9"])
def test_width_that_no_beam_has_is_refused(tmp_path, width):
    with pytest.raises(UsageError, match=f"line 2: width_arcmin is '{width}', which is not"):
        read(tmp_path, f"pointing,beam,path,width_arcmin\nP,1,a,{width}\n")


@pytest.mark.parametrize(
    "title, cell, arcmin",
    [
        ("width_arcmin", "14", 14),
        ("Width (arcmin)", "14", 14),
        ("width_deg", "0.25", 15),
        ("width_deg", "14′", 14),
        ("Beam width [arcsec]", "30", 0.5),
        ("width (ms)", "14", None),
        ("width", "wide", None),
    ],
)
def test_a_beams_width_is_converted_from_the_angle_in_its_title(tmp_path, title, cell, arcmin):
    (tmp_path / "m.csv").write_text(f"pointing,beam,path,{title}\np,1,a.fil,{cell}\n", "utf-8")
    assert read_manifest(tmp_path / "m.csv")[0].width_arcmin == pytest.approx(arcmin)
