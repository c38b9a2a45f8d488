"""The files that a config names. A fault in one would fail every beam, so it is found first."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from roemer.compare.aim import band_centre_mhz, has_one_width, widest_beam_arcmin
from roemer.config.expected import expected_header
from roemer.config.manifest import Beam
from roemer.config.model import Config, SearchConfig
from roemer.config.population import limits_of
from roemer.errors import InputError, UsageError
from roemer.formats.ancillary.catalogue import catalogue_files, read_catalogue
from roemer.formats.ancillary.killfile import read_channel_mask
from roemer.formats.ancillary.zaplist import read_zaplist
from roemer.formats.files import file_size
from roemer.formats.observation.header import Header
from roemer.formats.observation.reader import read_header
from roemer.formats.observation.telescopes import identify

_BEAMS_TRIED = 20
_MOST_ZAPPED = 0.05
_FASTEST_SPIN_HZ = 1000.0


def check_setting_files(
    config: Config, beams: Sequence[Beam], *, to_come: bool = False
) -> list[str]:
    """Returns warnings, and raises UsageError. With `to_come`, a missing file is only a warning."""
    warnings: list[str] = []

    def is_there(path: Path) -> bool:
        if to_come and not path.exists():
            warnings.append(f"{path} does not exist yet, and `roemer run` needs it.")
        return not to_come or path.exists()

    try:
        if config.rfi.killfile and is_there(config.rfi.killfile):
            expected = [expected_header(config.expect)] if config.expect else []
            headers = list(_filterbank_headers(beams)) or expected
            warnings += _killfile_warnings(config.rfi.killfile, headers)
        if config.rfi.zaplist and is_there(config.rfi.zaplist):
            warnings += _zaplist_warnings(config.rfi.zaplist, config, beams)
        if config.catalogue and is_there(config.catalogue):
            read_catalogue(config.catalogue, warnings)
        if config.known_pars and is_there(config.known_pars):
            warnings += _solution_warnings(config.known_pars)
        warnings += _width_warnings(config, beams)
        for search in config.searches.values():
            if all(map(is_there, filter(None, (search.bank, search.par, search.population)))):
                warnings += _search_warnings(search)
    except InputError as error:
        raise UsageError(str(error)) from error
    return list(dict.fromkeys(warnings))


def _zaplist_warnings(path: Path, config: Config, beams: Sequence[Beam]) -> list[str]:
    """Its share is that of the spin frequencies, or of the whole spectrum if that is more."""
    zaplist = read_zaplist(path)
    spins_hz = [one.design_frequency_hz or _FASTEST_SPIN_HZ for one in config.searches.values()]
    tops_hz = [0.5 / header.tsamp_s for header in some_headers(beams)] or [max(spins_hz)]
    tops_hz += [spin_hz for spin_hz in spins_hz if spin_hz < max(tops_hz)]
    share, top_hz = max((zaplist.share(top_hz), top_hz) for top_hz in tops_hz)
    wide = (
        f"{path.name} removes {share:.0%} of the frequencies up to {top_hz:.4g} Hz, and any pulsar "
        "among them. Check its form and units."
    )
    return [*zaplist.warnings, *[wide] * (share > _MOST_ZAPPED)]


def _solution_warnings(path: Path) -> list[str]:
    from roemer.formats.ancillary.par import read_par  # it loads Numba

    warnings: list[str] = []
    for file in catalogue_files(path):
        warnings += read_par(file).warnings
        read_catalogue(file, warnings)  # which asks for a position
    return warnings


def _width_warnings(config: Config, beams: Sequence[Beam]) -> list[str]:
    """A width matters only where there is something to compare a beam with."""
    is_compared = len(beams) > 1 or config.catalogue or config.known_pars
    if config.beam_width_arcmin != "auto" or not is_compared:
        return []
    return unknown_widths(beams, config.header.telescope)


def unknown_widths(beams: Sequence[Beam], given_telescope: str | None = None) -> list[str]:
    """A warning, if `auto` would have to guess."""
    for header in some_headers([beam for beam in beams if not beam.width_arcmin]):
        telescope = identify(given_telescope or "")[0] or header.telescope
        centre_mhz = band_centre_mhz(header)
        if header.position_deg and not has_one_width(telescope, centre_mhz):
            return [
                f"The header of {header.path.name} ({telescope or 'no telescope'}) does not tell "
                f"its beam's width, so {widest_beam_arcmin(telescope, centre_mhz):g}′ is taken. "
                "Set `beam_width_arcmin`, or give the manifest a column `width_arcmin`."
            ]
    return []


def _search_warnings(search: SearchConfig) -> tuple[str, ...]:
    """These readers load Numba or HDF5, which most runs do without."""
    if search.population:
        return _population_warnings(search.population, search)
    if search.bank:
        from roemer.formats.stores.bank import read_bank

        read_bank(search.bank, search.bank_format)
    if not search.par:
        return ()
    from roemer.bank.limits import lone_template_doubt, orbit_space
    from roemer.formats.ancillary.par import read_par

    if search.has_orbit_limits:  # whether its orbit can be searched does not depend on the beam
        orbit_space(search, 1.0, None)
    return (*read_par(search.par).warnings, *filter(None, [lone_template_doubt(search)]))


def _population_warnings(path: Path, search: SearchConfig) -> tuple[str, ...]:
    from roemer.population.file import read_population
    from roemer.population.kinds import within

    warnings: list[str] = []
    rows = read_population(path, warnings)
    if not (inside := len(within(rows, limits_of(search)))):
        raise InputError(f"No pulsar of {path} is within its search's limits. Check its units.")
    if inside < len(rows):
        warnings.append(f"{path.name}: {len(rows) - inside:,} lie outside the search's limits.")
    return tuple(warnings)


def _killfile_warnings(path: Path, headers: list[Header]) -> list[str]:
    """It is refused if it fits none of the beams tried. A survey may mix bands."""
    file_size(path)
    faults, fitting = [], []
    for header in (header for header in headers if not header.is_time_series):
        try:
            mask = read_channel_mask(path, header)
        except InputError as error:
            faults.append(str(error))
            continue
        if mask.keep.any():
            fitting.append(mask.warnings)
        else:
            faults.append(f"{path} drops every channel. In a killfile, 1 keeps and 0 drops.")
    if faults and not fitting:
        raise InputError(faults[0])
    return [*next(iter(fitting), ()), *(f"Some beams will fail: {fault}" for fault in faults[:1])]


def _filterbank_headers(beams: Sequence[Beam]) -> Iterator[Header]:
    """One for each band."""
    bands = set()
    for header in some_headers(beams):
        if not header.is_time_series and (band := (header.nchans, header.tsamp_s)) not in bands:
            bands.add(band)
            yield header


def some_headers(beams: Sequence[Beam]) -> Iterator[Header]:
    """From across the manifest."""
    for beam in beams[:: -(-len(beams) // _BEAMS_TRIED) or 1]:
        with suppress(InputError):
            yield read_header(beam.files()[0])
