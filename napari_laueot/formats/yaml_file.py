"""YAML, read as text and lists alone, so that nothing is guessed or executed."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import yaml

from laueot.runtime.errors import InputError
from napari_laueot.formats.limits import (
    MAX_EXPERIMENT_BYTES,
    MAX_EXPERIMENT_VALUES,
    MAX_NESTING,
    check_limit,
)
from napari_laueot.formats.text import UNREADABLE, read_text

LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)  # the one in C is ten times as quick


def _check_size(text: str) -> None:
    """Before any value is built. What aliases repeat is counted later."""
    depth = values = 0
    for event in yaml.parse(text, LOADER):
        if isinstance(event, yaml.CollectionEndEvent):
            depth -= 1
        elif isinstance(event, yaml.NodeEvent):
            values += 1
            depth += isinstance(event, yaml.CollectionStartEvent)
            check_limit("values", values, MAX_EXPERIMENT_VALUES)
            check_limit("levels of nesting", depth, MAX_NESTING)


class _Reader:
    """Every value stays text, for the schema to interpret: YAML would read 010 as 8, and a
    detector named "no" as false."""

    def __init__(self) -> None:
        self.values = 0

    def read(self, node: yaml.Node, depth: int = 0) -> Any:
        self.values += 1
        check_limit("values", self.values, MAX_EXPERIMENT_VALUES)
        check_limit("levels of nesting", depth, MAX_NESTING)
        if isinstance(node, yaml.SequenceNode):
            return [self.read(each, depth + 1) for each in node.value]
        if isinstance(node, yaml.ScalarNode):
            if UNREADABLE in node.value:
                line = node.start_mark.line + 1
                raise InputError(f"line {line}: a letter is not in UTF-8: save the file as UTF-8")
            empty = not node.style and node.value.casefold() in ("", "~", "null")
            return None if empty else node.value.strip()
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key_node, value_node in node.value:
            key, value = str(self.read(key_node, depth + 1)), self.read(value_node, depth + 1)
            if key in own:
                raise InputError(f"line {key_node.start_mark.line + 1}: {key} is given twice")
            if key == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key] = value
        return merged | own


def read_yaml(path: Path) -> dict[str, Any]:
    text = read_text(path, MAX_EXPERIMENT_BYTES)
    text = re.sub(
        "[\u201c\u201d]", '"', re.sub("[\u2018\u2019]", "'", text)
    )  # a word processor's quotes
    text = re.sub(r"(?m)^[ \t]+", lambda found: found[0].expandtabs(2), text).replace("\t", " ")
    try:
        _check_size(text)
        node = yaml.compose(text, LOADER)
        content = None if node is None else _Reader().read(node)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        if "nesting depth" in str(error):  # libyaml looks ahead, and meets a limit of its own
            raise InputError(f"{path}: more than {MAX_NESTING} levels of nesting") from None
        hint = " (put a pattern that starts with * in quotes)" if "alias" in str(error) else ""
        raise InputError(f"{path}, line {line}: not valid YAML: {error.problem}{hint}") from None
    except (yaml.YAMLError, InputError) as error:
        raise InputError(f"{path}: {str(error).splitlines()[0]}") from None
    if not isinstance(content, dict):
        raise InputError(
            f"{path}: is no experiment file, which has keys such as phases and detectors"
        )
    return content


def dump_yaml(content: dict[str, Any]) -> str:
    return yaml.safe_dump(
        content, sort_keys=False, default_flow_style=None, allow_unicode=True, width=100
    )
