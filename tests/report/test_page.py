"""The page, opened from disk in Chromium with the network off."""

import json
import os
import shlex
import shutil

import numpy as np
import pytest
from export.folded_survey import SCRIPT, folded_survey
from report.listed_survey import label, list_survey
from tiny_survey import candidates, copy_survey

from roemer.export.choice import Choice
from roemer.export.command import export_candidates
from roemer.formats.tables.candidates import read_candidates
from roemer.formats.tables.labels import SCOPES, read_labels, write_labels
from roemer.report.matching import labels_of, match_labels
from roemer.report.review import write_report

ROWS = [
    {
        "period_s": 0.3,
        "snr_fold": 9,
        "source": "S1",
        "score": 9.0,
        "known_as": "",
        "survey_false_alarms": 3.0,
    },
    {"period_s": 0.002, "snr_fold": 30, "dm": 300, "survey_false_alarms": 0},
    {"period_s": 0.3, "snr_fold": 20, "source": "S1", "beam": "02", "survey_false_alarms": 3.0},
    {"period_s": 0.02, "snr_fold": 90, "dm": 0, "verdict": "rfi"},
]


def missing(tool):
    if os.environ.get("ROEMER_REQUIRE_TOOLS"):
        pytest.fail(f"{tool} is missing, and ROEMER_REQUIRE_TOOLS is set")
    pytest.skip(f"{tool} is missing")


@pytest.fixture(scope="module")
def browser():
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("playwright")
    if not (program := shutil.which("chromium")):
        missing("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def page(browser):
    """In a browser profile of its own. A script error or a request off the disk fails the test."""
    context = browser.new_context(offline=True, viewport={"width": 1440, "height": 860})
    page, faults = context.new_page(), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda r: r.url.startswith(("file:", "blob:")) or faults.append(r.url))
    yield page
    context.close()
    assert faults == []


def show(page, config, label_files=()):
    page.goto(write_report(config, label_files).page.as_uri())


def press(page, keys):
    for key in keys:
        page.keyboard.press(key)


def cells(page, place):
    return page.locator(f"#rows .row > :nth-child({place})" if place > 0 else
                        "#rows .row > :last-child").all_inner_texts()  # fmt: skip


def ranks(page):
    return list(map(int, cells(page, 1)))


def shown_labels(page):
    return cells(page, -1)


def saved(page, path):
    with page.expect_download() as download:
        press(page, "s")
    download.value.save_as(path)
    return path


def load(page, path, message):
    page.set_input_files("#load-file", path)
    page.locator("#toast", has_text=message).wait_for()


def test_folded_survey_shows_plots_and_quality_and_names_stay_text(page, tmp_path_factory):
    config = copy_survey(folded_survey(tmp_path_factory), tmp_path_factory.mktemp("a") / "#1; it's")
    (config.parent / "results/known_pulsars.csv").write_text(
        "name,pointing,beam,offset_arcmin,period_s,dm,s1400_mjy,found\n"
        "<b>J1,'=1+1,a; rm b,2.5,0.5,30,,False\nJ2,later,01,1,0.1,5,1,True\n"
    )
    show(page, config)
    assert sorted(cells(page, 2)) == [SCRIPT, SCRIPT, "=1+1"]
    assert page.title() == "#1; it's · roemer"
    assert page.evaluate("plot.decode().then(() => plot.naturalWidth)") > 500
    assert shlex.split(page.inner_text("#command"))[2] == str(config)
    assert page.inner_text("#progress-text") == "3 beams: 2 done, 1 pending"
    page.click("text=Missed pulsars (1)")
    assert page.locator("#missed td").all_inner_texts()[:3] == ["<b>J1", "=1+1", "a; rm b"]
    page.click("nav >> text=Beams")
    row = page.locator("#beams tr", has_text="a; rm b")
    assert float(row.locator("td").nth(6).inner_text()[:-1]) == pytest.approx(12.5, abs=1)
    assert row.locator("img.mask").evaluate("img => img.decode().then(() => img.naturalWidth)") > 1
    row.click()
    assert "% of this beam is masked" in page.inner_text("#beam-line")
    press(page, "1")
    file = saved(page, config.parent / "saved.csv")
    assert "\n'=1+1,a; rm b," in file.read_text()
    write_report(config, [file])
    done = export_candidates(config, "par", Choice(labels=["pulsar"]), None)
    (par,) = done.folder.iterdir()
    (ours,) = (row for row in candidates(config) if row["beam"] == "a; rm b")
    assert ours["epoch_mjd"] in par.read_text()


