"""What a simulated beam holds. Strengths are in units of one channel's noise in one sample."""

import os
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator
from pydantic.dataclasses import dataclass

from roemer.arrays import Floats
from roemer.formats import limits
from roemer.formats.observation.telescopes import TELESCOPES, telescope_named
from roemer.orbit.barycentre import Clock
from roemer.orbit.ephemeris import Ephemeris, Orbit
from roemer.orbit.epoch import Mjd
from roemer.orbit.kepler import LIGHT_M_S, top_speed
from roemer.simulate.profiles import MIN_BINS, read_profile

_STRICT = ConfigDict(extra="forbid", allow_inf_nan=False)
_MAX_SPEED = 0.1  # of light's: the delay is inverted as a small correction

Positive = Annotated[float, Field(gt=0, le=1e9)]
NotNegative = Annotated[float, Field(ge=0, le=1e9)]
Signed = Annotated[float, Field(ge=-1e9, le=1e9)]
Duty = Annotated[float, Field(ge=0.001, le=0.5)]  # full width at half maximum, in turns
Channel = Annotated[int, Field(ge=0)]
Date = Annotated[float, Field(ge=limits.MJD_RANGE[0], le=limits.MJD_RANGE[1])]


@dataclass(frozen=True, config=_STRICT)
class _WrittenOrbit:
    """An orbit under the column names of candidates.csv."""

    pb_s: float
    x_lts: float
    t0_mjd: Date
    ecc: float = 0.0
    omega_deg: float = 0.0


def _as_orbit(value: Any) -> Any:
    if not isinstance(value, dict) or isinstance(value.get("t0"), dict | Mjd):
        return value
    given = _WrittenOrbit(**value)
    return Orbit(given.pb_s, given.x_lts, given.ecc, given.omega_deg, Mjd.from_days(given.t0_mjd))


def _bound(orbit: Orbit) -> Orbit:
    if not (orbit.pb_s > 0 and orbit.x_lts >= 0 and 0 <= orbit.ecc < 1):
        raise ValueError("an orbit needs pb_s > 0, x_lts ≥ 0 and 0 ≤ ecc < 1")
    speed = top_speed(2 * np.pi / orbit.pb_s, orbit.x_lts, orbit.ecc)
    if not speed < _MAX_SPEED or not np.isfinite(orbit.omega_deg):
        raise ValueError(f"this orbit reaches {speed:.2g} of the speed of light")
    return orbit


def _as_bins(value: Any) -> Any:
    return read_profile(Path(value)) if isinstance(value, str | os.PathLike) else value


Profile = Annotated[tuple[float, ...], Field(min_length=MIN_BINS), BeforeValidator(_as_bins)]


@dataclass(frozen=True, config=_STRICT)
class Component:
    """One Gaussian peak of a profile."""

    phase: Annotated[float, Field(ge=-1, le=1)] = 0.0
    duty: Duty = 0.1
    height: Positive = 1.0


@dataclass(frozen=True, config=_STRICT)
class Pulsar:
    """Period, acceleration and jerk hold at the middle of the beam."""

    period_s: Annotated[float, Field(ge=1e-6, le=1e9)]
    dm: Annotated[float, Field(ge=0, le=1e5)] = 0.0
    # Under a filter that matches its profile and the times when it shines, before quantisation.
    snr: NotNegative = 20.0
    duty: Duty = 0.1  # before smearing. `components` or `profile` take its place.
    orbit: Annotated[Orbit, BeforeValidator(_as_orbit), AfterValidator(_bound)] | None = None
    acceleration_ms2: Signed | None = None
    jerk_ms3: Signed | None = None
    components: tuple[Component, ...] = ()
    profile: Profile | None = None  # one turn in even bins, or the file that holds them
    scattering_s: NotNegative = 0.0  # in the middle of the band
    eclipse: Annotated[float, Field(ge=0, lt=1)] = 0.0  # of the orbit, about superior conjunction
    shines_s: tuple[NotNegative, Positive] | None = None  # from and until

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.components and self.profile:
            raise ValueError("give components or a profile, and not both")
        if self.profile and min(self.profile) == max(self.profile):
            raise ValueError("the profile is flat")
        if self.eclipse and not self.orbit:
            raise ValueError("an eclipse needs an orbit")
        if self.shines_s and self.shines_s[0] >= self.shines_s[1]:
            raise ValueError("shines_s must end after it starts")
        return self

    def ephemeris(self, middle: Mjd) -> Ephemeris:
        motion = self.orbit, self.acceleration_ms2, self.jerk_ms3
        return Ephemeris(self.period_s, middle, self.dm, *motion)


