"""A beam as its search saw it, for the commands that read it again."""

from roemer.config.manifest import Beam
from roemer.errors import DamagedError
from roemer.formats.observation.header import Observation
from roemer.formats.stores.mask import read_mask
from roemer.jobs.mask import MASK
from roemer.rfi.cleaning import CleanBeam
from roemer.rfi.flagging import find_mask
from roemer.survey.state import Survey


def as_searched(survey: Survey, beam: Beam, data: Observation, warnings: list[str]) -> CleanBeam:
    """Through the mask that the survey has kept, or else a new one."""
    products = survey.state(beam).products
    if products and (kept := survey.layout.work / products.name(MASK)).exists():
        try:
            return CleanBeam(data, read_mask(kept))
        except DamagedError as error:
            warnings.append(f"{kept} is damaged ({error.how}), so the beam was masked afresh.")
    return CleanBeam(data, find_mask(data, survey.config.rfi, 1))
