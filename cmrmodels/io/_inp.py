"""MARK's input files: records that end in a semicolon, each a history, its frequencies and its covariates."""

import json
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, as_names, warn
from cmrmodels.data import DESCRIPTION
from cmrmodels.exceptions import DataError
from cmrmodels.io._cells import Column, Numbers, tidy
from cmrmodels.io._layout import MAX_COLUMNS
from cmrmodels.io._text import File
from cmrmodels.io._units import Units, assemble, check_histories, frequencies, group_table

_HISTORY = re.compile(r"[01.]+(,.*)?")


@dataclass(frozen=True)
class Inp:
    """The records of a file as words, the line that each starts on, and the comments by their last line."""

    file: File
    records: list[list[str]]
    lines: Array
    comments: dict[int, str]
    description: dict[str, Any]

    @property
    def is_matrix(self) -> bool:
        return [word.lower() for word in self.records[0][:2]] == ["recovery", "matrix"]

    @property
    def is_nests(self) -> bool:
        return "".join(self.records[0]).lower().startswith("nestsurvival")

    @property
    def width(self) -> int:
        """The number of fields, which must be the same in every record."""
        widths = np.array([len(record) for record in self.records])
        usual = int(np.bincount(widths).argmax())
        if (odd := widths != usual).any():
            at = odd.argmax()
            hint = " Is the semicolon at its end missing?" * bool(widths[at] >= 2 * usual)
            raise self.file.error(self.lines[at], f"this record has {widths[at]} fields, but most have {usual}.{hint}")
        if usual > MAX_COLUMNS:
            raise self.file.error(self.lines[0], f"this record has {usual:,} fields, and the limit is {MAX_COLUMNS:,}.")
        return usual


def is_inp(file: File) -> bool:
    """Decided by content, because tables get named .inp and MARK's files get named .txt."""
    if file.is_workbook:
        return False
    head = file.content[:200_000].decode(errors="ignore")
    lines = [line.strip() for line in _split_comments(head)[0].split("\n") if line.strip()][:200]
    if any(re.search(r"""(^|[\s,;|])["']?ch["']?($|[\s,;|])""", line, re.I) for line in lines[:30]):
        return False
    records = sum(bool(re.fullmatch(r'"?[\w.]+[\s,][^;]*;[",]*', line)) for line in lines)
    return bool(re.search(r"(?i)\.inp(\.gz|\.bz2|\.xz)?$", file.name)) or records * 2 > len(lines)


def _split_comments(text: str) -> tuple[str, dict[int, str], int | None]:
    """The text without comments but with their line ends, the comments, and the line of one that is never closed."""
    comments: dict[int, list[str]] = {}
    kept, line, position = [], 1, 0
    while (start := text.find("/*", position)) >= 0:
        kept.append(text[position:start])
        line += kept[-1].count("\n")
        if (end := text.find("*/", start + 2)) < 0:
            return "".join(kept), {}, line
        comment = text[start + 2 : end]
        kept.append(" " + "\n" * comment.count("\n"))
        line += comment.count("\n")
        comments.setdefault(line, []).append(comment)
        position = end + 2
    return "".join([*kept, text[position:]]), {at: " ".join(parts) for at, parts in comments.items()}, None


def parse_inp(file: File) -> Inp:
    text, comments, unclosed = _split_comments(file.content.decode())
    if unclosed is not None:
        raise file.error(unclosed, "this comment is never closed with */.")
    for line, comment in comments.items():
        if swallowed := re.search(r"\s([01.]{2,})\s[-\d\s.,]{1,200};", comment.rpartition("/*")[0]):
            start = line - comment.count("\n")
            raise file.error(start, f"this comment lacks its */, and hides the record {swallowed[1]!r}.")
    records: list[list[str]] = []
    lines: list[int] = []
    pending: list[str] = []
    for number, row in enumerate(text.replace('"', " ").split("\n"), start=1):
        *ended, rest = tidy(row).split(";")
        if not records and not pending and not ended and not _starts_record(rest):
            continue  # A title that was not marked as a comment.
        for i, part in enumerate([*ended, rest]):
            if (words := _words(part)) and not pending:
                lines.append(number)
            pending += words
            if pending and i < len(ended):
                records.append(pending)
                pending = []
    if pending:
        raise file.error(lines[-1], "this record does not end with a semicolon, as each must in a MARK input file.")
    if not records:
        raise DataError(f"{file.name} has neither MARK's records, such as '0110 1;', nor a header with a 'ch' column.")
    return Inp(file, records, np.array(lines), comments, _description(file, comments))


def _starts_record(text: str) -> bool:
    """Whether a line without a semicolon is data, even if mistyped, and so not to be skipped as a title."""
    words = text.split()
    if words and (
        _HISTORY.fullmatch(words[0])
        or words[0].lower() == "recovery"
        or (text.lower().split()[:2] == ["nest", "survival"] and "=" in text)
    ):
        return True
    return bool(words) and any(map(str.isdigit, words[0])) and all(re.fullmatch(r"[-+\d.,]+", w) for w in words[1:])


