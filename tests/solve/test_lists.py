"""`roemer solve --periods`, on lists as people save them."""

import json
from pathlib import Path

import numpy as np
import pytest
from solve import sky
from tiny_survey import roemer

from roemer.errors import InputError
from roemer.solve.aliases import solve_orbit
from roemer.solve.period_list import read_periods
from roemer.solve.periods import Periods
from roemer.solve.solution import solution_of

WIDE = sky.Binary(0.00215, 95.17 * 86400, 105.6, 0.437, 2.47, 3e6)
TIGHT = sky.Binary(0.0285, 27616.0, 2.76, 0.18, 5.7, 9000)
ROWS = [(60000.5 + at / 100, 28.45 + at / 1000, 1e-5 * (at + 1)) for at in range(4)]

BESTPROF = """\
# Input file       =  a.fil
# Epoch_topo       =  60000.000000000000
# Epoch_bary (MJD) =  {mjd}
# T_sample         =  6.4e-05
# Data Folded      =  4687500
# Best DM          =  121.2
# P_topo (ms)      =  28.4471234567  +/- 0.000599
# P_bary (ms)      =  {period_ms:<17.15g} +/- 0.000599
# P'_bary (s/s)    =  {rate:<17.15g} +/- 7.74e-11
# P''_bary (s/s^2) =  0                 +/- 1.7e-12
# P_orb (s)        =  {pb}
######################################################
   0  10
   1  12
"""


def measured(binary, days, rng, scatter=0.003):
    """With so much of the orbit's swing as noise."""
    periods_s = binary.periods_s(np.asarray(days) * 86400)
    swing_s = binary.period_s * binary.x_lts * 2 * np.pi / binary.pb_s
    return periods_s + swing_s * scatter * rng.normal(size=len(days))


def solved(days, periods_s):
    data = Periods(sky.DAY + days, periods_s, np.zeros(len(days)))
    answer = solve_orbit(data)
    return answer, answer.aliases and solution_of(data, answer, answer.aliases[0])


def nights(starts, hours, count):
    return np.add.outer(starts, np.linspace(0, hours / 24, count)).ravel()


def test_the_real_double_neutron_star_is_solved_despite_its_outliers(public_data, tmp_path):
    path = public_data / "lists/J1756-2251.per"
    report = json.loads(roemer("solve", "--periods", path, "--out", tmp_path, "--json").stdout)
    best = report["solutions"][0]
    assert report["verdict"] == "unique"
    assert best["x_lts"] == pytest.approx(2.7565, rel=0.01)
    assert best["ecc"] == pytest.approx(0.1806, abs=0.01)
    assert abs(best["pb_s"] - 0.319634 * 86400) < 2 * best["pb_s_error"] < 30
    assert 52810.92862 in report["outlier_mjds"]
    assert "RAJ      17:56:53.67" in Path(best["par"]).read_text()


def test_an_eccentric_orbit_is_found_from_six_days_in_four_years():
    binary, rng = sky.Binary(0.0069, 549212.0, 5.76, 0.3, 4.2, 1e5), np.random.default_rng(0)
    days = nights([0.8, 5.8, 828.5, 882.4, 1423.3, 1590.6], 3.5, 5)
    answer, best = solved(days, measured(binary, days, rng, 0.001))
    assert answer.verdict == "unique"
    assert sky.is_right(binary, best, np.ptp(days) * 86400)


def test_a_few_precise_days_do_not_make_outliers_of_all_the_others():
    rng = np.random.default_rng(0)
    rough, precise = np.sort(rng.uniform(0, 85, 20)), nights([103.6, 105.6, 108.6], 4.5, 20)
    periods_s = np.r_[measured(WIDE, rough, rng, 0.02), measured(WIDE, precise, rng, 1e-5)]
    periods_s[20:] += np.repeat([2e-10, -2e-10, 2e-10], 20)  # each day has an error of its own
    answer, best = solved(np.r_[rough, precise], periods_s)
    assert answer.verdict == "unique"
    assert best.values.pb_s == pytest.approx(WIDE.pb_s, rel=0.02)


