import gzip
import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from roemer.errors import InputError
from roemer.formats.number_rows import parse_number_rows
from roemer.formats.numerals import Numerals
from roemer.formats.text import read_text

ROWS = [[50.0, 0.1], [1234.5, -2e-3]]


def values(text):
    return [row for _, row in parse_number_rows(text, "table.txt")]


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_encoding_and_line_end_gives_the_same_text(tmp_path, encoding, line_end):
    text = "Nançay – 50 µs\n\n1 2\n"
    (tmp_path / "t").write_bytes(text.replace("\n", line_end).encode(encoding))
    assert read_text(tmp_path / "t") == text


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text", ["Müller", "± 0.001 1.5", "50 µs", "é “x”", "1\n0\n" * 3000 + "°"], ids=range(5)
)
def test_short_text_and_signs_are_not_taken_for_another_encoding(tmp_path, encoding, text):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "t") == text


@pytest.mark.parametrize("name, encoding", [("Пульсар", "cp1251"), ("脉冲星", "gbk")])
def test_a_code_page_that_is_not_western_brings_a_warning(tmp_path, caplog, name, encoding):
    (tmp_path / "t").write_bytes("Nançay\nCôte d'Azur\n".encode("cp1252"))
    assert read_text(tmp_path / "t") == "Nançay\nCôte d'Azur\n" and not caplog.text
    (tmp_path / "t").write_bytes(name.encode(encoding))
    read_text(tmp_path / "t")
    assert "save it as UTF-8" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "50 0.1\n1234.5 -2e-3",
        "\t50\t0.1\t\n\n \n1234.5\xa0\u22122D-3  # why, and how\n",
        "Birdies of 2022\nFreq (Hz), Width\n50,0.1\n,\n1234.5, -0.002,\n",
        "2022 survey\n50 0.1\n1234.5 -0.002",
        "sep=;\nf;w\n50;0,1\n;\n1234,5;-0,002;\n",
        "50,0 0,1\n1234,5\t-2,0E-3",
        '"f","w"\n"50","0,1"\n"1234,5","-0,002"',
        "50 0.1 mains, at 50.0 Hz\n1234.5 -0.002",
        "% old\n// older\n------\n+50. .1\n1234.5 -.002",
        ";50;0.1\n;1234.5;-0.002",
    ],
)
def test_tables_read_the_same_however_they_were_typed(text):
    assert values(text) == ROWS


def test_rows_keep_their_line_numbers(tmp_path):
    (tmp_path / "t").write_text("# a\n\n1\n\n2 3\n")
    assert parse_number_rows(read_text(tmp_path / "t"), "t") == [(3, [1.0]), (5, [2.0, 3.0])]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2\n3 nan", "line 2: 'nan' is not a finite number"),
        ("nan 2\n3 4", "line 1: 'nan'"),
        ("1 2\n3 1e999", "line 2: '1e999'"),
        ("1 2\n1_0 2", "line 2: '1_0'"),
        ("1 2\n3 O.4", "line 2: 'O.4'"),
        ("O.1 2\n3 4", "line 1: 'O.1'"),
        ("1 2\nfreq width\n3 4", "line 2: 'freq'"),
        ("1;2;3\n1;;3", "line 2: a cell is empty"),
        ("1 2 3\n4 5 #N/A", "line 2: '#N/A'"),
        ("50,1\n60,2", "line 1: '50,1' could be one number or two"),
        ("1.5 2\n1,234.5 2", "line 2: a comma here could be decimal"),
        ("1.234;0,5", "line 1: a comma here could be decimal"),
        ("50\t1\n1,500\t2", "line 2: the comma in 1,500 could be decimal or mark thousands"),
        ('50,0.1\n"1,500",0.2', "line 2: the comma in 1,500"),
        ("only words\nhere", "line 1: expected rows of numbers"),
    ],
)
def test_a_bad_or_ambiguous_value_is_named_with_its_line(text, message):
    with pytest.raises(InputError, match=message):
        values(text)


@given(
    st.lists(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=2, max_size=5)),
    st.sampled_from([(" ", "."), ("\t", ","), (";", ","), (";", "."), (", ", "."), (",", ".")]),
)
def test_any_finite_table_survives_in_every_dialect(rows, dialect):
    separator, point = dialect
    lines = [separator.join(f"{value:.17e}".replace(".", point) for value in row) for row in rows]
    assert values("\n".join(lines)) == rows


@pytest.mark.parametrize(
    ("word", "others", "limits", "value"),
    [
        ("56,029", ["11.45"], (), 56029),
        ("56,029", ["11,45"], (), 56.029),
        ("56,029", ["11,45"], (15000, 1e5), 56029),
        ("56.029", ["11,45", "0,5", "3,1", "1.5e-15"], (), 56029),
        ("1.337", ["12,5"], (), 1.337),
        ("56.029", ["11.45"], (15000, 1e5), 56.029),
        ("48,912", ["11.45"], (0, 1e4), 48.912),
        *((word, [], (), 56029.5) for word in ("56,029.5", "56.029,5", "56 029,5", "56'029.5")),
        ("1.2345(6)e-3", [], (), 1.2345e-3),
    ],
)
def test_a_files_habit_and_the_possible_range_settle_a_mark_of_thousands(
    word, others, limits, value
):
    assert float(Numerals.of([word, *others]).digits(word, *limits)) == value


def test_a_file_with_both_habits_settles_nothing():
    with pytest.raises(ValueError, match="decimal or mark thousands"):
        Numerals.of(["1.5", "2,5"]).digits("1,234")


def test_files_that_are_not_text_are_named_for_what_they_are(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "link").symlink_to("nowhere")
    (tmp_path / "gz").write_bytes(gzip.compress(b"1 2"))
    (tmp_path / "binary").write_bytes(bytes(range(256)))
    (tmp_path / "holed").write_bytes(b"1 2\n" * 2000 + bytes(100))
    (tmp_path / "stray").write_bytes(b"50 0.1\n60\0 0.1\n" + b"70 0.12\n" * 9 + b"\n")
    (tmp_path / "odd").write_bytes("1 2".encode("utf-16")[:-1])
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**30)
    causes = {"pipe": "pipe", "link": "link to nothing", "gz": "gzip", "binary": "binary data"}
    causes |= {
        "holed": "line 2001",
        "stray": "binary data from line 2",
        "odd": "UTF-16",
        "huge": "limit",
        "no": "not exist",
        "": "folder",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_text(tmp_path / name)
