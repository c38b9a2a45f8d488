"""`roemer simulate`."""

import dataclasses
import os
import random
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from roemer.errors import UsageError
from roemer.terminal import printable

if TYPE_CHECKING:
    from roemer.config.yaml_tree import Node
    from roemer.simulate.spec import BeamSpec

Location = tuple[str | int, ...]


def _option(text: str, metavar: str | None = "N") -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def simulate(
    out: Annotated[
        Path, typer.Argument(metavar="FILE", help="A .fil, or a dedispersed .tim or .dat.")
    ],
    spec: Annotated[
        Path | None, _option("YAML with further keys; flags override it.", "FILE")
    ] = None,
    duration_s: Annotated[float | None, _option("Length (60).")] = None,
    tsamp_s: Annotated[float | None, _option("Sampling time (256e-6).")] = None,
    nchans: Annotated[int | None, _option("Channels across the same band (128).")] = None,
    nbits: Annotated[int | None, _option("1, 2, 4, 8, 16 or 32 (8).")] = None,
    seed: Annotated[int | None, _option("Of the noise and the orbital phase (0).")] = None,
    red_noise: Annotated[bool, _option("Add red noise with a knee at 1 Hz.", None)] = False,
    interference: Annotated[bool, _option("Add some of every kind.", None)] = False,
    period_s: Annotated[float | None, _option("Add a pulsar of this period.")] = None,
    dm: Annotated[float | None, _option("Dispersion measure (0).")] = None,
    snr: Annotated[float | None, _option("Of the ideal folded profile (20).")] = None,
    duty: Annotated[float | None, _option("Pulse FWHM in turns (0.1).")] = None,
    component: Annotated[
        list[str] | None, _option("A Gaussian peak; repeat it.", "PHASE:DUTY[:HEIGHT]")
    ] = None,
    profile: Annotated[Path | None, _option("A measured one, a bin a line.", "FILE")] = None,
    scattering_s: Annotated[float | None, _option("Tail in mid-band (0).")] = None,
    shines_s: Annotated[
        tuple[float, float] | None, _option("It shines only then.", "FROM UNTIL")
    ] = None,
    pb_s: Annotated[float | None, _option("Orbital period.")] = None,
    x_lts: Annotated[float | None, _option("Projected semi-major axis.")] = None,
    ecc: Annotated[float | None, _option("Eccentricity (0).")] = None,
    omega_deg: Annotated[float | None, _option("Longitude of periastron (0).")] = None,
    eclipse: Annotated[float | None, _option("Fraction of the orbit hidden (0).")] = None,
) -> None:
    """Write a test beam, and print what it holds."""
    from roemer.formats.observation.presto import presto_pair
    from roemer.simulate.beam import beam_header, simulate_beam
    from roemer.simulate.contents import describe_contents
    from roemer.simulate.spec import Interference, RedNoise

    for path in presto_pair(out) if out.suffix.lower() == ".dat" else [out]:
        if os.path.lexists(path):
            raise UsageError(f"{path} exists. Remove it, or choose another name.")
    places: dict[Location, str] = {}
    written = _read_spec(spec, places) if spec else {}
    flags = _given(duration_s=duration_s, tsamp_s=tsamp_s, nchans=nchans, nbits=nbits, seed=seed)
    if nchans and nchans > 0:
        flags |= _same_band(_checked(written, places), nchans)
    places |= {(key,): _flag(key) for key in flags}
    beam = _checked(written | flags, places)

    if len(_given(duty=duty, component=component or None, profile=profile)) > 1:
        raise UsageError("Give one of --duty, --component and --profile.")
    pulsar = _given(period_s=period_s, dm=dm, snr=snr, duty=duty, profile=profile)
    pulsar |= _given(scattering_s=scattering_s, shines_s=shines_s, eclipse=eclipse)
    if component:
        pulsar["components"] = [_component(text) for text in component]
    orbit = _given(pb_s=pb_s, x_lts=x_lts, ecc=ecc, omega_deg=omega_deg)
    if pulsar or orbit:
        beam = _with_pulsar(beam, pulsar, orbit)
    if red_noise:
        beam = dataclasses.replace(beam, red_noise=RedNoise())
    if interference:
        typical = Interference.typical(beam.duration_s, beam_header(out, beam).nchans)
        beam = dataclasses.replace(beam, interference=typical)

    simulate_beam(out, beam)
    header = beam_header(out, beam)
    shape = f"at DM {header.dm:g}" if header.is_time_series else f"× {header.nchans:,} channels"
    wrote = f"Wrote {out}: {header.nsamples:,} samples {shape}, {header.nbits}-bit. It holds:"
    print(printable("\n  ".join([wrote, *describe_contents(beam)])))


