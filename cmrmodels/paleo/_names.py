"""The taxon of each occurrence at a chosen rank, and what open nomenclature says about it."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmrmodels._util import Array, listing, suggest
from cmrmodels.exceptions import DataError
from cmrmodels.paleo._assign import distinct
from cmrmodels.paleo._bins import find_column

# A code below 0 is one of these reasons for having no taxon.
UNIDENTIFIED, PLACEHOLDER = -1, -2
# Their markers among names, since a user's labels may be any strings or numbers.
_NO_NAME, _STAND_IN = object(), object()

_NAME_COLUMNS = ["accepted_name", "taxon_name", "identified_name", "scientific_name", "taxon", "name", "species"]
_DEPTH = {"genus": 1, "subgenus": 1, "species": 2, "subspecies": 2}
_HIGHER = {"subfamily", "tribe", "family", "superfamily", "suborder", "order", "subclass", "class", "phylum"}
_PLACEHOLDER = re.compile(
    r"no_\w+_specified|unknown|uncertain|unnamed|unassigned|none|n/?a|incertae[ _]sedis|not (specified|reported)|\W*",
    re.IGNORECASE,
)
_INDET = re.compile(r"(?<![a-z])(indet|undet|indeterminate|unidentified)(?![a-z])", re.IGNORECASE)
_LATIN_ENOUGH = re.compile(r"(idae|inae|aceae)$|\w spp?\.?$")
# A genus or binomial that no rule has anything to say about: the words that matter start so, or are shorter.
_PLAIN = re.compile(
    r"(?!Un|Inde|Incertae|Genus|Species|Taxon|Family|None|Subgen)([A-Z][a-z]{3,})(?<!ae)"
    r"(?: (?!un|inde|subgen)([a-z]{4,}))?"
)
_MAY_DOUBT = re.compile(r"[?\"'“”‘’]|\b(cf|aff|nr|gr)\b", re.IGNORECASE)
_NOT_NAMES = {"genus", "species", "new", "taxon", "family"}
_DOUBT = {"cf", "aff", "?", "nr", "gr"}
_SILENT = {"n", "nov", "gen", "subgen", "et", "ex"}


@dataclass(frozen=True)
class Name:
    """A name's genus and epithet, as far as it has them, and whether each is in doubt."""

    words: tuple[str, ...]
    doubts: tuple[bool, ...]
    indet: bool


@dataclass(frozen=True)
class Taxa:
    """For each occurrence, an index into the sorted names, and whether the identification is in doubt."""

    names: list[Any]
    codes: Array
    doubtful: Array
    source: str
    notes: list[str]
    alarms: list[str]


def parse_name(text: str) -> Name:
    """A qualifier before a word, a question mark on it, or quotation marks around it put that word in doubt."""
    indet = bool(_INDET.search(re.sub(r"<[^>]*>", "", text)))
    text = re.sub(r"\bn(ov)?\.\s*(sp|gen|subgen|ssp)\.|\bsensu (lato|stricto)\b|\([^)]*\)", " ", text, flags=re.I)
    text = re.sub(r"<[^>]*>", " sp. ", text).replace("_", " ")
    words: list[str] = []
    doubts: list[bool] = []
    doubt = False
    for token in re.sub(r"\b(cf|aff)\.", r"\1 ", text, flags=re.I).split():
        bare = token.strip("?\"'“”‘’.,").lower() or token
        if bare in _DOUBT:
            doubt = True
        elif bare in _SILENT and (words or token.islower()):
            continue
        elif bare in ("sp", "spp") or _INDET.fullmatch(bare) or not re.fullmatch(r"[^\W\d][\w-]+", bare):
            break
        elif words and token.lstrip("?\"'“‘")[0].isupper() and not text.isupper() and not text.istitle():
            break  # An author's name.
        else:
            words.append(bare if words else bare.capitalize())
            doubts.append(doubt or bool(re.search(r"[?\"'“”‘’]", token)))
            doubt = False
    if doubt and doubts and text.rstrip().endswith("?"):
        doubts[-1] = True
    return Name(tuple(words[:2]), tuple(doubts[:2]), indet)


