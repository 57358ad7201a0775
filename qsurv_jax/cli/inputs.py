"""Declared inputs on the command line: the values of `--inputs`, and the table that `--attention` writes."""

import ast
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import pandas as pd

from qsurv_jax._base.errors import InputError, check_choice
from qsurv_jax.analysis.attention import bags_of, check_bags, instance_tables
from qsurv_jax.cli.flags import split_items
from qsurv_jax.io.inputs.column import Declaration
from qsurv_jax.io.inputs.declared import DECLARED_KINDS
from qsurv_jax.io.tables.cells import find_columns
from qsurv_jax.models.predictor import Predictor


def declarations(texts: Sequence[str]) -> dict[str, Declaration | None]:
    """The keyword `inputs`, from the likes of `slide`, `slide=bag,rna=vector` and `slide=bag:sample=256`."""
    declared: dict[str, Declaration | None] = {}
    for text in texts:
        has_options = ":" in text.partition("=")[2]
        for item in [text] if has_options else split_items([text]):
            name, _, kind = map(str.strip, item.partition("="))
            if name in declared:
                raise InputError(f"`--inputs` names {name!r} twice.", "Name it once.")
            declared[name] = _declaration(*kind.split(":")) if kind else None
    return declared


def _declaration(word: str, *options: str) -> Declaration:
    check_choice("kind of input", word.lower(), DECLARED_KINDS)
    kind: Any = DECLARED_KINDS[word.lower()][0]
    types = {field.name: field.type for field in dataclasses.fields(kind)}
    keywords: dict[str, object] = {}
    for option in options:
        name, has_value, text = option.partition("=")
        name = name.strip().replace("-", "_")
        check_choice(f"option of a {word.lower()}", name, types)
        if not has_value:
            keywords[name] = True
        else:
            keywords[name] = text if types[name] == str | None else _value(text)
    return kind(**keywords)


def _value(text: str) -> Any:
    """A number, `true`, `false`, `none` or a word; or a tuple of them, if there are commas."""
    if "," in text:
        return tuple(map(_value, split_items([text.strip("()[]")])))
    try:
        return ast.literal_eval(text.capitalize())
    except (ValueError, SyntaxError):
        return text


def attention_tables(
    model: Predictor, frame: pd.DataFrame, as_read: pd.DataFrame, identifiers: Sequence[Hashable]
) -> Iterator[pd.DataFrame]:
    """The blocks of a table with a line for each instance of each bag. The request is checked at once.

    Args:
        frame: The rows to answer for.
        as_read: The whole table, with its cells as the user wrote them. `row` counts its rows from 1.
        identifiers: Its columns to copy.
    """
    model = check_bags(model)
    leading = as_read[find_columns(as_read, identifiers)].convert_dtypes() if identifiers else as_read[[]]
    positions = as_read.index.get_indexer(frame.index)

    def blocks() -> Iterator[pd.DataFrame]:
        for bag in bags_of(model):
            for position, table in zip(positions, instance_tables(model, frame, bag), strict=True):
                table.insert(0, "row", position + 1)
                table.insert(1, "bag", str(bag))
                yield pd.concat([leading.iloc[[position] * len(table)].reset_index(drop=True), table], axis=1)

    return blocks()
