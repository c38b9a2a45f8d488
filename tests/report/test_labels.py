import csv
import math

import pytest
from export.folded_survey import run_command
from report.listed_survey import label, list_survey

from roemer.errors import InputError
from roemer.export.choice import Choice, choose
from roemer.formats.tables.candidates import read_candidates
from roemer.formats.tables.labels import read_labels, write_labels
from roemer.report import review
from roemer.report.matching import labels_of, match_labels
from roemer.report.review import write_report
from roemer.survey.state import Survey


def matched(folder, rows, labels):
    list_survey(folder, rows)
    found, strays = match_labels(read_candidates(folder / "results/candidates.csv"), labels)
    return {rank: " ".join(sorted(labels_of(said))) for rank, said in found.items()}, strays


def test_label_goes_to_the_nearest_candidate_of_its_own_beam(tmp_path):
    rows = [{"beam": "02"}, {"period_s": 0.10003}, {"period_s": 0.10001, "dm": 50.4}]
    assert matched(tmp_path, rows, [label()]) == ({3: "pulsar"}, 0)


@pytest.mark.parametrize("row", [{"period_s": 0.1001}, {"dm": 56}, {"period_s": 0.05}, {"beam": 1}])
def test_label_does_not_go_to_another_signal(tmp_path, row):
    assert matched(tmp_path, [row], [label()]) == ({}, 1)


def test_label_follows_a_pulsar_whose_orbit_a_rerun_finds(tmp_path):
    """At the ascending node the pulsar recedes at n·x, so it spins faster than it seems to."""
    orbit = {"pb_s": 3600, "x_lts": 2, "ecc": 0, "omega_deg": 0, "t0_mjd": 60000.5}
    rows = [orbit | {"period_s": 0.1 * (1 + sign * 2 * 2 * math.pi / 3600)} for sign in (1, 0, -1)]
    assert matched(tmp_path, rows, [label()]) == ({3: "pulsar"}, 0)


def test_files_merge_in_any_order_and_the_older_label_is_kept(tmp_path, monkeypatch, capsys):
    config = list_survey(tmp_path, [{}])
    write_labels(newer := tmp_path / "a.csv", [label(name="rfi", day=2), label(7.0)])
    write_labels(older := tmp_path / "b.csv", [label()])
    assert write_report(config, [older]).labelled == 1
    arguments = "report", config, "--labels", newer, "--labels", older
    status, out, message = run_command(monkeypatch, capsys, *arguments)
    assert status == 0
    assert "gained 2 rows. The label of 1 candidate changed" in out
    assert "no candidate fits 1 label" in message
    kept = read_labels(tmp_path / "results/labels.csv")
    assert kept == [label(), label(7.0), label(name="rfi", day=2)]
    assert write_report(config, [older, newer]).added == 0
    assert matched(tmp_path, [{}], reversed(kept)) == ({1: "rfi"}, 1)


def test_second_reviewer_replaces_nothing_and_export_keeps_what_either_called_a_pulsar(
    tmp_path, monkeypatch, capsys
):
    config = list_survey(tmp_path, [{"time_frame": "topocentric"}])
    write_labels(ana := tmp_path / "a.csv", [label(reviewer="Ana")])
    write_labels(ben := tmp_path / "b.csv", [label(name="noise", day=2, reviewer="Ben")])
    done = write_report(config, [ana, ben])
    assert (done.changed, done.disputed) == (0, 1)
    status, out, message = run_command(
        monkeypatch, capsys, "export", config, "par", "--label", "pulsar"
    )
    assert (status, "Wrote 1 candidate" in out) == (0, True)
    assert "disagree (Ana: pulsar, Ben: noise)" in message
    write_labels(ana, [label(name="noise", day=3, reviewer="ana")])
    done = write_report(config, [ana])
    assert (done.changed, done.disputed) == (1, 0)


