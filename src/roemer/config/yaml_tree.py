"""YAML as a tree of text with line numbers.

YAML's own guesses are wrong for a config: it reads `1e3` as text, `010` as 8 and `no` as false.
Here every value stays text, and the config's model says what it means.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import yaml

from roemer.errors import UsageError
from roemer.formats.text import read_text

MAX_BYTES = 2**20
MAX_DEPTH = 16
MAX_VALUES = 60_000  # with every alias written out; the most DM trials fit

_Loader = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # in C, it is twenty times as fast
_NULL = {"", "~", "null", "none"}


@dataclass(frozen=True)
class Node:
    line: int
    value: "str | list[Node] | dict[str, Node] | None"


def read_yaml_tree(path: Path) -> Node:
    text = read_text(path, MAX_BYTES)
    # YAML forbids tabs, and word processors add hard spaces.
    text = text.replace("\xa0", " ").expandtabs(8)
    try:
        _refuse_excess(text, path)
        root = yaml.compose(text, _Loader)
    except yaml.MarkedYAMLError as error:
        if "nesting depth" in str(error.problem):  # the scanner looks ahead of our count
            raise _too_deep(
                path, error.problem_mark.line + 1 if error.problem_mark else 1
            ) from error
        where = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise UsageError(
            f"{path}{where}: this is not YAML ({error.problem}). Check the indentation, and put "
            "text that holds `: `, ` #` or brackets in single quotes."
        ) from error
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise UsageError(f"{path} is not YAML: {str(error).splitlines()[0]}.") from error
    return Node(1, None) if root is None else _Expansion(path).node(root, 0)


def _refuse_excess(text: str, path: Path) -> None:
    depth = values = 0
    for event in yaml.parse(text, _Loader):
        depth += isinstance(event, yaml.CollectionStartEvent)
        depth -= isinstance(event, yaml.CollectionEndEvent)
        values += isinstance(event, yaml.NodeEvent)
        if depth > MAX_DEPTH:
            raise _too_deep(path, event.start_mark.line + 1 if event.start_mark else 1)
        if values > MAX_VALUES:
            raise _too_many(path)


def _too_many(path: Path) -> UsageError:
    return UsageError(
        f"{path} holds over {MAX_VALUES:,} values, which is the limit. For many DM trials, give "
        "dm.min and dm.max in place of dm.values."
    )


def _too_deep(path: Path, line: int) -> UsageError:
    return UsageError(f"{path}, line {line}: nested over {MAX_DEPTH} deep, which no config is.")


class _Expansion:
    """Writes out aliases and `<<` merges, within the limits."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.values = 0

    def node(self, node: yaml.Node, depth: int) -> Node:
        line = node.start_mark.line + 1
        self.values += 1
        if depth > MAX_DEPTH:
            raise _too_deep(self.path, line)
        if self.values > MAX_VALUES:
            raise _too_many(self.path)
        if isinstance(node, yaml.ScalarNode):
            if re.search("[\0\ud800-\udfff]", node.value):
                raise UsageError(f"{self.path}, line {line}: an escape here is no character.")
            is_null = not node.style and node.value.lower() in _NULL
            return Node(line, None if is_null else node.value)
        if isinstance(node, yaml.SequenceNode):
            return Node(line, [self.node(item, depth + 1) for item in node.value])
        return Node(line, self._mapping(node, depth + 1))

    def _mapping(self, node: yaml.Node, depth: int) -> dict[str, Node]:
        own: dict[str, Node] = {}
        sources: list[dict[str, Node]] = []
        for key, value in node.value:
            line = self.node(key, depth).line
            if not isinstance(key, yaml.ScalarNode):
                raise UsageError(f"{self.path}, line {line}: a key must be plain text.")
            child = self.node(value, depth)
            if key.value == "<<":
                for source in child.value if isinstance(child.value, list) else [child]:
                    if not isinstance(source.value, dict):
                        raise UsageError(f"{self.path}, line {line}: `<<` merges only sections.")
                    sources.append(source.value)
            elif key.value in own:
                raise UsageError(
                    f"{self.path}, lines {own[key.value].line} and {line}: "
                    f"{key.value!r} is given twice. Keep one."
                )
            else:
                own[key.value] = Node(line, child.value)
        return {key: item for source in [*sources[::-1], own] for key, item in source.items()}
