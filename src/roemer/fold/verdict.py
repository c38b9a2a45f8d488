"""Whether a fold looks like a pulsar or like interference."""

from roemer.fold.measure import Fold

_WORSE_FIT = 4.0  # in S/N², which is two sigma in one parameter
_LOCAL_DM = 10.0


def judge(fold: Fold) -> tuple[str, str]:
    """The verdict and its reason.

    A slow, weak pulsar fits DM 0 as well as any other. So a signal is interference only if the
    data also rule out the DMs at which most pulsars lie.
    """
    if len(fold.dms):
        allowed = fold.dms[fold.dm_snrs**2 >= fold.dm_snrs.max() ** 2 - _WORSE_FIT]
        if allowed[0] == 0 and allowed[-1] < _LOCAL_DM:
            return "rfi", "not dispersed"
    return "candidate", ""
