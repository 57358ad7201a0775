"""Blocks: groups of covariates of one kind, such as the genes of one assay.

A penalised Cox model gives each block a prior variance of its own. The user names the blocks, or else they
are found from the columns' names alone, so that every fold of a table has the same ones.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from qsurv_jax._base.diagnostics import Diagnostic, collect
from qsurv_jax._base.errors import InputError, first_few
from qsurv_jax.io.encoding.covariates import Column
from qsurv_jax.io.encoding.keywords import Blocks, as_list
from qsurv_jax.io.tables.cells import find_columns

MIN_COLUMNS = 10
"""The least size of a block that is found."""
MIN_COLUMNS_IN_LARGEST = 30
"""Without a group of this size none is found, so an ordinary clinical table has no blocks."""
MIN_FRACTION_OF_UNGROUPED = 0.1
"""A group far smaller than the rest of the table is chance, as the family `ZNF` is among genes' symbols."""
MIN_FRACTION_IN_PARTS = 0.9
"""A group is divided if smaller groups within it hold this much of it."""

SEPARATORS = re.compile(r"[\W_]+")
NUMBERED = re.compile(r"([^\W\d_]*)\d+")


def choose_blocks(frame: pd.DataFrame, covariates: Sequence[Hashable], blocks: Blocks) -> dict[Hashable, str]:
    """The name of the block of each covariate that is in one.

    Args:
        frame: The table.
        covariates: The labels of its covariates.
        blocks: The keyword of `fit`.
    """
    if blocks is None or isinstance(blocks, bool | np.bool_):
        return _found_blocks(covariates) if blocks is None or blocks else {}
    if not isinstance(blocks, Mapping):
        raise InputError(
            f"`blocks` must map each block's name to its columns, and is a {type(blocks).__name__}.",
            "Write `blocks={'rna': ['TP53', 'EGFR']}` or `blocks={'rna': '*_rnaseq'}`; or False for none.",
        )
    block_of: dict[Hashable, str] = {}
    is_covariate = set(covariates)
    for block, members in blocks.items():
        columns = _named_columns(frame, block, members)
        shared = [column for column in columns if column in block_of]
        if shared:
            raise InputError(
                f"`blocks` puts {first_few([repr(column) for column in shared])} in {block!r} and also in "
                f"another block, {block_of[shared[0]]!r}.",
                "Give each column to one block at most.",
            )
        if is_covariate.isdisjoint(columns):
            finding = f"The block {block!r} is not used, because none of its columns is a covariate."
            Diagnostic("unused-block", finding, "Leave it out of `blocks`.").warn()
        block_of |= dict.fromkeys(columns, block)
    return {column: block for column, block in block_of.items() if column in is_covariate}


def _named_columns(frame: pd.DataFrame, block: object, members: object) -> list[Hashable]:
    """The labels of a block's columns, each given by its name or by a pattern in which `*` is any text."""
    if not isinstance(block, str) or not block:
        raise InputError(f"A block's name must be text, such as 'rna', not {block!r}.")
    names = []
    for member in as_list(members):
        if isinstance(member, str) and "*" in member and member not in frame.columns:
            pattern = re.compile(".*".join(map(re.escape, member.split("*"))), re.DOTALL)
            matches = [column for column in frame.columns if pattern.fullmatch(str(column))]
            if not matches:
                raise InputError(f"In the block {block!r}: No column's name matches {member!r}.")
            names += matches
        else:
            names.append(member)
    if not names:
        raise InputError(f"The block {block!r} has no columns.", "Name some, or leave that block out.")
    try:
        return find_columns(frame, names)
    except InputError as error:
        raise InputError(f"In the block {block!r}: {error.finding}", error.advice) from None


