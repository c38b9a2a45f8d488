"""The `header` section of the config, and whether the Earth's motion can be removed."""

from dataclasses import replace
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from roemer.formats import angles
from roemer.formats.observation.header import Header, Observation
from roemer.formats.observation.redispersed import redispersed
from roemer.formats.observation.telescopes import TELESCOPES, is_on_earth, telescope_named
from roemer.settings import Settings

NOT_BARYCENTRED = "The Earth's motion cannot be removed"


class HeaderSettings(Settings):
    """What the beams' headers lack or have wrong. Each key holds for every beam."""

    telescope: str | None = None
    """The observatory, by [name](inputs.md#site-position-and-start) or by SIGPROC's number."""
    site_itrf_m: tuple[float, ...] | None = None
    """The ITRF position `[x, y, z]` of a telescope that is not known by name."""
    ra: str | None = Field(None, max_length=100)
    """J2000 right ascension, as in `17:48:04.8`, or in degrees as in `267.02 deg`."""
    dec: str | None = Field(None, max_length=100)
    """J2000 declination, as in `-24:46:45`, or in degrees."""
    channels_shifted: bool | None = None
    """Whether a filterbank's channels were already shifted to the DM in its header (`refdm`).
    `false` says that this DM was removed only within each channel, and ends the warning."""
    bin_us: float | None = Field(None, ge=1, le=1e9)
    """The bins in which the photons of an [event list](inputs.md#event-lists) are counted. A
    sixteenth of the shortest spin period is ample, and wider bins save time."""

    @field_validator("site_itrf_m")
    @classmethod
    def _is_a_site(cls, value: Any) -> Any:
        if value is not None and not (len(value) == 3 and is_on_earth(value)):
            raise ValueError("give x, y and z in metres from the Earth's centre, as in TEMPO2")
        return value

    @field_validator("ra")
    @classmethod
    def _is_a_right_ascension(cls, text: str | None) -> str | None:
        if text is None:
            return None
        if angles.is_bare(text) and 0 < angles.sexagesimal(text) <= 24:
            raise ValueError(f"{text} could be hours or degrees. Write `{text} h` or `{text} deg`")
        if not 0 <= angles.right_ascension_hours(text) <= 24:
            raise ValueError("should be an angle such as 17:48:04.8 or 267.02 deg")
        return text

    @field_validator("dec")
    @classmethod
    def _is_a_declination(cls, text: str | None) -> str | None:
        if text is not None and not abs(angles.sexagesimal(text)) <= 90:
            raise ValueError("should be an angle such as -24:46:45 or -24.78")
        return text

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if (self.ra is None) != (self.dec is None):
            raise ValueError("give both `ra` and `dec`")
        if self.telescope and not self.site_itrf_m and not telescope_named(self.telescope):
            raise ValueError(
                f"the site of {self.telescope[:40]!r} is not known. Add `site_itrf_m`, or choose "
                f"from {', '.join(sorted(known.name for known in TELESCOPES))}"
            )
        return self


def amended(observation: Observation, settings: HeaderSettings | None) -> Observation:
    """With what the config says, and a warning if the Earth's motion still cannot be removed."""
    settings = settings or HeaderSettings()
    observation = redispersed(observation) if settings.channels_shifted else observation
    header = _overridden(observation.header, settings)
    warnings = list(header.warnings)
    has_refdm = header.format == "SIGPROC" and header.dm and header.nchans > 1
    if has_refdm and settings.channels_shifted is None:
        warnings.append(
            f"Its `refdm` of {header.dm:g} is taken as removed within each channel only. If the "
            "channels were also shifted to that DM, a pulsar there passes for interference at DM "
            "0: set `header.channels_shifted` to true. If not, set it to false."
        )
    if unknown := unknown_for_barycentre(header):
        warnings.append(f"{NOT_BARYCENTRED}: {unknown}.{_advice(header)}")
    header = replace(header, warnings=tuple(warnings))
    return replace(observation, header=header)  # type: ignore[type-var]  # files are dataclasses


def _overridden(header: Header, settings: HeaderSettings) -> Header:
    known = telescope_named(settings.telescope or "")
    if site := settings.site_itrf_m or (known and known.itrf_m):
        name = known.name if known else settings.telescope or header.telescope
        header = replace(
            header,
            telescope=name,
            site_itrf_m=(site[0], site[1], site[2]),
            warnings=tuple(text for text in header.warnings if "ANT_X" not in text),
        )
    if settings.ra is not None and settings.dec is not None:
        header = replace(
            header,
            ra_deg=15 * angles.right_ascension_hours(settings.ra) % 360,
            dec_deg=angles.sexagesimal(settings.dec),
            warnings=tuple(text for text in header.warnings if "Its coordinates" not in text),
        )
    return header


def unknown_for_barycentre(header: Header) -> str | None:
    """What keeps the Earth's motion from being removed, as in "the position is unknown"."""
    name = header.telescope
    facts = {
        f"the site of telescope {name[:40]!r}" if name else "the telescope": header.site_itrf_m,
        "the position": header.position_deg,
        "the start time": header.tstart,
    }
    if header.barycentric or not (missing := [what for what, fact in facts.items() if not fact]):
        return None
    return f"{' and '.join(missing)} {'are' if len(missing) > 1 else 'is'} unknown"


def _advice(header: Header) -> str:
    keys = []
    if not header.site_itrf_m:
        keys.append("`header.site_itrf_m`" if header.telescope else "`header.telescope`")
    if not header.position_deg:
        keys += ["`header.ra`", "`header.dec`"]
    return f" The config can give {', '.join(keys)}." if header.tstart else ""