def is_placeholder(value: Any) -> bool:
    return isinstance(value, str) and _PLACEHOLDER.fullmatch(value.strip()) is not None


def find_taxa(occurrences: pd.DataFrame, rank: str) -> Taxa:
    """Names come from the column of that rank. A genus or species can also be cut from a full name."""
    depth = {"genus": 1, "species": 2}.get(rank.lower())
    column, ranks = find_column(occurrences, rank), None
    if column is None and depth is not None:
        column = next((found for name in _NAME_COLUMNS if (found := find_column(occurrences, name)) is not None), None)
        ranks = None if column is None else find_column(occurrences, re.sub("_name$", "", column.lower()) + "_rank")
    if column is None:
        hint = " A download from the Paleobiology Database has it with show=class." * (rank.lower() in _HIGHER)
        raise DataError(f"The occurrences have no column for rank={rank!r}. {suggest(rank, occurrences.columns)}{hint}")
    values = _with_genus(occurrences, column) if depth == 2 else occurrences[column]
    codes, texts = distinct(values)
    is_latin = depth is not None or rank.lower() in _HIGHER
    own_column = str(column).lower() == rank.lower()
    notes = []
    if is_latin and own_column and _are_labels(texts, depth or 1):
        is_latin = False
        notes.append(f"The values of {column!r} are not Latin names, so each was taken as it stands.")
    # Two flat lists, because a tuple kept for each of many names keeps the garbage collector busy.
    read, doubts = [], []
    for text in texts:
        name, doubt = _read(text, (depth or 1) if is_latin else None, own_column)
        read.append(name)
        doubts.append(doubt)

    found = set(read) - {_NO_NAME, _STAND_IN}
    names = sorted(found, key=str if len(set(map(type, found))) > 1 else None)
    number = {name: i for i, name in enumerate(names)} | {_NO_NAME: UNIDENTIFIED, _STAND_IN: PLACEHOLDER}
    taxon = np.array([number[name] for name in read], np.int32)[codes]
    doubtful = np.array(doubts)[codes]
    if ranks is not None and depth is not None:
        rank_codes, rank_names = distinct(occurrences[ranks])
        coarse = np.array(
            [name is not None and _DEPTH.get(str(name).lower().strip(), 0) < depth for name in rank_names]
        )
        taxon[coarse[rank_codes] & (taxon >= 0)] = UNIDENTIFIED
    if is_latin and (identified := find_column(occurrences, "identified_name")) not in (None, column):
        doubtful |= _doubts(occurrences[identified], depth, taxon, number)
    return Taxa(
        names, taxon, doubtful & (taxon >= 0), str(column), notes, _merges(texts, read, doubts) if own_column else []
    )