def _words(text: str) -> list[str]:
    # A comma that touches the history separates fields. Any other is a decimal comma.
    words = text.split()
    return text.replace(",", " ").split() if words and "," in words[0] else words


def _description(file: File, comments: dict[int, str]) -> dict[str, Any]:
    for line, comment in comments.items():
        if comment.strip().startswith(DESCRIPTION):
            try:
                found = json.loads(comment.strip().removeprefix(DESCRIPTION))
            except (ValueError, RecursionError):
                found = None
            if not isinstance(found, dict):
                raise file.error(line, f"the comment that starts with {DESCRIPTION!r} is damaged. Remove it.")
            return found
    return {}


def inp_units(
    inp: Inp, groups: Any, covariates: Any, length: int | None, decimal: str | None, states: str = "1"
) -> Units:
    """The histories of a file, with its columns of numbers divided into frequencies and covariates."""
    file, lines = inp.file, inp.lines
    ch = check_histories(file, lines, Column.of(record[0] for record in inp.records), length, states)
    if (width := inp.width) == 1:
        raise file.error(lines[0], "the history needs a frequency after it, as in '0110 1;'.")
    columns = [Column.of(record[i] for record in inp.records) for i in range(1, width)]
    reader = Numbers.settle(file, lines, columns, decimal, " ")
    numbers = [reader.numbers(f"field {i}", column) for i, column in enumerate(columns, start=2)]
    if groups is None and covariates is None:
        groups, covariates = inp.description.get("groups"), inp.description.get("covariates")
    table, names = _divide(inp, numbers, groups, covariates)
    hint = " If it is a covariate, name it in covariates=."
    freq = [frequencies(file, lines, numbers[i], f"the frequency in field {i + 2}", hint) for i in range(len(table))]
    if any(column.dtype.kind == "f" for column in freq[1:]) and all(freq[0] % 1 == 0) and freq[0].all():
        at = next(i for i, column in enumerate(freq) if column.dtype.kind == "f")
        warn(f"{file.name}: field {at + 2} was read as a group's frequencies, but has fractions, unlike field 2.{hint}")
    values: dict[str, Any] = dict(zip(names, numbers[len(table) :], strict=True))
    values |= labels_of(inp, [*names, *table.columns])
    units = assemble(file, lines, ch, np.column_stack(freq), table, values)
    units.keywords = {
        name: inp.description[name] for name in ("times", "intervals", "seasons") if name in inp.description
    }
    return units


def labels_of(inp: Inp, taken: list[str]) -> dict[str, list[str | None]]:
    """The comments beside the records as a covariate, if most have one."""
    # A comment on a line of several records cannot be told to belong to one of them.
    alone = inp.lines[~pd.Index(inp.lines).duplicated(keep=False)].tolist()
    comments = {line: " ".join(inp.comments[line].split()) for line in alone if line in inp.comments}
    labels = [comments.get(line) or None for line in inp.lines.tolist()]
    name = str(inp.description.get("label", "label"))
    return {name: labels} if sum(map(bool, labels)) * 2 > len(labels) and name not in taken else {}


def _divide(inp: Inp, numbers: list[Array], groups: Any, covariates: Any) -> tuple[pd.DataFrame, list[str]]:
    """The groups of the frequency columns, and the names of the covariates after them."""
    n, names = len(numbers), as_names(covariates, "covariates")
    has = f"each record has {n} {'number' if n == 1 else 'numbers'} after its history"
    whole = [bool((column == np.round(column)).all()) for column in numbers]
    # Frequencies may be fractions, but a fraction after the first is more likely a covariate that was not named.
    unsure = covariates is None or not all(whole[1 : max(n - len(names), 0)])
    if groups is None and unsure and n > 1 and not _one_group_a_line(numbers[: n - len(names)]):
        most = max([*whole, False].index(False), 1)
        as_groups = f"groups={most}" + (f", covariates={_some_names(n - most)}" if most < n else "")
        raise inp.file.error(
            inp.lines[0],
            f"{has}, and the file does not say which are the frequencies of groups and which are covariates. Pass "
            f"groups= (their labels or their number) and covariates= (their names): {as_groups}"
            + (f", or covariates={_some_names(n - 1)} for a single group." if most > 1 else "."),
        )
    if groups is None and len(names) >= n:
        raise inp.file.error(inp.lines[0], f"{has}: too few for a frequency and the {len(names)} covariates named.")
    table = group_table(n - len(names) if groups is None else groups)
    if len(table) + len(names) != n:
        raise inp.file.error(
            inp.lines[0],
            f"{has}, but groups= and covariates= account for {len(table)} + {len(names)}. Name every column.",
        )
    return table, names


def _some_names(count: int) -> str:
    return "[1 name]" if count == 1 else f"[{count} names]"


def _one_group_a_line(numbers: list[Array]) -> bool:
    """Whether each record has one number that is not 0, so that a covariate would be 0 for every unit."""
    return bool(((np.column_stack(numbers) != 0).sum(axis=1) == 1).all())
