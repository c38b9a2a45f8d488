"""The small JSON files in which a survey keeps its state."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zlib import crc32

from roemer.errors import UsageError
from roemer.formats.atomic import write_text
from roemer.version import __version__

FORMAT_VERSION = 1


def read_record(path: Path | str) -> dict[str, Any]:
    """A record that is missing or damaged is empty, so that what it told of is done again."""
    try:
        with io.FileIO(path) as file:
            record = json.loads((text := file.readall()).decode())
    except (FileNotFoundError, NotADirectoryError, ValueError):
        return {}
    if not isinstance(record, dict) or not isinstance(record.get("format_version"), int):
        return {}
    if (found := record.pop("format_version")) > FORMAT_VERSION:
        raise UsageError(
            f"{path} has format version {found}, and roemer {__version__} reads up to "
            f"{FORMAT_VERSION}. Upgrade roemer."
        )
    # The first releases wrote none.
    if "crc32" in record and record.pop("crc32") != crc32(text.rpartition(b', "crc32"')[0]):
        return {}
    return record


def write_record(file: Path | str, record: Mapping[str, Any]) -> None:
    """Leaves alone a file that says the same already."""
    path = Path(file)
    text = json.dumps({"format_version": FORMAT_VERSION, **record})[:-1]
    text += f', "crc32": {crc32(text.encode())}}}\n'
    if not path.is_file() or path.read_bytes() != text.encode():
        write_text(path, text)
