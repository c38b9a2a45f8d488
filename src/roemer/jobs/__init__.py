"""One file for each stage, with all that the rest of roemer knows of it.

Every job loads all of these files, so each imports its stage's code only where that runs.
"""

from typing import Any

from roemer.jobs.bank import BANK
from roemer.jobs.dedisperse import DEDISPERSE
from roemer.jobs.fold import FOLD
from roemer.jobs.grow import GROW
from roemer.jobs.known import KNOWN
from roemer.jobs.mask import MASK
from roemer.jobs.search import SEARCH
from roemer.jobs.sift import SIFT
from roemer.jobs.stage import Stage

# Each comes after those that it reads. The last one's output is the receipt of a finished beam.
STAGES: tuple[Stage[Any], ...] = (BANK, MASK, KNOWN, DEDISPERSE, GROW, SEARCH, SIFT, FOLD)
