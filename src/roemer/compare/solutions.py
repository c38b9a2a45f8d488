"""The timing solutions of `known_pars`, and which of them a beam may hold."""

from pathlib import Path

from roemer.compare.aim import Position, band_centre_mhz, dish_width_arcmin
from roemer.compare.sky import unit_vectors, within
from roemer.errors import InputError
from roemer.formats.ancillary.catalogue import catalogue_files, read_catalogue
from roemer.formats.observation.header import Header

Field = tuple[Position, float] | None  # a centre, and a radius in arcminutes

_FIELD_WIDTHS = 3.0  # of one dish's beam, all over which a tied beam has sidelobes
_UNKNOWN_FIELD_ARCMIN = 180.0


def field_around(position: Position | None, telescope: str | None, mhz: float | None) -> Field:
    """It follows from the header alone, so that a change of widths searches nothing again."""
    width_arcmin = dish_width_arcmin(telescope, mhz)
    radius_arcmin = _FIELD_WIDTHS * width_arcmin if width_arcmin else _UNKNOWN_FIELD_ARCMIN
    return position and (position, radius_arcmin)


def field_of(header: Header) -> Field:
    return field_around(header.position_deg, header.telescope, band_centre_mhz(header))


class Solutions:
    def __init__(self, folder: Path) -> None:
        """A folder that is yet to come holds none."""
        self.files: dict[str, Path] = {}
        """By the pulsar's name."""
        positions = []
        for file in catalogue_files(folder) if folder.exists() else ():
            pulsar = read_catalogue(file)[0]
            if (other := self.files.setdefault(pulsar.name, file)) != file:
                raise InputError(
                    f"{other} and {file.name} are both solutions of {pulsar.name}. Keep one."
                )
            positions.append((pulsar.ra_deg, pulsar.dec_deg))
        self._names, self._vectors = list(self.files), unit_vectors(positions)

    def within(self, field: Field) -> dict[str, Path]:
        names = [self._names[k] for k in within(self._vectors, *field)] if field else []
        return {name: self.files[name] for name in names}