@pytest.mark.parametrize(
    "name, scope, ranks",
    [("pulsar", "source", [1, 2, 3]), ("noise", "source", [2, 3]), ("pulsar", "row", [2])],
)
def test_label_covers_a_source_but_dismisses_no_better_row_than_was_seen(
    tmp_path, name, scope, ranks
):
    rows = [{"beam": beam, "source": "S"} for beam in ("03", "01", "02")] + [{"beam": "04"}]
    assert matched(tmp_path, rows, [label(name=name, scope=scope)])[0] == dict.fromkeys(ranks, name)


@pytest.mark.parametrize(
    "choice, ranks",
    [
        ({}, [1, 2, 3]),
        ({"distinct": True}, [1, 3, 4]),
        ({"new": True}, [3, 6]),
        ({"sources": ["B"]}, [3, 5]),
    ],
)
def test_export_chooses_distinct_and_new_sources(tmp_path, choice, ranks):
    rows = [
        {"period_s": k + 1, "source": source, "verdict": "known" if source == "A" else "candidate"}
        for k, source in enumerate(["A", "A", "B", "", "B", ""])
    ]
    config = list_survey(tmp_path, rows)
    write_labels(tmp_path / "results/labels.csv", [label(4.0, "rfi")])
    (chosen,) = choose(Survey.open(config), Choice(top=3, **choice), []).values()
    assert [row.rank for row in chosen] == ranks


@pytest.mark.parametrize("text", ["=1+1", " @x", "'=1", "-01", 'é, "x"\nnext'])
def test_text_survives_and_is_no_formula(tmp_path, text):
    write_labels(path := tmp_path / "labels.csv", [record := label(pointing=text, note=text)])
    assert read_labels(path) == [record]
    with path.open(encoding="utf-8", newline="") as file:
        assert not any(
            cell.lstrip().startswith(tuple("=+-@")) for row in csv.reader(file) for cell in row
        )


def test_a_reviewers_own_columns_go_into_the_note(tmp_path):
    write_labels(path := tmp_path / "labels.csv", [label(pointing="#1", note="faint")])
    path.write_text(
        path.read_text().replace("version\n", "version,By\n").replace(",2\n", ",2,me\n")
    )
    assert read_labels(path) == [label(pointing="#1", note="faint; By: me")]


def test_labels_that_a_spreadsheet_saved_are_read(tmp_path):
    (path := tmp_path / "labels.csv").write_text(
        "pointing;beam;period_s;dm;label;labelled_utc;format_version\r\n"
        "P;01;0,1;50;Pulsar;2026-01-01 01:00+01:00;1\r\n;;;;;;\r\n",
        encoding="utf-8-sig",
    )
    assert read_labels(path) == [label()]


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("row,2", "row,3", "line 2: format version 3"),
        (",row", ",all", "line 2: the scope 'all'"),
        ("pulsar", "plusar", "line 2: the label 'plusar'"),
        ("50.0", "nan", "line 2: dm cannot be"),
        ("2026-01", "Jan", "line 2: labelled_utc"),
        (",2\n", "\n", "line 2: 10 cells"),
        ("label,", "verdict,", "line 1: no column is named label"),
    ],
)
def test_damaged_labels_stop_the_merge_and_stay_as_they_are(tmp_path, old, new, cause):
    config = list_survey(tmp_path, [{}])
    write_labels(kept := tmp_path / "results/labels.csv", [label()])
    kept.write_text(damaged := kept.read_text().replace(old, new))
    write_labels(more := tmp_path / "more.csv", [label(day=3)])
    with pytest.raises(InputError, match=cause):
        write_report(config, [more])
    assert kept.read_text() == damaged


@pytest.mark.parametrize(
    "row", [{"period_s": "fast"}, {"period_s": 0}, {"epoch_mjd": "nan"}, {"pb_s": 100}]
)
def test_damaged_table_is_refused_by_its_line(tmp_path, row):
    with pytest.raises(InputError, match=r"candidates\.csv, line 3: "):
        write_report(list_survey(tmp_path, [{}, row]))


def test_rows_beyond_the_limit_are_counted(tmp_path, monkeypatch):
    monkeypatch.setattr(review, "MAX_ROWS", 2)
    done = write_report(list_survey(tmp_path, [{}] * 5))
    assert (done.candidates, done.left_out) == (2, 3)
