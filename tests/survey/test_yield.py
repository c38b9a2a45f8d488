import json
import math

import numpy as np
import pytest
from tiny_survey import change_config, roemer, write_survey

from roemer import plan_survey
from roemer.config.expected import expected_header
from roemer.config.model import ExpectedData
from roemer.population.radiometer import noise_mjy
from roemer.population.settings import ReceiverSettings

BEAM = {"duration_s": 270, "tsamp_us": 256, "nchans": 512, "fch1_mhz": 1550, "foff_mhz": -0.664}
RECEIVER = {"gain_k_jy": 0.6, "temperature_k": 30}
TIGHT = {"orbit": "circular", "min_spin_period_ms": 5, "orbital_period_h": [0.3, 1]}
TIGHT |= {"max_companion_mass": 1.6}


def survey(folder, **settings):
    return write_survey(folder, [], **{"expect": BEAM, "dm": {"max": 300}} | settings)


def counted(config, header, *rows, **options):
    (path := config.parent / "pulsars.csv").write_text("\n".join([header, *rows]))
    return plan_survey(config, population=path, **options)["population"]


@pytest.mark.parametrize(
    ("receiver", "duration_s", "duty", "flux_mjy"),  # for S/N 9, from PsrPopPy's calcFlux
    [
        ((0.6, 30, 340, 2, 1.5), 4320, 0.1, 0.131276),
        ((0.6, 25, 288, 2, 1.2), 2100, 0.05, 0.093867),
        ((0.735, 26, 340, 1, 1.3), 540, 0.3, 0.632335),
    ],
)
def test_the_radiometer_equation_matches_psrpoppy(receiver, duration_s, duty, flux_mjy):
    settings = ReceiverSettings(**dict(zip(ReceiverSettings.model_fields, receiver, strict=True)))
    header = expected_header(ExpectedData(**BEAM | {"duration_s": duration_s}))
    top_hat = np.arange(1000) < 1000 * duty
    contrast = top_hat.std() / top_hat.mean()
    assert 9 * noise_mjy(settings, header) / contrast == pytest.approx(flux_mjy, rel=1e-4)


def test_the_flux_limit_is_that_of_the_snr_limit_and_rises_with_scattering(tmp_path):
    config, titles = survey(tmp_path, receiver=RECEIVER), "period_ms,dm,flux_mjy,duty,kind"
    kinds = counted(config, titles, "50,10,1,0.1,near", "4,10,1,0.1,fast", "4,290,1,0.1,far")[
        "kinds"
    ]
    pulse = np.exp(-4 * math.log(2) * (np.linspace(-0.5, 0.5, 1000) / 0.1) ** 2)
    per_snr_mjy = 1e3 * 30 / 0.6 / math.sqrt(2 * 340e6 * 270) * pulse.mean() / pulse.std()
    limit_mjy = kinds["near"]["half_found_mjy"]
    assert limit_mjy == pytest.approx(kinds["near"]["half_found_snr"] * per_snr_mjy, rel=0.01)
    assert kinds["far"]["half_found_mjy"] > 1.5 * kinds["fast"]["half_found_mjy"]
    assert counted(config, titles, f"50,10,{limit_mjy},0.1,a")["found"] == pytest.approx(
        0.5, abs=0.02
    )


def test_each_search_adds_its_own_pulsars_and_none_finds_those_beyond_the_dms(tmp_path):
    rows = [
        "8,50,14,,,still,3",
        "8,50,14,0.4,0.3,tight,2",
        "8,50,14,0.1,0.15,tighter,1",
        "8,900,14,,,far,1",
        "8,50,3,,,faint,1",
    ]
    config, titles = survey(tmp_path), "period_ms,dm,snr,pb_h,x_lts,kind,weight"
    alone = counted(config, titles, *rows)
    change_config(config, searches={"plain": {"orbit": "isolated"}, "tight": TIGHT})
    both = counted(config, titles, *rows)
    for result, shares in ((alone, [1, 0, 0, 0, 0]), (both, [1, 1, 0, 0, 0])):
        assert [one["found"] for one in result["kinds"].values()] == pytest.approx(shares, abs=0.2)
    assert (both["pulsars"], both["expected_found"]) == pytest.approx((8, 5), abs=0.4)
    assert both["kinds"]["tighter"]["half_found_snr"] is None


def test_other_searches_and_fewer_false_alarms_raise_the_threshold(tmp_path):
    def limit(**options):
        kinds = counted(config, "period_ms,dm,snr", "500,50,8", **options)["kinds"]
        return kinds["isolated"]["half_found_snr"], plan_survey(config)["searches"]["plain"]

    config = survey(tmp_path)
    (usual, alone), (strict, _) = limit(), limit(false_alarms=1e-4)
    assert strict**2 - usual**2 == pytest.approx(2 * math.log(1000), rel=0.3)
    change_config(config, searches={"plain": {"orbit": "isolated"}, "tight": TIGHT})
    shared, beside = limit()
    assert shared > usual + 0.3 and beside["half_found_snr"] > alone["half_found_snr"] + 0.3


def test_plan_says_what_it_cannot_tell(tmp_path):
    (tmp_path / "bank.txt").write_text("0.001 0.1 0.0\n")
    config = survey(tmp_path, searches={"given": {"bank": "bank.txt", "bank_format": "peasoup"}})
    notes = " ".join(plan_survey(config)["notes"])
    assert "need `receiver`" in notes and "cannot tell which orbits" in notes
    assert counted(config, "period_ms,dm,flux_mjy", "50,10,1")["expected_found"] is None
    assert counted(config, "period_ms,dm,snr,pb_h,x_lts", "3,10,500,0.2,0.3")["unsure"] > 0.8


def test_the_command_draws_maps_and_refuses_a_bad_population(tmp_path):
    config = survey(tmp_path, receiver=RECEIVER)
    done = roemer("plan", config, "--maps", tmp_path / "maps.png", "--json")
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")
    whole = json.loads(done.stdout)["population"]
    assert whole["pulsars"] == pytest.approx(1000)
    assert (
        whole["kinds"]["isolated"]["found"] > whole["kinds"]["ultra-compact neutron stars"]["found"]
    )
    for options in (("--population", tmp_path / "none.csv"), ("--false-alarms", "nan")):
        assert roemer("plan", config, *options).returncode == 2


def test_a_search_for_a_population_finds_more_of_it_and_more_with_more_time(tmp_path):
    (tmp_path / "own.csv").write_text("period_ms,dm,snr,pb_h,x_lts\n2,30,11,0.25,0.1\n")
    series, search = BEAM | {"nchans": 1, "dm": 30}, {"orbit": "any", "cpu_hours": 0.0005}
    config = survey(tmp_path, expect=series, searches={"s": search})
    usual = plan_survey(config, population=tmp_path / "own.csv")["population"]["found"]
    change_config(config, searches={"s": search | {"population": "own.csv"}})
    plan = plan_survey(config)
    assert plan["population"]["found"] > usual + 0.2
    less, more, most = (one["found"] for one in plan["searches"]["s"]["more_time"])
    assert less < 1 < more <= most
