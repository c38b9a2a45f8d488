"""From config.yaml to a checked Config."""

import difflib
import logging
import os
import re
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin

from pydantic import ValidationError

from roemer.config.model import Config
from roemer.config.paths import expand_variables
from roemer.config.yaml_tree import Node, read_yaml_tree
from roemer.errors import InputError, UsageError
from roemer.formats.numerals import plain_number
from roemer.settings import Settings

_MAX_FAULTS_SHOWN = 10

_log = logging.getLogger(__name__)

Location = tuple[str | int, ...]


def load_config(path: Path, need_data: bool = True) -> Config:
    """Read and check a config, and make its paths absolute. A folder stands for its config.yaml.

    With `need_data`, the manifest and every other file that the config names must exist.
    """
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises where access is denied)
        path = path / "config.yaml"
    try:
        tree = read_yaml_tree(path)
    except InputError as error:
        raise UsageError(str(error)) from error
    if not isinstance(tree.value, dict):
        raise UsageError(f"{path} holds no `key: value` lines. `roemer init` writes a config.")
    root = Node(1, {"results": Node(1, "results")} | tree.value)
    reader = _Reader(path, need_data)
    config = reader.config(root)
    if reader.pairs:
        # Where `6,12` would also be a valid list, nothing tells which was meant.
        as_lists = _Reader(path, False, commas_part=True)
        as_lists.config(root)
        reader.judge_pairs(as_lists.faults.keys())
    if config is None or reader.faults:
        raise UsageError("\n".join(list(reader.faults.values())[:_MAX_FAULTS_SHOWN]))
    for warning in reader.warnings:
        _log.warning("%s", warning)
    return config


def leaf_types(annotation: Any) -> Iterator[Any]:
    """The plain types, sections and literal values that an annotation is made of."""
    parts = get_args(annotation)
    if not parts:
        yield annotation
    for part in parts[:1] if get_origin(annotation) is Annotated else parts:
        yield from leaf_types(part)


def _takes_list(annotation: Any) -> bool:
    origin = get_origin(annotation)
    return origin is tuple or (origin is not dict and any(map(_takes_list, get_args(annotation))))


def section_of(annotation: Any) -> type[Settings] | None:
    """The section that a key holds, if it holds one."""
    kinds = (kind for kind in leaf_types(annotation) if isinstance(kind, type))
    return next((kind for kind in kinds if issubclass(kind, Settings)), None)


