"""Each kernel against the plain NumPy that says what it computes."""

from math import lgamma
from types import SimpleNamespace

import numpy as np
import pytest

from roemer.formats.stores.series import DmPlan
from roemer.gpu.device import empty, grid_of, open_device, upload
from roemer.orbit import kepler
from roemer.orbit.barycentre import Clock
from roemer.orbit.epoch import Mjd
from roemer.search.gpu.batch import PROGRAM, RUN, LoadedTrial, Workspace
from roemer.search.groups import Groups
from roemer.search.harmonics import CELL, sums_reference
from roemer.search.layout import trial_of
from roemer.search.powers import powers_reference
from roemer.search.resample import resample_reference
from roemer.search.task import Task
from roemer.search.whitening import WhiteSeries

# Each kind of quick length, with rows that end inside a warp, a block and a tile of powers.
LENGTHS = [256, 288, 480, 1280, 3584, 9216]
THRESHOLDS = np.array([5.0, 7.0, 10.0, 15.0, 26.0])
NO_LOWEST = np.zeros(5, dtype=np.int64)


@pytest.fixture
def device(card):
    import cupy

    with open_device() as device, cupy.cuda.Stream(non_blocking=True):
        device.load(PROGRAM)
        yield device


def make_task(length, motions, duration_s=2000.0, phases=4, clock=None):
    plan = DmPlan(np.zeros(1), np.ones(1, int), length - 3, duration_s / length, 0.0, 0.0, 0.0)
    series = SimpleNamespace(plan=plan, clock=clock or Clock.uncorrected(Mjd(60000, 0.0)))
    trial = trial_of(plan, 1, 0.5 / plan.tsamp_s, 0, 0)
    assert trial.length == length
    noise = np.random.default_rng(length).normal(0, length**-0.5, (phases, length))
    return Task(series, trial, WhiteSeries(noise.astype(np.float32), 0.45), Groups(motions))


def load(device, task, thresholds=THRESHOLDS, lowest=NO_LOWEST):
    count = len(task.motions)
    trial = LoadedTrial(task, range(count), thresholds, lowest)
    return trial, Workspace(device, task.trial.length, count)


def fixed_point(offsets, phases):
    return np.floor((offsets * phases + 0.5) * 2**32).astype(np.int64)


def to_card(values):
    return upload(values, values.dtype)


@pytest.mark.parametrize("at_site", [False, True])
def test_knots_follow_every_kind_of_motion_to_a_nanosecond(device, at_site):
    motions = np.concatenate(
        [
            kepler.motions(),
            kepler.motions(n_rad_s=1e-3, x_lts=[0.1, 2], phi_rad=[-40, 3]),
            kepler.motions(n_rad_s=7e-3, x_lts=0.1, phi_rad=1, omega_rad=[2, 5], ecc=[0.3, 0.95]),
            kepler.motions(acceleration_ms2=[-900, 50], jerk_ms3=[0, 0.4], reference_s=1000),
        ]
    )
    site = Clock.at_site(Mjd(60000, 0.0), 2000, (-4554231.5, 2816759.1, -3454036.3), 267, -25)
    task = make_task(1 << 12, motions, clock=site if at_site else None)
    task.grid_s = np.linspace(0, task.trial.span_s, 700)
    trial, space = load(device, task)
    space.place_knots(trial, 0, len(motions))
    offsets = (space.positions.get() / 2**32 - 0.5) / 4
    expected = task.offsets(range(len(motions)))
    assert np.abs(expected).max() * task.trial.tsamp_s > 0.1
    assert np.abs(offsets - expected).max() * task.trial.tsamp_s < 1e-9


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("phases", "knots"), [(4, 2), (4, 7), (2, 5), (4, 256)])
def test_resampling_picks_the_same_samples_as_numpy(device, length, phases, knots):
    task = make_task(length, np.zeros((3, 8)), phases=phases)
    # The last template reads beyond both ends.
    offsets = np.random.default_rng(knots).normal(0, [[0.5], [20], [length]], (3, knots))
    trial, space = load(device, task)
    space.positions = to_card(fixed_point(offsets, phases))
    space.resample(trial, 3)
    expected = [resample_reference(task.white.phases, row) for row in offsets]
    assert np.array_equal(space.series.get().view(np.float32), expected)


