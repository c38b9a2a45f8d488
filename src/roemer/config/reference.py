"""The tables of docs/config.md, from the config's model: `python -m roemer.config.reference`."""

import ast
import inspect
from collections.abc import Iterator
from itertools import pairwise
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
    for name, meaning in dict(_meanings(section)).items():
        field = section.model_fields[name]
        cells = f"`{name}`", _takes(field), _default(field), _one_line(meaning)
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def _meanings(section: type[Settings]) -> Iterator[tuple[str, str]]:
    """The fields' docstrings. Pydantic would read them at the start of every command and job."""
    for model in (*section.__bases__, section):
        (definition,) = ast.parse(inspect.getsource(model)).body
        for pair in pairwise(ast.iter_child_nodes(definition)):
            match pair:
                case ast.AnnAssign(ast.Name(name)), ast.Expr(ast.Constant(str(meaning))):
                    yield name, meaning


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