def _given(**values: Any) -> dict[str, Any]:
    return {key: value for key, value in values.items() if value is not None}


def _flag(key: str) -> str:
    return "--" + key.replace("_", "-").replace("components", "component")


def _component(text: str) -> dict[str, str]:
    if len(words := text.split(":")) not in (2, 3):
        raise UsageError(f"--component {text}: write PHASE:DUTY[:HEIGHT], as in 0.5:0.04:0.7.")
    return dict(zip(("phase", "duty", "height"), words, strict=False))


def _same_band(beam: "BeamSpec", nchans: int) -> dict[str, float]:
    foff_mhz = beam.foff_mhz * beam.nchans / nchans
    return {"fch1_mhz": beam.fch1_mhz + (foff_mhz - beam.foff_mhz) / 2, "foff_mhz": foff_mhz}


def _with_pulsar(beam: "BeamSpec", pulsar: dict[str, Any], orbit: dict[str, Any]) -> "BeamSpec":
    at = ("pulsars", len(beam.pulsars))
    places: dict[Location, str] = {(*at, key): _flag(key) for key in ("period_s", *pulsar)}
    places |= {(*at, "orbit", key): _flag(key) for key in ("pb_s", "x_lts", *orbit)}
    if orbit:
        days = random.Random(beam.seed).random() * min(orbit.get("pb_s", 0) / 86400, 1000)
        pulsar = pulsar | {"orbit": orbit | {"t0_mjd": beam.tstart_mjd - days}}
    return _checked(vars(beam) | {"pulsars": [*beam.pulsars, pulsar]}, places)


def _read_spec(path: Path, places: dict[Location, str]) -> dict[str, Any]:
    """The file's values. `places` gains the line of each."""
    from roemer.config.yaml_tree import read_yaml_tree
    from roemer.formats.numerals import plain_number

    def values(node: "Node", at: Location) -> Any:
        places[at] = f"{path}, line {node.line}: {at[-1]}" if at else str(path)
        if isinstance(node.value, dict):
            return {key: values(item, (*at, key)) for key, item in node.value.items()}
        if isinstance(node.value, list):
            return [values(item, (*at, index)) for index, item in enumerate(node.value)]
        if node.value and at[-1:] == ("profile",):
            return path.parent / Path(node.value).expanduser()
        if node.value is None or "," in node.value or not (digits := plain_number(node.value)):
            return node.value
        return int(digits) if digits.isdigit() else float(digits)

    if not isinstance(written := values(read_yaml_tree(path), ()), dict):
        raise UsageError(f"{path} holds no `key: value` lines.")
    return written


def _checked(values: dict[str, Any], places: dict[Location, str]) -> "BeamSpec":
    from pydantic import TypeAdapter, ValidationError

    from roemer.simulate.spec import BeamSpec

    try:
        return TypeAdapter(BeamSpec).validate_python(values)
    except ValidationError as error:
        fault = error.errors()[0]
        at = fault["loc"]
        cause = {
            "unexpected_keyword_argument": "unknown key",
            "missing": f"{at[-1] if at else ''} is required",
        }.get(fault["type"], fault["msg"].removeprefix("Value error, ").removeprefix("Input "))
        while at and at not in places:
            at = at[:-1]
        raise UsageError(f"{places[at]}: {cause}." if at in places else f"{cause}.") from error