@pytest.mark.parametrize(
    "case",
    [
        "one day",
        *(pytest.param(one, marks=pytest.mark.slow) for one in ("isolated", "two pulsars")),
    ],
)
def test_what_is_not_one_orbit_is_never_unique(case):
    rng = np.random.default_rng(0)
    days = nights([0.2] if case == "one day" else [0.2, 1.3, 2.25], 3, 12)
    periods_s = measured(TIGHT, days, rng)
    if case == "isolated":
        periods_s += TIGHT.period_s - TIGHT.periods_s(days * 86400)
    elif case == "two pulsars":
        periods_s[-12:] = measured(sky.Binary(0.02851, 9000.0, 0.5), days[-12:], rng)
    answer, _ = solved(days, periods_s)
    assert answer.verdict == "no fit"
    assert answer.reason


def test_bestprof_files_give_the_orbit_with_their_derivatives(tmp_path):
    for number, day in enumerate([0.1, 0.17, 0.26, 1.2, 1.31, 2.15, 4.22]):
        start_s, end_s = TIGHT.periods_s(day * 86400 + np.array([0.0, 300]))
        given = {"period_ms": start_s * 1e3, "rate": (end_s - start_s) / 300}
        text = BESTPROF.format(mjd=sky.DAY + day, pb="N/A", **given)
        (tmp_path / f"{number}.pfd.bestprof").write_text(text)
    files = sorted(tmp_path.iterdir())
    run = roemer("solve", "--periods", *files, "--out", tmp_path / "out", "--json")
    report = json.loads(run.stdout)
    best = report["solutions"][0]
    assert report["verdict"] == "unique"
    for name in ("period_s", "pb_s", "x_lts", "ecc"):
        assert best[name] == pytest.approx(getattr(TIGHT, name), rel=0.01)
    assert "DM       121.2" in Path(best["par"]).read_text()


@pytest.mark.parametrize(
    "head, row",
    [
        ("", "{} {} {}"),
        (" 17:56:53.67 -22:51:18.6\r\n", " {}\t{}  {}  120.5 1756-2251 f0306.ar\r"),
        ("\ufeff#17:56:53.67 -22:51:18.6\n\n#60000.4 28.9 1\n", "*{} {} {}"),
        ("PSR 1756-2251\nmjd,period_ms,error_ms\n", "{},{},{}"),
        ("MJD;P;dP\n", "{};{};{}"),
    ],
)
def test_lists_read_alike_however_they_were_saved(head, row, tmp_path):
    text = head + "\n".join(row.format(*one) for one in ROWS)
    (path := tmp_path / "a.per").write_bytes(
        (text.replace(".", ",") if ";" in row else text).encode()
    )
    data, notes = read_periods([path, path])
    assert data.epoch.days + data.times_s / 86400 == pytest.approx([one[0] for one in ROWS], 1e-12)
    assert 1e3 * data.period_s / (1 + data.values) == pytest.approx([one[1] for one in ROWS])
    assert notes.position_deg == (
        pytest.approx((269.2236, -22.8552), 1e-5) if ":" in head else None
    )
    assert not notes.warnings


@pytest.mark.parametrize("line", ["60000.6NaN -Infinity 9.1", "NaN 28.4512 0.0001", "60000.6 0 0"])
def test_a_failed_measurement_is_left_out_with_a_warning(line, tmp_path):
    (path := tmp_path / "a.per").write_text(f"60000.5 28.45 1e-5\n{line}\n60000.7 28.46 1e-5")
    data, notes = read_periods([path])
    assert len(data.times_s) == 2
    assert "from line 2" in notes.warnings[0]


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "holds no periods"),
        ("60000.5 0.02845 1e-8", "line 1: a period of 0.02845 ms"),
        ("2460000.5 28.45 1e-5", "line 1: .* does not begin with an MJD"),
        ("60001.5 33.3 1e-5", "periods of 33.3 ms, and most are near 28.45"),
        (BESTPROF.format(mjd="N/A", period_ms=28, rate=0, pb="N/A"), "no barycentric period"),
        (BESTPROF.format(mjd=60000, period_ms=28, rate=0, pb=27616), "folded with an orbit"),
    ],
)
def test_a_bad_file_is_named_with_the_cause(text, message, tmp_path):
    (tmp_path / "good.per").write_text("\n".join("{} {} {}".format(*one) for one in ROWS))
    (tmp_path / "bad.per").write_text(text)
    with pytest.raises(InputError, match=f"bad.per.*{message}"):
        read_periods([tmp_path / "good.per", tmp_path / "bad.per"])
