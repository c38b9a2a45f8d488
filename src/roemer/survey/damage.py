"""What becomes of a damaged file of a survey: it is named, and made again."""

from contextlib import suppress
from pathlib import Path

from roemer.errors import DamagedError, InputError
from roemer.formats.atomic import write_text
from roemer.terminal import say


def say_damaged(path: Path | str, how: str) -> None:
    say(f"warning {path} is damaged ({how}), and will be made again.")


def discard_if_damaged(store: Path) -> None:
    from roemer.formats.stores.store import tested_revisions  # `status` needs no HDF5

    try:
        tested_revisions(store)
    except DamagedError as error:
        say_damaged(store, error.how)
        store.unlink(missing_ok=True)
    except InputError:
        return


def spoil(store: Path) -> None:
    """Empty one in which a job met damage, so that the quickest test of it fails too."""
    with suppress(OSError):
        write_text(store, "")
