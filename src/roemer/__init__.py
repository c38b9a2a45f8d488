"""Find pulsars in tight binaries with Keplerian template banks.

The names here are the public Python interface. Every module is internal.
"""

from roemer.api import (
    bank_templates,
    describe_file,
    plan_survey,
    read_candidates,
    read_samples,
    run_survey,
    search_series,
    simulate_beam,
    spin_phase,
    survey_status,
)
from roemer.errors import RoemerError
from roemer.version import __version__ as __version__

__all__ = [
    "RoemerError",
    "bank_templates",
    "describe_file",
    "plan_survey",
    "read_candidates",
    "read_samples",
    "run_survey",
    "search_series",
    "simulate_beam",
    "spin_phase",
    "survey_status",
]
