from pathlib import Path

import pytest

from roemer.config.model import Config
from roemer.jobs.digests import FIRST_DEFAULTS, HASHED_WHOLE_BYTES, Digests, fingerprint
from roemer.survey.keys import Keys

TIGHT = {"orbit": "circular", "min_spin_period_ms": 20, "orbital_period_h": [6, 12]}
SEARCHES = {"plain": {"orbit": "isolated"}, "tight": TIGHT}
PEAKS = {"plain", "tight", "sifted"}


def keys_of(**settings):
    config = Config.model_validate({"manifest": "beams.csv", "searches": SEARCHES} | settings)
    return Keys(config, Digests())


def names(is_time_series=False, **settings):
    made = keys_of(**settings).products("beam", "data", is_time_series)
    stages = {"mask": "mask", "series": "dedisperse", "sifted": "sift"}
    files = {file: made.names[stage, ""] for file, stage in stages.items()}
    return files | {"bank": made.names["bank", "tight"]} | made.searches


def changed(before, after):
    return {name for name in before if before[name] != after[name]}


@pytest.mark.parametrize(
    ("settings", "redone"),
    [
        ({"rfi": {"threshold_sigma": 6}}, {"mask", "series"} | PEAKS),
        ({"dm": {"max": 300}}, {"series"} | PEAKS),
        ({"sift": {"max_false_alarms": 3}}, PEAKS),
        (
            {"searches": SEARCHES | {"tight": TIGHT | {"mismatch": 0.3}}},
            {"bank", "tight", "sifted"},
        ),
        ({"searches": SEARCHES | {"tight": TIGHT | {"harmonics": 8}}}, {"tight", "sifted"}),
        ({"searches": SEARCHES | {"more": TIGHT | {"segments": 2}}}, {"sifted"}),
        ({"fold": {"max_candidates": 5}}, {"sifted"}),
        ({"searches": dict(reversed(SEARCHES.items())), "dm": {"max": 200}}, set()),
        (
            {"results": "/else", "backend": "gpu", "scratch_gb": 1, "cluster": {"max_jobs": 3}},
            set(),
        ),
    ],
)
def test_a_setting_renames_only_what_depends_on_it(settings, redone):
    assert changed(names(), names(**settings)) == redone


def test_a_time_series_does_not_depend_on_the_dm_range():
    assert names(True) == names(True, dm={"max": 300})


def test_a_file_counts_by_its_content_and_not_by_its_name(tmp_path):
    for name, text in {"a": "50 1", "b": "50 1", "c": "60 1"}.items():
        (tmp_path / name).write_text(text)
    a, b, c = (names(rfi={"zaplist": tmp_path / name}) for name in "abc")
    assert (changed(a, b), changed(a, c)) == (set(), PEAKS)


def test_keys_are_those_of_the_first_release():
    """If this fails, an upgrade makes every survey start again."""
    keys = keys_of(dm={"max": 300}).begun_with({}, list(SEARCHES))
    sifted = keys.products("beam", "data", False).names["sift", ""]
    assert Path(sifted).name == "sifted-86509c2be1bdcaa7.h5"


def test_every_new_setting_has_its_first_default_pinned():
    assert keys_of().defaults.keys() <= FIRST_DEFAULTS.keys(), "add it to FIRST_DEFAULTS"


@pytest.mark.parametrize(
    ("size", "offset"), [(10**6, 654_321), (2 * HASHED_WHOLE_BYTES, 2 * HASHED_WHOLE_BYTES - 1)]
)
def test_a_fingerprint_notices_a_changed_byte(tmp_path, size, offset):
    path = tmp_path / "beam"
    with path.open("wb") as file:
        file.truncate(size)
        before = fingerprint([path])
        file.seek(offset)
        file.write(b"\1")
    assert fingerprint([path]) != before