def test_resampling_keeps_its_accuracy_at_2_to_the_26_samples(device):
    length, offsets = 1 << 26, np.array([-3e5 - 0.3, 4e5 + 0.7, 1e3, -2e5])
    # Each sample holds its place, as far as float32 can.
    places = np.tile(np.arange(1 << 20, dtype=np.float32), length >> 20)
    series = empty((1, length // 2), np.complex64)
    device.launch(
        PROGRAM, "resample", grid_of(length, 1, PROGRAM.block * RUN), to_card(places), 0, length,
        to_card(fixed_point(offsets, 1)), 4, np.uint64((3 << 64) // length), series,
    )  # fmt: skip
    index = np.arange(0, length, 61)
    exact = index + np.interp(index, np.linspace(0, length, 4), offsets)
    inside = (exact > 0) & (exact < length - 1)
    error = (series.get().view(np.float32)[0, index] - exact + 2**19) % 2**20 - 2**19
    assert inside.mean() > 0.99
    assert np.abs(error[inside]).max() < 0.5 + 1e-6


@pytest.mark.parametrize("length", LENGTHS)
def test_powers_match_a_real_transform_and_the_screen_rounds_them_up(device, length):
    trial, space = load(device, make_task(length, np.zeros((2, 8))))
    samples = trial.task.white.phases[:2].copy()
    samples[1] += np.cos(np.arange(length)) * 40 / length + 5 / length
    space.series = to_card(samples.view(np.complex64))
    space.transform()
    space.take_powers(trial, 2)
    expected = [powers_reference(np.fft.rfft(row.astype(float)), 0.45) for row in samples]
    powers, coarse = space.powers.get(), space.coarse.get()
    np.testing.assert_allclose(powers, expected, rtol=1e-4, atol=1e-4)
    excess = coarse - np.minimum(powers.astype(float) * trial.scale, 255)
    assert coarse.max() == 255
    assert excess.min() >= 0 and excess.max() < 1.001


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize("stages", [1, 3, 5])
def test_every_cell_reports_its_highest_sum(device, length, stages):
    task = make_task(length, kepler.motions(acceleration_ms2=[0, 4e3, -9e3]))
    task.white.phases[:] += np.cos(np.arange(length)) * 30 / length  # one strong line
    lowest = 5 << np.arange(stages)
    trial, space = load(device, task, THRESHOLDS[:stages], lowest)
    ((done, hits),) = space.search(trial, 0)
    powers, expected = space.powers.get(), set()
    for stage in range(stages):
        count, index = 1 << stage, np.arange(length)
        sums = np.array([sums_reference(row, count) for row in powers])
        at = (index[:, None] * np.arange(1, count + 1) + count // 2) // count
        rest = sums - powers[:, at].max(axis=2)
        one_line = rest < (count - 1) * np.log(sums + 1e-30) - lgamma(count)
        sums[one_line | (index < lowest[stage])] = 0
        cells = sums.reshape(3, -1, CELL).transpose(1, 0, 2).reshape(-1, 3 * CELL)
        for cell in np.flatnonzero(cells.max(axis=1) > THRESHOLDS[stage]):
            template, lane = divmod(cells[cell].argmax(), CELL)
            where = cell * CELL + lane
            each = (*powers[template, at[where]], *[0] * (16 - count))
            expected.add((stage, where, template, sums[template, where], each))
    assert done == 3
    assert {stage for stage, *_ in expected} == set(range(stages))
    assert len(hits) == len(expected)
    assert {(*hit.item()[:4], tuple(hit["powers"])) for hit in hits} == expected