@dataclass(frozen=True, config=_STRICT)
class RedNoise:
    """Common to all channels. Summed over them, it has (knee / f)^index of the white power."""

    knee_hz: Annotated[float, Field(gt=0, le=1e4)] = 1.0
    index: Annotated[float, Field(ge=1, le=6)] = 2.0


@dataclass(frozen=True, config=_STRICT)
class Tone:
    """Mains or a birdie: undispersed, and steady at the telescope but for its drift."""

    frequency_hz: Positive
    snr: NotNegative = 50.0  # of the fundamental; harmonic k has 1/k of its amplitude
    harmonics: Annotated[int, Field(ge=1, le=1000)] = 1
    drift_hz_s: Signed = 0.0


@dataclass(frozen=True, config=_STRICT)
class Carrier:
    """A narrow-band transmitter, whose power swings between 0 and twice `strength`."""

    channel: Channel
    width: Annotated[int, Field(ge=1)] = 1
    strength: NotNegative = 2.0
    modulation_hz: NotNegative = 7.3
    start_s: NotNegative = 0.0
    duration_s: Positive | None = None


@dataclass(frozen=True, config=_STRICT)
class Burst:
    """Undispersed power in every channel."""

    start_s: NotNegative
    duration_s: Positive = 0.01
    strength: Signed = 3.0


@dataclass(frozen=True, config=_STRICT)
class Dropout:
    """A stretch that the recorder filled with zeros."""

    start_s: NotNegative
    duration_s: Positive


@dataclass(frozen=True, config=_STRICT)
class GainStep:
    """From this time on, the total power is multiplied by `factor`."""

    start_s: NotNegative
    factor: Annotated[float, Field(gt=0, le=100)] = 1.05