class _Reader:
    """Reads the tree's text as the model's types, and collects one fault for each key."""

    def __init__(self, path: Path, need_data: bool, commas_part: bool = False) -> None:
        self.path = path
        self.need_data = need_data
        self.commas_part = commas_part
        self.lines: dict[Location, int] = {}
        self.faults: dict[Location, str] = {}
        self.warnings: list[str] = []
        self.pairs: dict[Location, str] = {}
        """Values such as `6,12`, where the key takes a list."""

    def config(self, root: Node) -> Config | None:
        values = self.value(root, Config, ())
        try:
            return None if self.faults else Config.model_validate(values)
        except ValidationError as error:
            self.add_faults(error)
            return None

    def judge_pairs(self, no_lists: Collection[Location]) -> None:
        within = {fault[:length] for fault in no_lists for length in range(len(fault) + 1)}
        for at, text in self.pairs.items():
            listed, decimal = f"[{text.replace(',', ', ')}]", text.replace(",", ".")
            if at not in within:
                self.faults.pop(at, None)
                self._fault(at, f"{text} could be two numbers or one. Write {listed} or {decimal}")
            else:
                self.warnings.append(
                    f"{self.path}, line {self.lines[at]}: {text} is read as the one number "
                    f"{decimal}. For a range, write [lowest, highest]."
                )

    def value(self, node: Node, annotation: Any, at: Location) -> Any:
        self.lines[at] = node.line
        if isinstance(node.value, list):
            return [self.value(item, annotation, (*at, i)) for i, item in enumerate(node.value)]
        if isinstance(node.value, str):
            if _takes_list(annotation) and isinstance(at[-1], str):
                return self._in_place_of_list(node.value, set(leaf_types(annotation)), at)
            return self._scalar(node.value, set(leaf_types(annotation)), at)
        if node.value is None:
            # A section whose keys are all commented out.
            return {} if section_of(annotation) is annotation else None
        if get_origin(annotation) is dict:
            kind = get_args(annotation)[1]
            return {name: self.value(item, kind, (*at, name)) for name, item in node.value.items()}
        section = section_of(annotation)
        return self._section(node.value, section, at) if section else {}

    def _section(
        self, nodes: dict[str, Node], section: type[Settings], at: Location
    ) -> dict[str, Any]:
        values = {}
        for key, node in nodes.items():
            if field := section.model_fields.get(key):
                values[key] = self.value(node, field.annotation, (*at, key))
            elif len(self.faults) < _MAX_FAULTS_SHOWN:
                self.lines[*at, key] = node.line
                self._fault((*at, key), f"unknown key. {_suggestion(key, section)}")
        return values

    def _scalar(self, text: str, kinds: set[Any], at: Location) -> Any:
        if Path in kinds:
            return self._path(text, at)
        if str in kinds:
            return text
        if (number := plain_number(text)) is None:
            return text.lower()
        if re.fullmatch(r"[1-9][0-9]{0,2},[0-9]{3}", text):
            self._fault(at, f"the comma in {text} could be decimal or mark thousands. Drop it")
        value = float(number)
        return int(value) if value.is_integer() and abs(value) < 2**53 else value

    def _in_place_of_list(self, text: str, kinds: set[Any], at: Location) -> Any:
        if re.fullmatch(r"[+-]?[0-9]{1,9},[0-9]{1,9}", text):
            self.pairs[at] = text
            if self.commas_part:
                return [int(number) for number in text.split(",")]
        elif plain_number(text) is None:
            words = re.split(r"\s*(?:[,;:–]|\.\.|to|(?<=[0-9.]) ?-)\s*|\s+", text[:200].strip("()"))
            if len(words) > 1 and all(map(plain_number, words)):
                self._fault(at, f"a list stands in square brackets. Write [{', '.join(words)}]")
        value = self._scalar(text, kinds, at)
        return [value] if ... in kinds else value

    def _path(self, text: str, at: Location) -> Path:
        is_input = at not in (("results",), ("scratch",))
        literal = self.path.parent / text
        is_there = not text.startswith("~/") and text != "~" and os.path.lexists(literal)
        try:
            expanded = text if is_there and is_input else expand_variables(text)
        except ValueError as error:
            expanded = text
            if not is_there:
                self._fault(at, str(error))
        path = Path(os.path.realpath(self.path.parent / expanded))
        if is_there and expanded != text:
            self.warnings.append(f"{text} stands for {path}. The folder {literal} is not used.")
        exists = os.path.exists if at in (("catalogue",), ("known_pars",)) else os.path.isfile
        if is_input and self.need_data and not exists(path):
            is_folder = os.path.isdir(path)  # noqa: PTH112
            self._fault(at, f"{path} is a folder" if is_folder else f"there is no file {path}")
        return path

    def add_faults(self, error: ValidationError) -> None:
        # A value that fits no member of a union has a fault for each.
        messages: dict[Location, list[str]] = {}
        above: set[Location] = set()
        for fault in error.errors(include_url=False, include_input=False):
            at = fault["loc"]
            if fault["type"] == "missing":
                self._fault(at, "this is required")
                continue
            while at not in self.lines:
                at = at[:-1]
            if at in above:
                continue  # a list is not too short for having a bad item
            above.update(at[:length] for length in range(len(at)))
            messages.setdefault(at, []).append(_plain_words(fault["type"], fault["msg"]))
        for at, alternatives in messages.items():
            self._fault(at, ", or ".join(dict.fromkeys(alternatives)))

    def _fault(self, at: Location, message: str) -> None:
        line = self.lines.get(at) or (self.lines.get(at[:-1]) if len(at) > 1 else None)
        where = f"{self.path}, line {line}" if line else str(self.path)
        key = ".".join(str(part)[:100] for part in at if isinstance(part, str))
        stop = "" if message.endswith((".", "?")) else "."
        self.faults.setdefault(at, f"{where}: {key}: {message}{stop}")


def _plain_words(kind: str, message: str) -> str:
    return {
        "model_type": "should be a section of `key: value` lines",
        "dict_type": "should be a section with a name for each entry",
        "tuple_type": "should be a list, as in [1, 2]",
        "path_type": "should be a path",
        "string_pattern_mismatch": "holds a character that this name cannot have",
    }.get(kind, re.sub(r"^(Value error, |Input )|, unable to parse.*", "", message))


def _suggestion(key: str, section: type[Settings]) -> str:
    own = list(section.model_fields)
    spelt = re.sub(r"[ -]", "_", key[:100].lower())
    homes = [
        f"`{name}`"
        for name, field in Config.model_fields.items()
        if (other := section_of(field.annotation)) and spelt in other.model_fields
    ] + ["the top level"] * (spelt in Config.model_fields)
    if spelt not in own and homes:
        return f"It belongs under {homes[0]}"
    if nearest := _nearest(spelt, own):
        return f"Did you mean `{nearest}`?"
    return f"The keys here are {', '.join(own)}"


def _nearest(word: str, words: Sequence[str]) -> str | None:
    close = difflib.get_close_matches(word, words, n=1)
    return next(iter(close or [other for other in words if word and word in other]), None)
