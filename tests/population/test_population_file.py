import numpy as np
import pytest

from roemer.config.model import Config, SearchConfig
from roemer.config.population import population_of
from roemer.errors import InputError
from roemer.jobs.digests import Digests
from roemer.population.file import read_population
from roemer.survey.keys import Keys

HEADER = "period_ms,dm,snr,pb_h,x_lts,ecc,duty,kind,weight\n"
ROWS = HEADER + "3.2,50,12,2.5,0.03,,0.05,spider,2\n700,120.5,9,,,,,,\n"


def written(tmp_path, text):
    (path := tmp_path / "pulsars.csv").write_text(text)
    return path


@pytest.mark.parametrize(
    "text",
    [
        ROWS,
        "My pulsars\n\n" + ROWS.replace(",", ";").replace(".", ","),
        "P0 (s)\tDM\tS/N\tPb (min)\tA1\tduty\tkind\tweight\n"
        "0.0032\t50\t12\t150\t0.03\t0.05\tspider\t2\n0.7\t120.5\t9\t*\t*\t*\t*\t*\n",
    ],
)
def test_a_table_gives_the_same_pulsars_however_it_is_saved(tmp_path, text):
    read = read_population(written(tmp_path, text))
    assert read.kind.tolist() == ["spider", "isolated"]
    columns = read.period_s, read.dm, read.snr, read.pb_s, read.x_lts, read.duty, read.weight
    expected = [
        (3.2e-3, 0.7),
        (50, 120.5),
        (12, 9),
        (9000, np.inf),
        (0.03, 0),
        (0.05, np.nan),
        (2, 1),
    ]
    np.testing.assert_allclose(columns, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("period_ms,dm\n3,50\n", "no column is named snr or flux_mjy"),
        (HEADER, "lists no pulsar"),
        (ROWS + "-3,50,12,,,,,,\n", "line 4: the period is '-3'"),
        (ROWS + "#REF!,50,12,,,,,,\n", "line 4: the first cell is #REF!"),
        (ROWS + "3,,12,,,,,,\n", "line 4: this pulsar has no DM"),
        (ROWS + "3,50,,,,,,,\n", "line 4: this pulsar has neither"),
        (ROWS + "3,50,12,2,,,,,\n", "line 4: an orbit needs both"),
        (ROWS + "3,50,12,0.01,20,,,,\n", "line 4: this orbit reaches"),
        (ROWS + "3,50,12,2,1,1.2,,,\n", "line 4: the ecc"),
        (ROWS + "3,50,12,,,,10,,\n", "line 4: the duty"),
    ],
)
def test_a_bad_table_is_refused_with_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read_population(written(tmp_path, text))


def test_the_atnf_catalogue_gives_the_double_pulsar(public_data):
    warnings = []
    read = read_population(public_data / "lists/psr_catalog.txt", warnings, centre_mhz=700)
    one = read.at(np.abs(read.period_s - 0.0226994) < 1e-7)
    assert [one.pb_s[0] / 3600, one.x_lts[0], one.ecc[0], one.dm[0]] == pytest.approx(
        [2.454, 1.415, 0.0878, 48.92], rel=1e-3
    )
    at_1400 = read_population(public_data / "lists/psr_catalog.txt").flux_mjy
    np.testing.assert_allclose(read.flux_mjy, at_1400 * 2**1.6)
    assert len(read) > 3000 and len(warnings) == 1 and "are left out" in warnings[0]


def test_a_search_takes_the_neighbours_of_its_file_and_some_surprises(tmp_path):
    pulsars = population_of(SearchConfig(orbit="any", population=written(tmp_path, ROWS)))
    shares = {kind: pulsars.weight[pulsars.kind == kind].sum() for kind in set(pulsars.kind)}
    assert shares == pytest.approx({"spider": 0.6, "isolated": 0.3, "surprise": 0.1}, abs=0.001)
    logs = np.log(pulsars.period_s[pulsars.kind == "spider"] / 3.2e-3)
    assert (logs.mean(), logs.std()) == pytest.approx((0, 0.2), abs=0.02)


def test_the_contents_of_the_file_decide_growth_alone(tmp_path):
    def names(**keys):
        config = Config(manifest="beams.csv", searches={"s": {"orbit": "any"} | keys})
        return Keys(config, Digests()).products("beam", "data", False).names

    first = names(population=written(tmp_path, ROWS))
    assert names(population=written(tmp_path, ROWS).rename(tmp_path / "moved.csv")) == first
    for other in (names(), names(population=written(tmp_path, ROWS.replace("3.2", "3.3")))):
        assert {stage for stage, at in first if first[stage, at] != other[stage, at]} == {
            "grow", "sift", "fold",
        }  # fmt: skip
    assert names(population=None) == names()
