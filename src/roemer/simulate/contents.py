"""What a simulated beam holds, in words."""

from collections.abc import Iterator

from roemer.simulate.spec import BeamSpec, Pulsar


def describe_contents(spec: BeamSpec) -> Iterator[str]:
    """Pulsars go by the column names of candidates.csv, with enough digits to fold."""
    yield from (f"pulsar: {_pulsar(spec, pulsar)}" for pulsar in spec.pulsars)
    if not spec.pulsars:
        yield "no pulsar"
    if red := spec.red_noise:
        yield f"red noise: index {red.index:g}, equal to the white at {red.knee_hz:g} Hz"
    interference = spec.interference
    for tone in interference.tones:
        yield (
            f"tone: {tone.frequency_hz:g} Hz, S/N {tone.snr:g}, harmonics {tone.harmonics}, "
            f"drift {tone.drift_hz_s:.3g} Hz/s"
        )
    places = {
        "carriers from channel": [carrier.channel for carrier in interference.carriers],
        "dead channels": interference.dead_channels,
        "saturated channels": interference.saturated_channels,
        "bursts at (s)": [burst.start_s for burst in interference.bursts],
        "dropouts at (s)": [dropout.start_s for dropout in interference.dropouts],
        "gain steps at (s)": [step.start_s for step in interference.gain_steps],
    }
    for kind, values in places.items():
        if values:
            yield f"{kind}: {', '.join(f'{value:g}' for value in values)}"


def _pulsar(spec: BeamSpec, pulsar: Pulsar) -> str:
    values = {
        "period_s": pulsar.period_s,
        "epoch_mjd": spec.ephemeris(pulsar).epoch,
        "dm": pulsar.dm,
        "snr": pulsar.snr,
        "duty": None if pulsar.components or pulsar.profile else pulsar.duty,
        "components": len(pulsar.components) or None,
        "profile": pulsar.profile and f"of {len(pulsar.profile)} bins",
        "scattering_s": pulsar.scattering_s or None,
        "eclipse": pulsar.eclipse or None,
        "shines_s": pulsar.shines_s and "{:g} to {:g}".format(*pulsar.shines_s),
        "acceleration_ms2": pulsar.acceleration_ms2,
        "jerk_ms3": pulsar.jerk_ms3,
    }
    if orbit := pulsar.orbit:
        values |= {
            "pb_s": orbit.pb_s,
            "x_lts": orbit.x_lts,
            "ecc": orbit.ecc,
            "omega_deg": orbit.omega_deg,
            "t0_mjd": orbit.t0,
        }
    return ", ".join(f"{name} {value}" for name, value in values.items() if value is not None)
