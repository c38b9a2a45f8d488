"""How much of the host a card keeps busy. Planning needs this, and none of the heavy imports."""

_SAMPLES_AT_ONCE = 1 << 28


def trials_at_once(longest: int, threads: int) -> int:
    """Trials in the host's memory. With two, one is whitened while the other is searched."""
    return max(2, min(threads, _SAMPLES_AT_ONCE // longest))