def test_list_sorts_and_filters_and_the_plot_selects(page, tmp_path):
    show(page, list_survey(tmp_path, ROWS))
    assert ranks(page) == [1, 2]
    page.uncheck("#one")
    assert ranks(page) == [1, 2, 3]
    page.click("#siblings button")
    assert page.inner_text("#title") == "#3 · P, beam 02"
    page.click("#head >> text=S/N")
    assert ranks(page) == [2, 3, 1]
    page.select_option("#verdict", "")
    page.check("#one")
    assert ranks(page) == [4, 2, 1]
    page.click("#clear")
    page.fill("#text", "s1 02")
    assert ranks(page) == [3]
    page.click("#clear")
    box = page.locator("#sky").bounding_box()
    page.mouse.move(box["x"] + 5, box["y"] + 2)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
    page.mouse.up()
    assert ranks(page) == [2]


def test_keys_label_and_move_on_and_labels_outlast_a_reload_and_a_rerun(page, tmp_path):
    show(page, list_survey(tmp_path, ROWS))
    page.uncheck("#one")
    press(page, ["1", "4", "u", "c", "4", "2", "Enter", "2"])
    assert shown_labels(page) == ["pulsar", "maybe", ""]
    page.reload()
    assert shown_labels(page) == ["pulsar", "maybe", ""]
    assert page.inner_text("#save") == "Save labels (5 new)"
    rerun = [row | {"period_s": row["period_s"] * 1.00002} for row in ROWS[::-1]]
    config = list_survey(tmp_path, [ROWS[0] | {"period_s": 0.31}, *rerun])
    show(page, config)
    assert shown_labels(page) == ["", "", "maybe", "pulsar"]
    file = saved(page, tmp_path / "saved.csv")
    page.evaluate("localStorage.clear()")
    show(page, config, [file])
    assert shown_labels(page) == ["", "", "maybe", "pulsar"]
    press(page, ["Home", "j", "j"])
    assert (page.inner_text("#opinions i"), page.is_visible("#carried")) == ("42", True)


def test_page_loads_labels_whole_or_not_at_all_and_matches_them_as_export_does(page, tmp_path):
    rng = np.random.default_rng(0)
    draws = rng.uniform((0.1, 45), (0.1005, 60), (52, 2)).tolist()
    rows = [
        {"period_s": p, "dm": dm, "source": f"S{k % 8}"} for k, (p, dm) in enumerate(draws[:12])
    ]
    show(page, list_survey(tmp_path, rows))
    page.uncheck("#one")
    names = rng.choice(["pulsar", "rfi", "noise", ""], 40).tolist()
    days = (rng.permutation(40) % 28 + 1).tolist()
    labels = [
        label(
            period_s,
            name,
            day,
            dm=dm,
            note='="a,\nb"',
            reviewer="ABCD"[day % 4],
            scope=SCOPES[day % 3 > 0],
        )
        for (period_s, dm), name, day in zip(draws[12:], names, days, strict=True)
    ]
    write_labels(file := tmp_path / "labels.csv", labels)
    (damaged := tmp_path / "cut.csv").write_text(file.read_text()[:-9])
    load(page, damaged, "was not loaded: row 41")
    assert not any(shown_labels(page))
    load(page, file, "40 new rows")
    found, strays = match_labels(read_candidates(tmp_path / "results/candidates.csv"), labels)
    assert strays and len(found) > 5
    said = [labels_of(found.get(rank, {})) for rank in range(1, 13)]
    assert shown_labels(page) == ["disputed" if len(one) > 1 else "".join(one) for one in said]
    assert "disputed" in shown_labels(page)
    assert set(read_labels(saved(page, tmp_path / "again.csv"))) == set(labels)
    write_labels(typed := tmp_path / "typed.csv", [label(9.0)])
    header, row = typed.read_text().replace(",", ", ").splitlines()
    typed.write_text(f"\n{header.upper()}, By\n\n{row}, me\n")
    load(page, typed, "1 new row")
    assert set(read_labels(saved(page, tmp_path / "more.csv"))) == {*labels, *read_labels(typed)}


