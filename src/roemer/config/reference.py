"""The tables of docs/config.md, from the config's model: `python -m roemer.config.reference`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, get_args

from pydantic.fields import FieldInfo

from roemer.config.file import leaf_types, section_of
from roemer.config.model import Config
from roemer.settings import Settings

MARKER = "<!-- The rest is generated: python -m roemer.config.reference -->\n"

_BOUNDS = {"gt": "> {}", "ge": "≥ {}", "lt": "< {}", "le": "≤ {}"}
_WORDS = {bool: "true, false", int: "whole number", float: "number", str: "text", Path: "path"}


def config_reference() -> str:
    blocks = ["## Top level", _table(Config)]
    for name, field in Config.model_fields.items():
        if section := section_of(field.annotation):
            blocks += [f"## `{name}`", _one_line(section.__doc__), _table(section)]
    return "\n" + "\n\n".join(blocks) + "\n"


def _table(section: type[Settings]) -> str:
    rows = ["| Key | Takes | Default | Meaning |", "| --- | --- | --- | --- |"]
    for name, field in _fields(section):
        if field.description:
            cells = f"`{name}`", _takes(field), _default(field), _one_line(field.description)
            rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def _fields(section: type[Settings]) -> Iterator[tuple[str, FieldInfo]]:
    """In the order of the bases, which pydantic reverses."""
    bases = [base for base in section.__bases__ if issubclass(base, Settings)]
    names = [name for model in (*bases, section) for name in model.model_fields]
    return ((name, section.model_fields[name]) for name in dict.fromkeys(names))


def _takes(field: FieldInfo) -> str:
    if section_of(field.annotation):
        return "section"
    kinds = [kind for kind in leaf_types(field.annotation) if kind is not type(None)]
    words = [_WORDS.get(kind, f"`{kind}`") for kind in kinds if kind is not ...]
    if ... in kinds:
        return "list of numbers"
    if kinds[:2] == [float, float]:
        words[:2] = ["number, `[low, high]`"]
    bounds = [
        text.format(_figure(getattr(rule, name)))
        for rule in _rules(field)
        for name, text in _BOUNDS.items()
        if hasattr(rule, name)
    ]
    return " ".join([", ".join(words), ", ".join(bounds)]).strip()


def _figure(value: float) -> str:
    return f"{int(value):,}" if value == int(value) else f"{value:g}"


def _rules(field: FieldInfo) -> list[Any]:
    nested = (getattr(part, "__metadata__", ()) for part in get_args(field.annotation))
    inner = [rule for notes in nested for note in notes for rule in getattr(note, "metadata", ())]
    return [*field.metadata, *inner]


def _default(field: FieldInfo) -> str:
    value = field.default
    if field.is_required():
        return "required"
    if value is None:
        return ""
    return f"`{value:g}`" if isinstance(value, float) else f"`{str(value).lower()}`"


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split()).replace("|", "\\|")


if __name__ == "__main__":
    page = Path("docs/config.md")
    written = page.read_text(encoding="utf-8").partition(MARKER)[0]
    page.write_text(written + MARKER + config_reference(), encoding="utf-8")
