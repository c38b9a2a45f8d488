"""PINT's timing models, used without TOAs so that nothing is downloaded."""

import io
import warnings

import astropy.units as u
import numpy as np
import pint.logging
from astropy.table import Table
from pint.models import get_model

pint.logging.setup(level="ERROR")


def load_model(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return get_model(io.StringIO(text), allow_tcb=True)


def orbit_delay_s(model, origin, arrival_s):
    """The binary delay of pulses that reach the barycentre so long after `origin`."""
    binary = next(part for name, part in model.components.items() if name.startswith("Binary"))
    binary.update_binary_object(None)
    days = origin.day + (np.longdouble(origin.second) + arrival_s) / 86400
    binary.binary_instance.update_input(barycentric_toa=days * u.day)
    return np.asarray(binary.binary_instance.binary_delay().to_value(u.s), float)


def spin_turns_and_dm(model, origin, since_s):
    """Of an isolated pulsar at the barycentre, with its glitches. Turns count from the first."""
    days = origin.day + (np.longdouble(origin.second) + since_s) / 86400
    toas = Table({"tdbld": days})
    toas.table, toas.ntoas = toas.copy(), len(days)
    delay = np.zeros(len(days)) * u.s
    turns = (model.spindown_phase(toas, delay) + model.glitch_phase(toas, delay)).value
    return np.asarray(turns - turns[0], float), np.asarray(model.base_dm(toas).value, float)
