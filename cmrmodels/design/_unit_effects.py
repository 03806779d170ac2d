"""The term ``(1 | unit)``. Its standard deviation is a parameter of its own, which no formula names."""

from dataclasses import replace

from cmrmodels._util import listing
from cmrmodels.design._component import Component
from cmrmodels.design._formula import Formula, RandomTerm, term_name
from cmrmodels.design._parameter import OF_UNITS, TOTALS, Parameter
from cmrmodels.design._source import Source
from cmrmodels.exceptions import FormulaError, ModelError

# The nodes of the quadrature multiply with each term.
_MOST_TERMS = 2


def with_unit_terms(formula: Formula, source: Source, integrate: bool) -> Formula:
    """A covariate called "unit" is an ordinary factor, unless it only names the units and they are to be integrated."""
    data = source.data
    if not any(term_name(term.group) == "unit" for term in formula.random):
        return formula
    names_units = "unit" in data.units and data.units["unit"].is_unique and data.freq.max() <= 1

    def settled(term: RandomTerm) -> RandomTerm:
        plain = term.effects == ((),)
        if term_name(term.group) != "unit" or (source.has("unit") and not (integrate and names_units and plain)):
            return term
        if not plain:
            raise FormulaError(f"{term.text} is not offered: units can differ in their intercept, with (1 | unit).")
        return replace(term, structure="unit")

    return replace(formula, random=tuple(map(settled, formula.random)))


def unit_parameters(components: list[Component], source: Source, classes: int) -> list[Parameter]:
    """The standard deviation of each such term."""
    having = [c for c in components if any(term.structure == "unit" for term in c.terms.formula.random)]
    if len(having) > _MOST_TERMS:
        raise ModelError(
            f"At most {_MOST_TERMS} parameters can have (1 | unit), not {listing(c.name for c in having)}."
        )
    for component in having:
        name = component.name
        if classes > 1:
            raise ModelError("(1 | unit) and 'mixture' are two models of differences between units. Keep one of them.")
        if source.data.is_marray:
            source.data.need_whole_histories(f"(1 | unit) in the formula for {name}")
        if component.parameter.kind in TOTALS:
            raise ModelError(f"{name} counts units, so it cannot differ between them. Leave (1 | unit) out of it.")
        if source.data.kind == "finds":
            raise ModelError(
                "(1 | unit) is not offered for finds. The parameter 'spread' lets taxa differ in sampling."
            )
        if not (component.link.open and component.is_bounded):
            raise ModelError(f"With the {component.link.name} link, (1 | unit) would take {name} beyond its range.")
    meaning = "standard deviation between units"
    return [Parameter(c.name + OF_UNITS, meaning, axes=("unit",), kind="positive", start=0.8) for c in having]
