import sys

import numpy as np
import pytest
from compare.compared import PARKES, compared, row

from roemer.compare.aim import aim_of
from roemer.compare.stage import compare_rows


def in_memory(rows, silent=()):
    beams = [*rows, *silent]
    compare_rows(
        rows, {(r.pointing, r.beam): aim_of(r.position_deg, *PARKES, None) for r in beams}, None
    )
    return rows


def test_binary_keeps_its_source_in_another_pointing(tmp_path):
    orbit = {"ecc": 0.0, "omega_deg": 0.0, "t0_mjd": "60000.0", "pb_s": 9000.0, "x_lts": 1.4}
    rows = [
        row("01", snr=30, **orbit),
        row("03", 8, hz=20.02, pointing="Q", **orbit),
        row("04", 300, pointing="R", snr=10),
    ]
    assert list(compared(tmp_path, rows)["source"][:2]) == ["P50.0000ms_DM100.0"] * 2


def test_rows_of_a_binary_from_any_search_and_day_are_one_source():
    """The double pulsar's speed is 1.05e-3, and at its fastest it shows no acceleration."""
    phases = [0, np.pi, 1.0, 2.2]
    rows = [
        row(1, hz=44.054 * (1 + 1.05e-3 * np.cos(phase)), day=day, pointing=f"day {day}",
            acceleration_ms2=round(220 * np.sin(phase)) or None, snr=40 - day)
        for day, phase in enumerate(phases)
    ]  # fmt: skip
    assert {one.source for one in in_memory(rows)} == {"P22.6756ms_DM100.0"}


@pytest.mark.parametrize(
    "changes, is_named", [({}, True), ({"dm": 120.0}, False), ({"hz": 20.1}, False)]
)
def test_faint_row_at_the_period_and_dm_of_a_sure_source_gets_its_name(changes, is_named):
    faint = row(1, pointing="Q", day=3, snr=6, false_alarms=4.0, **changes)
    sure, _ = in_memory([row(1), faint])
    assert faint.source == sure.source * is_named


def test_two_pulsars_of_one_beam_and_one_signal_in_two_places_keep_their_own_names():
    rows = [row(1, acceleration_ms2=9.0), row(1, hz=20.02), row(1, 600, pointing="Q")]
    assert len({one.source for one in in_memory(rows)}) == 3


def test_false_alarms_count_every_beam_and_fall_with_a_detection_on_another_day():
    others = [row(k, 100.0 * k, pointing=f"far {k}") for k in range(1, 99)]
    lone, first, second = in_memory(
        [
            row(1, hz=7.0, false_alarms=0.05),
            row(1, false_alarms=0.05),
            row(1, false_alarms=0.2, pointing="Q", day=1),
        ],
        others,
    )
    assert (lone.source, lone.survey_false_alarms) == ("", 5.0)
    assert first.source == second.source != ""
    assert first.survey_false_alarms == second.survey_false_alarms < 0.1


def test_beams_that_share_their_noise_do_not_confirm_each_other():
    rows = in_memory([row(1, false_alarms=0.05), row(2, 7.0, false_alarms=0.05)])
    assert [one.survey_false_alarms for one in rows] == [0.1, 0.1]


@pytest.mark.parametrize("octaves", [3, 0.01])
def test_noise_gives_no_more_sources_than_their_false_alarms_say(octaves):
    """Forty fields on six days, searched widely or near one period. Each beam lists ten rows."""
    rng = np.random.default_rng(5)
    rows = [
        row(1, 100.0 * field, 100 * 2 ** rng.uniform(0, octaves), rng.uniform(0, 100), 6, day,
            pointing=f"{field} {day}", false_alarms=rng.uniform(0, 10), acceleration_ms2=1.0)
        for field in range(40) for day in range(6) for _ in range(10)
    ]  # fmt: skip
    sources = {one.source or id(one): one.survey_false_alarms for one in in_memory(rows)}
    assert 8 <= sum(count < 20 for count in sources.values()) <= 50
    assert min(sources.values()) > 0.01


@pytest.mark.parametrize("step_arcmin", [0, 100])
def test_work_grows_in_step_with_the_pointings_that_share_a_signal(step_arcmin):
    def calls(pointings):
        rng, made = np.random.default_rng(0), []
        rows = [
            row(1, step_arcmin * (k % 30 + 1j * (k // 30)), hz, dm, day=k, pointing=str(k),
                false_alarms=false_alarms)
            for k in range(pointings)
            for hz, dm, false_alarms in [(20, 100, 0), (rng.uniform(20, 21), 10.0 * k, 3)]
        ]  # fmt: skip
        sys.setprofile(lambda *_: made.append(None))
        try:
            in_memory(rows)
        finally:
            sys.setprofile(None)
        return len(made)

    assert calls(800) < 2.3 * calls(400)