def _are_labels(texts: list, depth: int) -> bool:
    """Whether a column mostly holds codes such as "AMRO" or "Genus 12", which must be neither cut nor dropped."""
    named = [text for text in texts if isinstance(text, str) and not is_placeholder(text) and not _INDET.search(text)]
    sample = named[:: len(named) // 500 + 1]
    latin = [isinstance(_read(text, depth, False)[0], str) or bool(_LATIN_ENOUGH.search(text)) for text in sample]
    return sum(latin) * 2 < len(sample)


def _read(text: Any, depth: int | None, own_column: bool) -> tuple[Any, bool]:
    """The name that a cell gives at this depth, and whether it is in doubt. Without a depth, any label is a name."""
    if text is None:
        return _NO_NAME, False
    if not isinstance(text, str):
        return text, False
    if depth is not None and (found := _PLAIN.fullmatch(text)) and (depth == 2 or not own_column or not found[2]):
        return found[1] if depth == 1 else text if found[2] else _NO_NAME, False  # Most names, and ten times as fast.
    if is_placeholder(text):
        return _STAND_IN, False
    if depth is None:
        return (_NO_NAME if _INDET.search(text) else " ".join(text.split())), False
    if own_column and re.fullmatch(r"[A-Za-z]|\S*\d\S*", text):
        return text, False  # A code, which names the same taxon throughout the table.
    name = parse_name(text)
    if name.indet and len(name.words) < 2:
        return _NO_NAME, False
    if _is_informal(text, name, depth, own_column):
        return _STAND_IN, False
    if len(name.words) < depth or (not own_column and re.search(r"(idae|inae|aceae)$", name.words[0])):
        return _NO_NAME, False
    if own_column and depth == 1 and len(name.words) > 1:
        # A column of genera holds one word each, so this is a label of the user's, such as "Favia group".
        return " ".join(text.split()), any(name.doubts)
    return " ".join(name.words[:depth]), any(name.doubts[:depth])


def _is_informal(text: str, name: Name, depth: int, own_column: bool) -> bool:
    """Names such as "Genus A", "gen. nov." and "Favia sp. 2", which mean something only within one study."""
    if not name.words or name.words[0].lower() in _NOT_NAMES:
        return True
    if depth == 2 and len(name.words) == 1:
        return re.search(r"<|\b(sp\.?\s*\w|n(ov)?\.\s*sp)", re.sub(r"\bspp\b", "", text)) is not None
    return own_column and len(name.words) == 1 and re.fullmatch(r"\w+ [A-Z0-9]{1,2}", text.strip()) is not None


def _with_genus(occurrences: pd.DataFrame, column: Any) -> pd.Series:
    """Species as binomials, where the table has the genus in one column and only the epithet in another."""
    values = occurrences[column]
    if str(column).lower() != "species":
        return values
    codes, texts = distinct(values)
    lone = [isinstance(text, str) and len(parse_name(text).words) < 2 for text in texts]
    epithets = [alone and bool(re.fullmatch(r"[a-z?\"'. ]{2,}", text)) for text, alone in zip(texts, lone, strict=True)]
    genus = find_column(occurrences, "genus")
    if genus is None:
        if sum(epithets) * 2 > len(texts) - 1:
            raise DataError(
                f"The column {column!r} holds epithets such as {texts[epithets.index(True)]!r}, and different genera "
                "share those. Add a column 'genus', or write the full names."
            )
        return values
    pairs = pd.DataFrame({"genus": occurrences[genus].astype(object), "species": values.astype(object)})
    pair_codes = pairs.groupby(["genus", "species"], dropna=False, sort=False).ngroup().to_numpy()
    joined = []
    for row in np.unique(pair_codes, return_index=True)[1]:
        first, second = pairs.iat[row, 0], texts[codes[row]]
        if not lone[codes[row]] or is_placeholder(second):
            joined.append(second)
        elif isinstance(first, str) and not is_placeholder(first):
            repeats_genus = parse_name(second).words == parse_name(first).words and not epithets[codes[row]]
            joined.append(second if repeats_genus else f"{first} {second.lower()}")
        else:
            joined.append(None)
    return pd.Series(np.array(joined, dtype=object)[pair_codes])


def _doubts(identified: pd.Series, depth: int | None, taxon: Array, number: dict[Any, int]) -> Array:
    """The database drops qualifiers from its accepted names, and keeps them in the original identification."""
    codes, texts = distinct(identified)
    parsed = [parse_name(text) if isinstance(text, str) and _MAY_DOUBT.search(text) else None for text in texts]
    if depth is not None:
        return np.array([name is not None and any(name.doubts[:depth]) for name in parsed])[codes]
    # A doubtful genus leaves its family certain, so at a higher rank only doubt about that very name counts.
    doubted = [number.get(name.words[0], -1) if name is not None and any(name.doubts[:1]) else -1 for name in parsed]
    return np.array(doubted)[codes] == taxon


def _merges(texts: list, read: list, doubts: list[bool]) -> list[str]:
    """Tell of spellings that were merged, other than by dropping a qualifier."""
    first: dict[str, str] = {}
    merged = []
    for text, name, doubt in zip(texts, read, doubts, strict=True):
        if isinstance(name, str) and not doubt and first.setdefault(name, text) != text:
            merged.append(f"{first[name]!r} with {text!r}")
    return [f"Merged names that differ in case, subgenus or ending: {listing(merged, 3, quote=False)}."] * bool(merged)
