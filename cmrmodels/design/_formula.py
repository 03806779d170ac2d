"""From the text of a formula to each parameter's terms."""

import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import formulaic
from formulaic.errors import FormulaicError

from cmrmodels.design._expression import Expression
from cmrmodels.exceptions import CMRWarning, FormulaError

Term = tuple[Expression, ...]
_EXAMPLE = "'phi ~ time + size, p ~ group'"


@dataclass(frozen=True)
class Formula:
    """The right-hand side for one parameter. The intercept is the term without factors."""

    text: str
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...] = ()
    random: tuple[Term, ...] = ()

    @cached_property
    def expressions(self) -> list[Expression]:
        return list(dict.fromkeys([*(e for term in self.terms + self.random for e in term), *self.offsets]))


def term_name(term: Term) -> str:
    return ":".join(factor.text for factor in term) or "Intercept"


def split_formulas(formula: Any) -> dict[str, str]:
    """Each parameter's right-hand side, from one string or from a mapping."""
    if isinstance(formula, Mapping):
        pieces = [_from_mapping(name, terms) for name, terms in formula.items()]
    elif isinstance(formula, str):
        pieces = _pieces(formula)
    else:
        raise FormulaError(
            f"A formula is a string such as {_EXAMPLE}, or a mapping from parameter to terms; got "
            f"{type(formula).__name__}. The formula comes first, then the data."
        )
    found: dict[str, str] = {}
    for piece in pieces:
        sides = _split(piece, "~")
        name = sides[0].strip()
        if len(sides) != 2 or not re.fullmatch(r"\w+", name):
            raise FormulaError(
                f"{piece.strip()!r} is not of the form 'parameter ~ terms'. Separate the parameters with commas, "
                f"as in {_EXAMPLE}."
            )
        if name in found:
            raise FormulaError(f"{name!r} has more than one formula. Join their terms with +.")
        if not sides[1].strip():
            raise FormulaError(f"'{name} ~' has no terms. For a constant write '{name} ~ 1'.")
        found[name] = sides[1].strip()
        _warn_of_powers(found[name])
    return found


def _warn_of_powers(text: str) -> None:
    if "^" in text or "**" in text:
        outside = set(_outside_brackets(text))
        bare = "".join(symbol if at in outside else "_" for at, symbol in enumerate(text))
        if power := re.search(r"\b[^\W\d_][\w.]*\s*(?:\^|\*\*)\s*(\d+)", bare):
            base = re.split(r"\^|\*\*", text[power.start() : power.end()])[0].strip()
            message = f"In a formula, {base} to a power is just {base}. For arithmetic write I({base}**{power[1]})."
            warnings.warn(message, CMRWarning, stacklevel=4)


def _from_mapping(name: str, terms: Any) -> str:
    if not isinstance(terms, str | int):
        raise FormulaError(
            f"The terms for {name!r} must be one string, got {terms!r}. To fit several, use cmr.fit_set()."
        )
    sides = _split(str(terms), "~")
    return f"{name} ~ {sides[1] if len(sides) == 2 and sides[0].strip() in ('', name) else terms}"


def _pieces(text: str) -> list[str]:
    pieces: list[str] = []
    for part in _split(text, ",;"):
        for number, line in enumerate(filter(str.strip, _split(part, "\n"))):
            continues = number and (line.lstrip()[0] in "+-*:/" or pieces[-1].rstrip()[-1] in "+-*:/~")
            if continues:
                pieces[-1] += " " + line.strip()
            else:
                pieces.append(line)
    return pieces


def _outside_brackets(text: str) -> Iterator[int]:
    """The positions that no bracket or quote encloses."""
    opened: list[int] = []
    for at, symbol in enumerate(text):
        inside = text[opened[-1]] if opened else " "
        if inside in "'\"`":
            if symbol == inside:
                opened.pop()
        elif symbol in "([{'\"`":
            opened.append(at)
        elif symbol in ")]}":
            if inside + symbol not in ("()", "[]", "{}"):
                raise FormulaError(f"This bracket closes nothing:\n    {text}\n    {' ' * at}^")
            opened.pop()
        elif not opened:
            yield at
    if opened:
        raise FormulaError(f"This is never closed:\n    {text}\n    {' ' * opened[-1]}^")


def _split(text: str, separators: str) -> list[str]:
    cuts = [-1, *(at for at in _outside_brackets(text) if text[at] in separators), len(text)]
    return [text[cuts[i] + 1 : cuts[i + 1]] for i in range(len(cuts) - 1)]


@lru_cache(maxsize=1024)
def parse(text: str) -> Formula:
    """Parse one right-hand side."""
    fixed, random = [], []
    for part in _split(text, "+"):
        inner = part.strip()
        bracketed = inner.startswith("(") and next(_outside_brackets(inner), None) is None
        sides = _split(inner[1:-1], "|") if bracketed else []
        if len(sides) != 2:
            fixed.append(part)
        elif sides[0].strip() == "1":
            random += [term for term in _terms(sides[1]) if term]
        else:
            raise FormulaError(f"{inner} is a random slope. Only random intercepts, (1 | factor), are supported.")
    terms, offsets = [], []
    for term in _terms("+".join(fixed) or "1"):
        if not any(factor.is_offset for factor in term):
            terms.append(term)
        elif len(term) == 1:
            offsets.append(term[0])
        else:
            raise FormulaError(f"An offset cannot be part of an interaction, as in {term_name(term)!r}.")
    return Formula(text, tuple(terms), tuple(offsets), tuple(dict.fromkeys(random)))


def _terms(text: str) -> list[Term]:
    try:
        parsed = formulaic.Formula(text)
    except (FormulaicError, SyntaxError) as error:
        message, _, marked = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n\n")
        if "|" in text:
            message = "A random intercept is a term of its own, as in 'x + (1 | time)'."
        elif "`.` operator" in message:
            message = "Name each covariate: '.' for all of them is not supported."
        elif "literal" in message.lower():
            message = "A term cannot have a number in it. For arithmetic use I(), as in I(2 * x)."
        place = f"\n    {text}\n    {' ' * marked.index('⧛')}^" if "⧛" in marked else ""
        raise FormulaError(f"Cannot parse {text.strip()!r}. {message}{place}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise FormulaError(f"{text.strip()!r} has a bare '|'. A random intercept needs brackets: (1 | time).")
    terms = []
    for term in parsed:
        kinds = {factor.expr: factor.eval_method.value for factor in term.factors}
        if any(kind == "literal" and code != "1" for code, kind in kinds.items()):
            raise FormulaError(f"The term {str(term)!r} has a number in it. For arithmetic use I(), as in I(2 * x).")
        terms.append(tuple(Expression(code, kind == "lookup") for code, kind in kinds.items() if kind != "literal"))
    return terms


def formula_text(terms: Any, offsets: Any = (), random: Any = ()) -> str:
    """A right-hand side that parses back to these terms."""

    def code(term: Term) -> str:
        return ":".join(factor.code for factor in term)

    parts = [*map(code, filter(None, terms)), *(o.text for o in offsets), *(f"(1 | {code(term)})" for term in random)]
    return " + ".join(parts if () in terms else ["0", *parts]) or "1"