def _found_blocks(covariates: Iterable[Hashable]) -> dict[Hashable, str]:
    """The blocks that the names show. The affix that most columns share takes them, and so on in turn."""
    ungrouped = {column: _affixes(column) for column in covariates}
    in_table = Counter(chain.from_iterable(ungrouped.values()))
    groups: dict[str, list[Hashable]] = {}
    while sizes := Counter(chain.from_iterable(ungrouped.values())):
        # Of equals, the rarer in the whole table is the more telling name.
        affix = max(sizes, key=lambda each: (sizes[each], -in_table[each]))
        if sizes[affix] < (MIN_COLUMNS if groups else MIN_COLUMNS_IN_LARGEST):
            break
        affix = _largest_part(affix, [each for each in ungrouped.values() if affix in each], sizes)
        groups[affix] = [column for column, affixes in ungrouped.items() if affix in affixes]
        for column in groups[affix]:
            del ungrouped[column]
    return {
        column: affix
        for affix, columns in groups.items()
        if len(columns) >= MIN_FRACTION_OF_UNGROUPED * len(ungrouped)
        for column in columns
    }


def _largest_part(affix: str, members: list[list[str]], sizes: Counter[str]) -> str:
    """The affix of a group's largest part, if it divides as `gene1_mut`, `gene1_cnv`, ... do; else its own.

    Args:
        affix: That of the group.
        members: The affixes of each of its columns.
        sizes: How many columns have each affix, in the group or outside it.
    """
    within = Counter(chain.from_iterable(members))
    parts = {part: size for part, size in within.items() if MIN_COLUMNS <= size == sizes[part] < len(members)}
    in_parts = sum(not parts.keys().isdisjoint(affixes) for affixes in members)
    return max(parts, key=parts.__getitem__) if in_parts >= MIN_FRACTION_IN_PARTS * len(members) else affix


def _affixes(name: Hashable) -> list[str]:
    """What a name may share with others of its kind: its last and first words, and a serial number's stem.

    >>> _affixes("TP53_mut"), _affixes("ENSG00000141510.18"), _affixes(7)
    (['mut', 'TP53', 'TP'], ['ENSG00000141510', 'ENSG'], ['numbered'])
    """
    words = [word for word in SEPARATORS.split(str(name)) if word]
    if not words:
        return []
    affixes = [word for word in (words[-1], words[0]) if not word.isdigit()]
    if numbered := NUMBERED.fullmatch(words[0]):
        affixes.append(numbered[1] or "numbered")
    return list(dict.fromkeys(affixes))


class BlockDiagnostics:
    """Gathers the diagnostics of the columns in blocks, so that each kind is given once for a block."""

    def __init__(self) -> None:
        self._found: dict[tuple[str, str], dict[Hashable, Diagnostic]] = defaultdict(dict)

    @contextmanager
    def of(self, column: Hashable, block: str) -> Iterator[None]:
        """A context for work on one column. If it is in no block, its diagnostics are given at once."""
        if not block:
            yield
            return
        with collect() as diagnostics:
            yield
        for diagnostic in diagnostics:
            self._found[block, diagnostic.code].setdefault(column, diagnostic)

    def warn(self) -> None:
        """Give the first diagnostic of each kind in each block, with the names of the other columns."""
        for (block, _), by_column in self._found.items():
            first = next(iter(by_column.values()))
            others = [repr(column) for column in by_column][1:]
            if others:
                likewise = f"Likewise, in the block {block!r}: {first_few(others, most=3)}."
                first = replace(first, finding=f"{first.finding} {likewise}")
            first.warn()


def block_summaries(offered: Iterable[Column]) -> list[str]:
    """A sentence on each block: its columns, and how many were dropped or have missing values."""
    by_block = defaultdict(list)
    for column in offered:
        if column.block:
            by_block[column.block].append(column)
    sentences = []
    for block, columns in by_block.items():
        used = [column for column in columns if not column.dropped]
        counts = {
            "categorical": sum(column.kind == "categorical" for column in used),
            "with missing values": sum(column.missing > 0 for column in used),
            "more dropped": len(columns) - len(used),
        }
        names = f" ({first_few([column.name for column in used], most=3)})" if used else ""
        remarks = "".join(f"; {count:,} {remark}" for remark, count in counts.items() if count)
        sentences.append(f"The block {block!r} has {len(used):,} column(s){names}{remarks}.")
    return sentences
