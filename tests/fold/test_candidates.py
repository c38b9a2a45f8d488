import csv
from dataclasses import replace

import pytest

from roemer.errors import InputError
from roemer.formats.tables.candidates import (
    COLUMNS,
    Candidate,
    read_candidates,
    write_candidates,
)

ROW = Candidate(
    "P", "01", "plain", 0, 0.1 + 2e-17, "60000.123456789012345", 5.0, None, None, None, None, None,
    None, None, 9.0, 1e-9, 10.0, "candidate", "plots/1.png", "", "barycentric",
)  # fmt: skip


def merged(folder, *beams):
    tables = [folder / f"{index}.csv" for index in range(len(beams))]
    for table, rows in zip(tables, beams, strict=True):
        write_candidates(table, rows)
    write_candidates(
        folder / "all.csv", [row for table in tables for row in read_candidates(table)]
    )
    with (folder / "all.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_empty_table_has_its_header(tmp_path):
    assert merged(tmp_path, []) == []
    assert (tmp_path / "all.csv").read_text().strip().split(",") == list(COLUMNS)


def test_names_and_digits_survive_and_interference_sorts_last(tmp_path):
    mains = replace(ROW, beam="02", verdict="rfi", score=90.0)
    bright = replace(ROW, beam='é, "x"', score=20.0)
    rows = merged(tmp_path, [mains, ROW], [bright])
    assert [row["beam"] for row in rows] == ['é, "x"', "01", "02"]
    assert (float(rows[1]["period_s"]), rows[1]["epoch_mjd"]) == (ROW.period_s, ROW.epoch_mjd)
    assert rows[1]["pb_s"] == ""


@pytest.mark.parametrize(
    "name, cell", [("=1+1", "'=1+1"), ("@x", "'@x"), ("-2+3", "'-2+3"), ("-01", "-01")]
)
def test_name_that_a_spreadsheet_would_run_stays_text(tmp_path, name, cell):
    assert merged(tmp_path, [replace(ROW, pointing=name)])[0]["pointing"] == cell


def test_table_that_was_cut_short_is_refused(tmp_path):
    write_candidates(table := tmp_path / "beam.csv", [ROW])
    table.write_bytes(table.read_bytes()[:-40])
    with pytest.raises(InputError, match=r"beam\.csv, line 2: \d+ cells under"):
        list(read_candidates(table))


def test_table_that_a_spreadsheet_saved_is_read_and_its_lines_are_counted(tmp_path):
    write_candidates(table := tmp_path / "beam.csv", rows := [replace(ROW, reason='a\n"b",'), ROW])
    saved = "\ufeff" + table.read_text().replace(",1\n", ",1\r\n\r\n")
    table.write_bytes(saved.encode())
    assert list(read_candidates(table)) == rows
    table.write_bytes(saved.encode() + b"P,01\r\n")
    with pytest.raises(InputError, match="line 7: 2 cells under"):
        list(read_candidates(table))
    table.write_text("")
    with pytest.raises(InputError, match="line 1: no column is named pointing"):
        list(read_candidates(table))


def test_a_missing_column_takes_its_default_and_an_unknown_one_is_carried_along(tmp_path):
    (old := tmp_path / "old.csv").write_text(
        "note,dm,epoch_mjd,period_s,segment,search,beam,pointing\n'=x,5,60000.5,0.1,0,s,'-01,P\n"
    )
    (row,) = read_candidates(old)
    assert row == Candidate("P", "'-01", "s", 0, 0.1, "60000.5", 5.0, others={"note": "=x"})
    rows = merged(tmp_path, [row], [ROW])
    assert [(row["beam"], row["note"]) for row in rows] == [("'-01", "'=x"), ("01", "")]
    assert list(rows[0]) == [*COLUMNS, "note"]