def test_filters_by_false_alarms_period_and_dm_outlast_a_reload_with_the_place(page, tmp_path):
    more = {"period_s": 0.0230895, "known_as": "J1748-2446aq", "verdict": "known"}
    more["beam"] = "cfbf00123"
    show(page, list_survey(tmp_path, [*ROWS, more]))
    assert cells(page, 7) == ["3.0", "<1e-99", ""]
    cut_short = "cell => cell.scrollWidth > cell.clientWidth"
    for name in ("J1748-2446aq", "cfbf00123"):
        assert not page.locator("#rows .row > *", has_text=name).evaluate(cut_short)
    for box, typed, listed in [
        ("text", "23.09", [5]), ("alarms", "0.1", [2]), ("period-low", "100", [1]),
        ("dm-high", "60", [1, 5]),
    ]:  # fmt: skip
        if page.is_visible("#clear"):
            page.click("#clear")
        page.fill(f"#{box}", typed)
        assert ranks(page) == listed
    page.click("#head >> text=P (ms)")
    press(page, "j")
    page.reload()
    assert (ranks(page), page.inner_text("#title")) == ([5, 1], "#1 · P, beam 01")


def test_label_covers_a_source_or_the_whole_list_and_never_replaces_ones_own(page, tmp_path):
    show(page, list_survey(tmp_path, [*ROWS, {"period_s": 0.7}]))
    press(page, "1")
    page.select_option("#label", "none")
    assert ranks(page) == [2, 5]
    page.click("#clear")
    page.on("dialog", lambda dialog: dialog.accept())
    page.select_option("#label-all", "noise")
    page.uncheck("#one")
    assert shown_labels(page) == ["pulsar", "noise", "pulsar", "noise"]
    press(page, "u")
    page.reload()
    assert shown_labels(page) == ["pulsar", "", "pulsar", ""]


def test_reviewers_keep_their_own_labels_and_disputes_are_listed(page, tmp_path):
    show(page, list_survey(tmp_path, ROWS))
    for key, name in (("1", "Ana"), ("", "<b>Ben")):
        press(page, key)
        page.fill("#reviewer", name)
        press(page, ["Enter", "Home"])
    press(page, "55")
    page.select_option("#label", "disputed")
    said = page.locator("#opinions > span").all_inner_texts()
    assert (ranks(page), said) == ([1], ["pulsar Ana", "noise <b>Ben"])
    names = [one.reviewer for one in read_labels(saved(page, tmp_path / "saved.csv"))]
    assert names == ["Ana", "<b>Ben", "<b>Ben"]


def test_labels_that_the_first_format_left_in_a_browser_keep_opening(page, tmp_path):
    show(page, list_survey(tmp_path, ROWS))
    record = json.dumps(["P", "01", 0.3, 0.3, 50, "pulsar", "old", "2026-01-01T00:00:00.000Z"])
    page.evaluate("text => localStorage.setItem(`roemer 1 ${data.key} ${text}`, 'unsaved')", record)
    page.reload()
    assert (shown_labels(page), page.inner_text("#save")) == (["pulsar", ""], "Save labels (1 new)")
    file = saved(page, tmp_path / "saved.csv")
    assert read_labels(file) == [label(0.3, note="old")]
    page.reload()
    assert (shown_labels(page), page.inner_text("#save")) == (["pulsar", ""], "Save labels")


def test_browser_that_cannot_store_says_so(page, tmp_path):
    show(page, list_survey(tmp_path, ROWS))
    page.evaluate("() => { Storage.prototype.setItem = () => { throw new Error('full'); }; }")
    press(page, "1")
    assert page.is_visible("text=cannot keep labels")
    assert len(read_labels(saved(page, tmp_path / "saved.csv"))) == 1


def test_survey_with_no_candidates_has_a_page(page, tmp_path):
    show(page, list_survey(tmp_path, []))
    press(page, "1j0cn")
    assert page.inner_text("#nothing") == "There are no candidates yet."


@pytest.mark.slow
def test_list_of_100000_holds_only_the_rows_in_sight(page, tmp_path):
    periods_s = np.geomspace(1e-3, 10, 100_000).tolist()
    show(page, list_survey(tmp_path, [{"period_s": period_s} for period_s in periods_s]))
    press(page, ["End", "5"])
    assert (ranks(page)[-1], shown_labels(page)[-1]) == (100_000, "noise")
    assert page.locator("*").count() < 1000
