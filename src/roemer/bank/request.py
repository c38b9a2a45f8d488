"""The keys of a search that decide its bank."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from roemer.errors import InputError
from roemer.settings import Settings


def _as_range(value: Any) -> Any:
    """One number stands for a range of no width."""
    if isinstance(value, int | float | str) and not isinstance(value, bool):
        return (value, value)
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise ValueError("give one number, or the lowest and highest as in [6, 12]")
    return value


Range = Annotated[tuple[float, float], BeforeValidator(_as_range)]

Orbit = Literal["any", "isolated", "acceleration", "jerk", "circular", "elliptical"]

_ANY_COMPANION_MSUN = 30.0
_TARGETED = ("projected_radius_lts", "omega_deg", "t0_mjd", "par")


class BankRequest(Settings):
    """Which motions a bank covers, and how well."""

    orbit: Orbit | None = None
    """The model of the pulsar's motion. Give this or `bank`. [`any`](searches.md#any-orbit) finds
    every kind of pulsar, and the limits below may narrow it."""
    bank: Path | None = None
    """A bank from a file, in place of `orbit`. It is verified if limits are given too."""
    bank_format: Literal["peasoup", "einstein", "circular_2022", "elliptical_2022"] | None = None
    """The format of a text `bank`, where its columns and header do not tell."""
    min_spin_period_ms: float | None = Field(None, ge=0.1, le=1e6)
    """The design period. Faster pulsars, and higher harmonics, lose more than `mismatch`."""
    orbital_period_h: Range | None = None
    """The shortest and longest orbital period, or one value."""
    max_companion_mass: float = Field(8.0, gt=0, le=1e7)
    """In solar masses. With `min_pulsar_mass` it limits a sin i at each orbital period. With
    `orbit: any` the default is 30."""
    min_pulsar_mass: float = Field(1.4, gt=0, le=100)
    """In solar masses."""
    max_eccentricity: float | None = Field(None, ge=0, le=0.95)
    """If left out, 0.9 with `orbit: any`, 0.1 in an elliptical search and 0 in others. A circular
    search ignores it."""
    min_eccentricity: float | None = Field(None, ge=0, le=0.95)
    """If left out, 0."""
    mismatch: float = Field(0.2, ge=0.001, le=0.7)
    """A signal is covered if its best template loses at most this fraction of the fundamental's
    power."""
    coverage: float = Field(0.9, ge=0.1, le=0.99)
    """The fraction of signals that are covered, in every part of the space."""
    method: Literal["covering", "random", "stochastic"] = "covering"
    """How orbits are placed. `random` and `stochastic` follow Balakrishnan et al. (2022), and
    fall short of `coverage`."""
    seed: int = Field(0, ge=0, lt=2**63)
    """The same seed gives the same bank."""
    max_acceleration_ms2: float | None = Field(None, gt=0, le=1e6)
    """For acceleration and jerk searches. If left out, the most that the orbits reach."""
    max_jerk_ms3: float | None = Field(None, gt=0, le=1e6)
    """For jerk searches. If left out, the most that the orbits reach."""
    projected_radius_lts: Range | None = None
    """Fixes or narrows a sin i, in place of the two masses."""
    omega_deg: Range | None = None
    """Fixes or narrows the longitude of periastron. A range may pass 360."""
    t0_mjd: Range | Literal["any"] | None = None
    """Fixes or narrows a barycentric date of periastron, or of the ascending node in a circular
    search. `any` frees the orbital phase of a `par` file."""
    par: Path | None = None
    """A timing solution, whose orbit is searched to three times its errors, near its spin and DM.
    Other keys replace the parameters that they name."""

    @property
    def is_still(self) -> bool:
        """Whether its bank is the one template with no orbit. `any` grows the others."""
        return self.orbit in ("isolated", "any")

    @property
    def depends_on_epoch(self) -> bool:
        """Whether the orbital phase is tied to a date, so that each segment needs its own bank."""
        dated = self.t0_mjd != "any" and (self.t0_mjd is not None or self.par is not None)
        return dated and self.orbit in ("circular", "elliptical")

    @property
    def has_orbit_limits(self) -> bool:
        return self.orbital_period_h is not None or (bool(self.par) and self.orbit != "isolated")

    @property
    def design_frequency_hz(self) -> float | None:
        return 1000 / self.min_spin_period_ms if self.min_spin_period_ms else None

    @model_validator(mode="before")
    @classmethod
    def _take_black_holes(cls, keys: Any) -> Any:
        is_any = isinstance(keys, dict) and keys.get("orbit") == "any"
        return {"max_companion_mass": _ANY_COMPANION_MSUN} | keys if is_any else keys

    @field_validator("orbital_period_h", "projected_radius_lts", "omega_deg", "t0_mjd")
    @classmethod
    def _check_range(cls, value: Any, info: ValidationInfo) -> Any:
        if not isinstance(value, tuple):
            return value
        low, high = value
        if low > high:
            raise ValueError(f"the lowest value comes first: write [{high}, {low}]")
        least, most = {
            "orbital_period_h": (0.001, 1e6),
            "projected_radius_lts": (0, 1e6),
            "omega_deg": (-360, 720),
            "t0_mjd": (0, 1e5),
        }[str(info.field_name)]
        if low < least or high > most:
            raise ValueError(f"must lie between {least:g} and {most:g}")
        return value

    @model_validator(mode="after")
    def _check_kind(self) -> Self:
        if self.orbit is None and self.bank is None:
            raise ValueError(
                "give `orbit` (any, isolated, acceleration, jerk, circular or elliptical) "
                "or a `bank`"
            )
        if self.orbit is not None and self.bank is not None:
            raise ValueError("`bank` stands in place of `orbit`: remove one of them")
        if self.bank_format is not None and self.bank is None:
            raise ValueError("`bank_format` describes a `bank` file, and none is given")
        if self.method != "covering" and self.orbit not in ("circular", "elliptical"):
            raise ValueError(f"`method: {self.method}` needs a circular or elliptical `orbit`")
        if self.max_acceleration_ms2 and self.orbit not in ("acceleration", "jerk"):
            raise ValueError("`max_acceleration_ms2` needs `orbit: acceleration` or `orbit: jerk`")
        if self.max_jerk_ms3 and self.orbit != "jerk":
            raise ValueError("`max_jerk_ms3` needs `orbit: jerk`")
        return self

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        targeted = [key for key in _TARGETED if getattr(self, key) is not None]
        if self.orbit == "isolated":
            if targeted and targeted != ["par"]:
                raise ValueError(f"an isolated search has no orbit: remove `{targeted[0]}`")
            return self
        if self.orbit == "any":
            if dated := [key for key in targeted if key != "projected_radius_lts"]:
                raise ValueError(f"`{dated[0]}` needs a circular or elliptical `orbit`")
            most = 0.9 if self.max_eccentricity is None else self.max_eccentricity
            if (self.min_eccentricity or 0) > most:
                raise ValueError("`min_eccentricity` needs a `max_eccentricity` that is no smaller")
            return self
        if self.min_spin_period_ms is None and (self.orbit or self.has_orbit_limits):
            raise ValueError("give `min_spin_period_ms`, the fastest spin that the bank is for")
        if not self.has_orbit_limits:
            if self.orbit in ("circular", "elliptical") or targeted:
                raise ValueError("give `orbital_period_h`, as in [6, 12], or a `par` file")
            if self.orbit and self.max_acceleration_ms2 is None:
                raise ValueError("give `max_acceleration_ms2`, or `orbital_period_h` to derive it")
            if self.orbit == "jerk" and self.max_jerk_ms3 is None:
                raise ValueError("give `max_jerk_ms3`, or `orbital_period_h` to derive it")
        if self.orbit == "circular" and (self.omega_deg or self.min_eccentricity):
            raise ValueError("`omega_deg` and `min_eccentricity` need `orbit: elliptical`")
        if self.min_eccentricity and self.min_eccentricity > (self.max_eccentricity or 0):
            raise ValueError("`min_eccentricity` needs a `max_eccentricity` that is no smaller")
        return self

    @model_validator(mode="before")
    @classmethod
    def _design_for_par(cls, keys: Any) -> Any:
        """Without a design period, the bank is for the spin of its `par`."""
        is_open = isinstance(keys, dict) and not keys.get("min_spin_period_ms")
        if not is_open or keys.get("orbit") == "isolated":
            return keys
        if not isinstance(path := keys.get("par"), str | Path):
            return keys
        from roemer.formats.ancillary.par import read_par

        try:
            return keys | {"min_spin_period_ms": 990 * read_par(Path(path)).ephemeris.period_s}
        except InputError as error:
            raise ValueError(
                f"without `min_spin_period_ms`, its `par` is needed: {error}"
            ) from error
