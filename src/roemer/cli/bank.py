"""`roemer bank`."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from roemer.cli.options import (
    ConfigArgument,
    CoresOption,
    JsonOption,
    SearchOption,
    check_outputs,
    named_search,
)
from roemer.errors import UsageError
from roemer.terminal import counted, say, show, span

if TYPE_CHECKING:
    from roemer.formats.stores.bank import Bank, Verification
    from roemer.orbit.epoch import Mjd

_PICTURES = (".png", ".pdf", ".svg")


def bank(
    config: ConfigArgument,
    search: SearchOption,
    duration: Annotated[
        float, typer.Option(metavar="SECONDS", help="The length of one searched segment.")
    ],
    out: Annotated[
        Path,
        typer.Option(metavar="FILE", help=".h5 (roemer), .txt (peasoup) or .bank (Einstein@Home)."),
    ],
    start_mjd: Annotated[
        str | None,
        typer.Option(
            metavar="MJD",
            help="The barycentric start of the segment, for a search with `par` or `t0_mjd`.",
        ),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the mismatch histogram and the coverage map."),
    ] = None,
    corner_plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw where the templates lie.")
    ] = None,
    cores: CoresOption = None,
    as_json: JsonOption = False,
) -> None:
    """Build and verify the template bank of one search. It needs no data."""
    from roemer.bank.build import build_bank
    from roemer.config.file import load_config
    from roemer.formats.stores.bank import check_writable, summarise_bank, write_bank
    from roemer.installation import machine_cores

    request = named_search(load_config(config, need_data=False), search, config)
    if request.orbit == "any":
        raise UsageError(f"{search!r} has `orbit: any`, which grows its orbits and needs no bank.")
    check_writable(out, request.orbit or "circular")
    for picture in filter(None, (plot, corner_plot)):
        if picture.suffix.lower() not in _PICTURES:
            raise UsageError(f"{picture}: end the name in {', '.join(_PICTURES)}.")
    if plot and (request.orbit == "isolated" or not (request.orbit or request.has_orbit_limits)):
        raise UsageError(f"`--plot` draws a verification, and {search!r} has no limits to verify.")
    check_outputs([out, plot, corner_plot], [config, request.bank, request.par])
    if request.depends_on_epoch and start_mjd is None:
        say("No --start-mjd is given, so the bank covers every orbital phase.")

    origin = None if start_mjd is None else _date(start_mjd)
    built = build_bank(request, duration, origin=origin, threads=cores or machine_cores())
    write_bank(out, built)
    if plot or corner_plot:
        from roemer.bank.plots import plot_corner, plot_verification

        if plot and built.verification:
            plot_verification(plot, built.verification)
        if corner_plot:
            plot_corner(corner_plot, built)
    show(summarise_bank(built), _lines(out, built), as_json)


def _date(text: str) -> "Mjd":
    from roemer.formats.limits import MJD_RANGE
    from roemer.formats.numerals import plain_number
    from roemer.orbit.epoch import Mjd

    if (digits := plain_number(text)) and MJD_RANGE[0] <= float(digits) <= MJD_RANGE[1]:
        return Mjd.from_days(digits)
    raise UsageError(f"--start-mjd needs a modified Julian date, as in 60000.25, not {text!r}.")


def _lines(out: Path, built: "Bank") -> Iterator[str]:
    templates = counted(len(built.motions), f"{built.orbit} template")
    seed = "" if built.seed is None else f", seed {built.seed}"
    yield f"{out}: {templates} for {built.duration_s:g} s{seed}"
    if "proper_volume" in (made := built.settings):
        yield (
            f"Proper volume {made['proper_volume']:.4g} ± {made['proper_volume_error']:.2g}; "
            f"{made['chain_steps']:,} steps of the chain, with an autocorrelation time of "
            f"{made['autocorrelation_steps']:.0f}"
        )
    if built.verification:
        yield from _verdict(built.verification)
    elif built.orbit != "isolated":
        yield "Not verified: the search gives no `orbital_period_h` or `par`."


def _verdict(checked: "Verification") -> Iterator[str]:
    yield f"Coverage at a mismatch of {checked.mismatch:g}, by true overlap:"
    yield (
        f"  overall      {checked.coverage:.3f}  ({checked.injections:,} injections, median "
        f"mismatch {checked.median_mismatch:.3f})"
    )
    yield f"  hard corner  {checked.hard_corner_coverage:.3f}"
    if checked.cells:
        worst = min(checked.cells, key=lambda cell: cell["coverage"])
        yield f"  worst cell   {worst['coverage']:.3f}  ({_place(worst)})"
    if checked.orbit_coverage is not None:
        yield f"  full orbits  {checked.orbit_coverage:.3f}  (those that set the limits)"


def _place(cell: dict[str, Any]) -> str:
    ranges = ((name, ends) for name, ends in cell.items() if isinstance(ends, list))
    return ", ".join(f"{name} {span(ends)}" for name, ends in ranges)