@dataclass(frozen=True, config=_STRICT)
class Interference:
    tones: tuple[Tone, ...] = ()
    carriers: tuple[Carrier, ...] = ()
    bursts: tuple[Burst, ...] = ()
    dropouts: tuple[Dropout, ...] = ()
    gain_steps: tuple[GainStep, ...] = ()
    dead_channels: tuple[Channel, ...] = ()
    saturated_channels: tuple[Channel, ...] = ()

    @classmethod
    def typical(cls, duration_s: float, nchans: int) -> Self:
        """Some of every kind, spread over the beam."""
        banded = nchans >= 8
        return cls(
            tones=(Tone(50.0, 60.0, harmonics=4), Tone(17.3, 30.0, drift_hz_s=2 / duration_s**2)),
            carriers=(Carrier(nchans // 3, max(nchans // 64, 1)),) if banded else (),
            bursts=tuple(Burst(share * duration_s) for share in (0.13, 0.47, 0.82)),
            dropouts=(Dropout(0.31 * duration_s, 0.005 * duration_s),),
            gain_steps=(GainStep(0.64 * duration_s, 1.02),),
            dead_channels=(nchans // 8,) if banded else (),
            saturated_channels=(3 * nchans // 4,) if banded else (),
        )

    @property
    def channels(self) -> list[int]:
        """The channels singled out; of a carrier, the last."""
        last = [carrier.channel + carrier.width - 1 for carrier in self.carriers]
        return [*self.dead_channels, *self.saturated_channels, *last]


@dataclass(frozen=True, config=_STRICT)
class BeamSpec:
    """By default a minute of noise in the band of the Parkes multibeam receiver."""

    duration_s: Annotated[float, Field(gt=0, le=1e6)] = 60.0
    tsamp_s: Annotated[float, Field(ge=1e-9, le=1e3)] = 256e-6
    nchans: Annotated[int, Field(ge=1, le=limits.MAX_CHANNELS)] = 128
    fch1_mhz: float = 1580.4375
    foff_mhz: float = -3.125
    nbits: Literal[1, 2, 4, 8, 16, 32] = 8  # of a filterbank; a time series is float32
    tstart_mjd: Date = 60000.0
    ra_deg: Annotated[float, Field(ge=0, lt=360)] | None = 267.0
    dec_deg: Annotated[float, Field(ge=-90, le=90)] | None = -24.8
    telescope: str | None = "Parkes"
    seed: Annotated[int, Field(ge=0)] = 0
    pulsars: tuple[Pulsar, ...] = ()
    red_noise: RedNoise | None = None
    interference: Interference = Interference()
    # At which a time series is dedispersed; by default the first pulsar's.
    series_dm: Annotated[float, Field(ge=0, le=1e5)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not 1 <= self.nsamples <= limits.MAX_SAMPLES:
            raise ValueError(f"duration_s and tsamp_s give {self.nsamples:,} samples")
        edges_mhz = (self.fch1_mhz, self.fch1_mhz + (self.nchans - 1) * self.foff_mhz)
        if abs(self.foff_mhz) < 1e-6 or not all(map(limits.is_frequency, edges_mhz)):
            raise ValueError(f"the channels run from {edges_mhz[0]:g} to {edges_mhz[1]:g} MHz")
        if (self.ra_deg is None) != (self.dec_deg is None) or self.ra_deg == self.dec_deg == 0:
            raise ValueError("give both ra_deg and dec_deg or neither; 0, 0 would mean unknown")
        if self.telescope is not None:
            telescope = telescope_named(self.telescope)
            if telescope is None or telescope.sigproc_id is None:
                names = ", ".join(known.name for known in TELESCOPES if known.sigproc_id)
                raise ValueError(f"telescope {self.telescope!r} is not one of {names}")
        if (channel := max(self.interference.channels, default=0)) >= self.nchans:
            raise ValueError(f"interference in channel {channel}; the last is {self.nchans - 1}")
        for pulsar in self.pulsars:
            gain_ms = abs(pulsar.acceleration_ms2 or 0) * self.duration_s
            if gain_ms + abs(pulsar.jerk_ms3 or 0) * self.duration_s**2 > _MAX_SPEED * LIGHT_M_S:
                raise ValueError("acceleration or jerk takes a pulsar near the speed of light")
        return self

    @property
    def nsamples(self) -> int:
        return round(self.duration_s / self.tsamp_s)

    @property
    def frequencies_mhz(self) -> Floats:
        return self.fch1_mhz + self.foff_mhz * np.arange(self.nchans, dtype=np.float64)

    @property
    def coherent_dm(self) -> float:
        return 0.0

    def clock(self) -> Clock:
        """Follows the Earth's motion if the telescope and the position are given."""
        start = Mjd.from_days(self.tstart_mjd)
        telescope = telescope_named(self.telescope or "")
        if telescope is None or self.ra_deg is None or self.dec_deg is None:
            return Clock.uncorrected(start)
        return Clock.at_site(start, self.duration_s, telescope.itrf_m, self.ra_deg, self.dec_deg)

    def ephemeris(self, pulsar: Pulsar) -> Ephemeris:
        """The truth about a pulsar. Phase 0 of its profile comes at whole turns."""
        return pulsar.ephemeris(self.clock().origin.plus(self.duration_s / 2))
