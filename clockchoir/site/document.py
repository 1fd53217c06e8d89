"""Reads a TOML file into a model, and turns what is wrong with it into words."""

import difflib
import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from clockchoir.errors import ConfigError, UsageError
from clockchoir.text import read_text

MAX_BYTES = 4_000_000
MAX_PROBLEMS_SHOWN = 10

Model = TypeVar("Model", bound=BaseModel)


def read_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES, error=ConfigError)
    try:
        # Text pasted from a web page brings no-break spaces, which TOML refuses.
        return tomllib.loads(text.replace("\u00a0", " "))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{path}: {error}{_syntax_hint(text, str(error))}") from None
    except (RecursionError, ValueError):
        raise ConfigError(f"{path}: a value is nested too deeply or too long to be a setting") from None


def _syntax_hint(text: str, message: str) -> str:
    place = re.search(r"at line (\d+)", message)
    if not place:
        return "; check for an unclosed quote or bracket"
    line = text.split("\n")[int(place[1]) - 1].strip()[:120]
    if re.search("[“”‘’]", line):
        remedy = 'use straight quotes (")'
    elif "\\" in line:
        remedy = "write paths with / or put them in single quotes"
    elif re.search(r"=\s*-?\d+,\d", line):
        remedy = "write numbers with a decimal point"
    else:
        remedy = 'write key = value, once each, with text in "quotes" and numbers without units'
    return f": {line!r}; {remedy}"


def apply_settings(document: dict[str, Any], settings: Iterable[str]) -> None:
    """Applies `--set KEY=VALUE`. A value that is not TOML is text; `links[0]` is the first link."""
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        steps = re.sub(r"\[(\d+)\]", r".\1", key).split(".")
        if not equals or not all(steps):
            raise UsageError(f"--set {setting}: write KEY=VALUE, such as tracking.period_s=100")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            value = text
        holder: Any = document
        try:
            for step in steps[:-1]:
                holder = holder[int(step)] if isinstance(holder, list) else holder.setdefault(step, {})
            holder[int(steps[-1]) if isinstance(holder, list) else steps[-1]] = value
        except (AttributeError, IndexError, TypeError, ValueError):
            raise ConfigError(f"--set {setting}: the site has no such place; lists count from 0") from None


def validate(model: type[Model], document: dict[str, Any], path: Path) -> Model:
    try:
        return model.model_validate(document)
    except ValidationError as error:
        raise refusal(path, [_describe(model, problem) for problem in error.errors()]) from None


def refusal(path: Path, problems: Sequence[str]) -> ConfigError:
    lines = [f"{path}: {problem}" for problem in problems[:MAX_PROBLEMS_SHOWN]]
    if len(problems) > MAX_PROBLEMS_SHOWN:
        lines.append(f"and {len(problems) - MAX_PROBLEMS_SHOWN} more")
    return ConfigError("\n".join(lines))


def suggest(word: str, choices: Sequence[str]) -> str:
    close = difflib.get_close_matches(word, choices, n=1)
    if close:
        return f"did you mean {close[0]}?"
    return f"use one of {', '.join(choices[:20])}" if choices else "there are none"


def _describe(model: type[BaseModel], problem: ErrorDetails) -> str:
    steps = [step for step in problem["loc"] if step != "[key]"]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).removeprefix(".")
    match problem["type"]:
        case "extra_forbidden":
            return f"{key} is not a known key; {suggest(str(steps[-1]), _keys_at(model, steps[:-1]))}"
        case "missing":
            return f"{key} is missing; add it"
        case "value_error":
            return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
        case "model_type" | "dict_type":
            need = f"must be a table, written [{key}]"
        case "list_type" if isinstance(problem["input"], dict):
            return f"{key} must be a list of tables; write [[{key}]] above each"
        case "float_type" | "int_type" if isinstance(problem["input"], str):
            need = "must be a number, without quotes or a unit"
        case "greater_than" | "greater_than_equal" | "less_than" | "less_than_equal":
            ((kind, limit),) = problem["ctx"].items()
            words = {"gt": "above", "ge": "at least", "lt": "below", "le": "at most"}[kind]
            need = f"must be {words} {limit:g}"
        case _:
            need = re.sub(r"^\w+ should", "must", problem["msg"])
    return f"{key} is {repr(problem['input'])[:60]}; it {need}"


def _keys_at(model: type[BaseModel], steps: Sequence[str | int]) -> list[str]:
    annotation: Any = model
    for step in steps:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            annotation = annotation.model_fields[str(step)].annotation
            if type(None) in get_args(annotation):
                annotation = get_args(annotation)[0]
        else:
            annotation = get_args(annotation)[-1]
    return list(annotation.model_fields)
