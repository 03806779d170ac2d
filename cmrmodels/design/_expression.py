"""The Python expressions inside formulas, such as ``scale(np.log(size))``.

They are interpreted and never passed to ``eval``. A formula can therefore reach only the data, the functions listed
here and those that the user hands over, which is what makes it safe to read one from a file.
"""

import ast
import inspect
import operator
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import patsy
from formulaic.transforms import TRANSFORMS

from cmrmodels._util import listing, plain, suggest
from cmrmodels.exceptions import CMRWarning, FormulaError

# Operations that wait on one another, as in a sum of so many columns. Each takes three of Python's 1,000 frames.
MAX_DEPTH = 200

_R_FUNCTIONS = {
    "factor as.factor ordered as.character": "For a factor write C(x), or C(x, levels=[...]) to order its levels.",
    "relevel": "For another reference level write C(x, Treatment('b')).",
    "ifelse if_else": "Write np.where(condition, a, b), or I(condition) for an indicator.",
    "as.numeric as.integer as.double": "Write I(x.astype(float)). Time, Age and Cohort are numbers already.",
    "cut": "Write pd.cut(x, 3) or pd.cut(x, [0, 5, 10]).",
    "ns s": "For a natural cubic spline write cr(x, df=4, constraints='center').",
    "c": "Write a list in square brackets, as in I(time.isin([3, 4])).",
    "interaction": "Write a:b.",
    "pmin pmax": "Write np.minimum(a, b) or np.maximum(a, b).",
    "mean sd": "Write x.mean() or x.std(), or center(x) or scale(x).",
    "is.na": "Make that a column of the data, or pass missing='drop' to leave such units out.",
}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "NULL": "None", "NA": "np.nan", "Inf": "np.inf"}
_R_SYNTAX = {
    r"%in%": "For R's x %in% c(3, 4) write I(x.isin([3, 4])).",
    r"%%|%/%": "For R's %% and %/% write % and //, inside I().",
    r"&&|\|\|(?!\s*\w+\s*\))": "For R's && and || write & and |, with brackets: I((a > 1) & (b < 2)).",
    r"!(?!=)": "For R's ! write ~, as in I(~(x > 1)).",
    r"\w\$\w|\w::\w": "Write the name alone, without R's table$ or package:: before it.",
}


def r_hint(text: str) -> str:
    """What to write for the first of R's idioms in this text, or nothing."""
    text = re.sub(r"""(["'`]).*?\1""", "_", text)
    hints = [hint for pattern, hint in _R_SYNTAX.items() if re.search(pattern, text)]
    for called in re.findall(r"(?<![\w.])([\w.]+)\(", text):
        hints += [f"{called}() is R's. {hint}" for names, hint in _R_FUNCTIONS.items() if called in names.split()]
    return hints[0] if hints else ""


@dataclass
class Categorical:
    """What ``C()`` returns."""

    data: Any
    contrasts: Any = None
    levels: Any = None


def _categorical(data: Any, contrasts: Any = None, levels: Any = None, *, contrast: Any = None) -> Categorical:
    return Categorical(data, contrast if contrasts is None else contrasts, levels)


def _tensor_product(*smooths: Any, _state: dict[str, Any], **keywords: Any) -> Any:
    smooths = tuple(np.column_stack(list(s.values())) if isinstance(s, dict) else s for s in smooths)
    if "te" not in _state:
        _state["te"] = patsy.te.__patsy_stateful_transform__()
        _state["te"].memorize_chunk(*smooths, **keywords)
        _state["te"].memorize_finish()
    return _state["te"].transform(*smooths, **keywords)


def _classes(function: Callable[..., Any], args: list[Any], keywords: dict[str, Any], state: dict[str, Any]) -> Any:
    """``pd.cut`` or ``pd.qcut``, with the classes that the first call found."""
    given = inspect.signature(function).bind(*args, **keywords).arguments
    if np.ndim(given.get("bins", 0)):
        return function(**given)
    if not state:
        value, edges = function(**given | {"retbins": True})
        labels = pd.Series(value).cat.categories if given.get("labels") is None else given["labels"]
        state.update(bins=edges, labels=labels, include_lowest=True)
        state.update({name: given[name] for name in ("right", "ordered") if name in given})
        return value
    value = pd.cut(given["x"], **state)
    if (outside := np.asarray(pd.isna(value) & pd.notna(given["x"]))).any():
        raise FormulaError(
            f"{np.asarray(given['x'])[outside][0]:g} is outside the classes that pd.{function.__name__}() learnt, "
            f"which run from {state['bins'][0]:g} to {state['bins'][-1]:g}. For open classes give the edges, as in "
            "pd.cut(x, [-np.inf, 0, np.inf])."
        )
    return value


def _identity(x: Any) -> Any:
    return x


def _namespace(source: Any, names: str) -> dict[str, Any]:
    return {name: getattr(source, name) for name in names.split()}


# A spline or a polynomial is built before the size of the design can be checked.
_MOST_BASIS = 200
_STATEFUL = {name: TRANSFORMS[name] for name in ("bs", "cc", "cr", "center", "poly", "scale", "standardize")}
_STATEFUL["te"] = _tensor_product
_NUMPY = {name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)} | _namespace(
    np,
    "pi e inf nan where clip round isin digitize interp array asarray column_stack mean median std var min max sum "
    "quantile percentile nanmean nanstd nanmedian nanmin nanmax cumsum",
)
_NAMES = {
    **_STATEFUL,
    **_namespace(np, "log log2 log10 log1p exp sqrt abs sin cos"),
    **_namespace(patsy, "Treatment Sum Poly Helmert Diff ContrastMatrix"),
    "np": SimpleNamespace(**_NUMPY),
    "numpy": SimpleNamespace(**_NUMPY),
    "pd": SimpleNamespace(**_namespace(pd, "cut qcut")),
    "contr": SimpleNamespace(**_namespace(TRANSFORMS["contr"], "SAS custom diff helmert poly sum treatment")),
    "C": _categorical,
    "I": _identity,
    "offset": _identity,
    "int": int,
    "float": float,
    "bool": bool,
    "str": str,
}
_METHODS = {
    "abs",
    "astype",
    "between",
    "clip",
    "isin",
    "max",
    "mean",
    "median",
    "min",
    "quantile",
    "round",
    "std",
    "sum",
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


@dataclass(frozen=True)
class Expression:
    """One factor of a term: a column's name (`bare`), or a Python expression."""

    text: str
    bare: bool

    @cached_property
    def tree(self) -> ast.expr:
        if self.bare:
            return ast.Name(self.text)
        code = re.sub(r"`([^`]*)`", lambda match: f"Q({match[1]!r})", self.text)
        try:
            tree = ast.parse(code, mode="eval").body
        except SyntaxError as error:
            problem = f"{self.text!r} is not a valid expression: {error.msg}. {r_hint(self.text)}"
            raise FormulaError(problem.strip()) from None
        except (RecursionError, MemoryError):  # How Python's parser refuses a depth of thousands.
            tree = None
        if tree is None or _depth(tree) > MAX_DEPTH:
            raise FormulaError(
                f"The expression that starts {self.text[:40]!r} is too long: the limit is {MAX_DEPTH} operations in a "
                "chain. Compute it as a column of the data."
            )
        return tree

    @property
    def code(self) -> str:
        """How to write it in a formula."""
        if self.bare:
            return self.text if self.text.isidentifier() else f"`{self.text}`"
        return (
            self.text
            if isinstance(self.tree, ast.Call) and isinstance(self.tree.func, ast.Name)
            else f"{{{self.text}}}"
        )

    @property
    def is_offset(self) -> bool:
        return not self.bare and self.text.startswith("offset(")

    def variables(self, is_variable: Callable[[str], bool], context: Mapping[str, Any]) -> list[str]:
        """The names that must come from the data. A column wins over a function of its name, unless it is called."""
        found: list[str] = []
        waiting: list[tuple[ast.AST, bool]] = [(self.tree, False)]
        while waiting:
            node, called = waiting.pop()
            if (name := _quoted(node)) is not None:
                found.append(name)
            elif isinstance(node, ast.Name):
                known = node.id in context or (node.id in _NAMES and not self.bare)
                if node.id in _R_CONSTANTS and not (known or self.bare or is_variable(node.id)):
                    raise FormulaError(f"In {self.text!r}, {node.id} is R's. Write {_R_CONSTANTS[node.id]}.")
                if not called and (is_variable(node.id) or not known or self.bare):
                    found.append(node.id)
            else:
                function = node.func if isinstance(node, ast.Call) else None
                waiting += reversed([(child, child is function) for child in ast.iter_child_nodes(node)])
        return list(dict.fromkeys(found))

    def evaluate(self, columns: Mapping[str, pd.Series], context: Mapping[str, Any], state: dict[int, Any]) -> Any:
        """The value for these rows. The first call fills `state` with what it learns from them."""
        try:
            with np.errstate(all="ignore"):
                return _Interpreter(self, columns, context, state).visit(self.tree)
        except FormulaError:
            raise
        except Exception as error:
            raise FormulaError(f"Cannot evaluate {self.text!r}: {type(error).__name__}: {error}") from error


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level := [child for node in level for child in ast.iter_child_nodes(node) if not isinstance(child, ast.Load)]:
        depth += 1
    return depth


def _quoted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == "Q":
        if len(node.args) != 1 or not isinstance(node.args[0], ast.Constant):
            raise FormulaError('Q() takes one column name in quotes, as in Q("body size").')
        return str(node.args[0].value)
    return None


class _Interpreter(ast.NodeVisitor):
    def __init__(
        self,
        expression: Expression,
        columns: Mapping[str, pd.Series],
        context: Mapping[str, Any],
        state: dict[int, Any],
    ) -> None:
        self.text, self.columns, self.context, self.state = expression.text, columns, context, state
        self.numbers = {node: number for number, node in enumerate(ast.walk(expression.tree))}
        self.rows = max(map(len, columns.values()), default=0)

    def refuse(self, what: str, advice: str = "") -> FormulaError:
        advice = advice or "Make it a column of the data, or pass your own function as context={'name': function}."
        return FormulaError(f"{self.text!r} uses {what}, which formulas do not offer. {advice}")

    def generic_visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.BoolOp):
            raise self.refuse("'and' or 'or'", "Use & and |, with brackets: I((a > 1) & (b < 2)).")
        raise self.refuse(repr(ast.unparse(node)))

    def operate(self, op: ast.AST, *operands: ast.expr) -> Any:
        if isinstance(op, ast.BitXor):
            raise FormulaError(
                f"In {self.text!r}, ^ would be Python's exclusive or. For a power write **, as in I(x**2)."
            )
        if type(op) not in _OPERATORS:
            raise self.refuse(f"the operator {type(op).__name__}", "For 'in' use x.isin([...]), and for 'not' use ~.")
        values = [self.visit(operand) for operand in operands]
        if isinstance(op, ast.Eq | ast.NotEq):
            self.check_levels(operands[0], *values)
            self.check_levels(operands[1], *values[::-1])
        return _OPERATORS[type(op)](*values)

    def check_levels(self, node: ast.expr, values: Any, wanted: Any) -> None:
        """A comparison with a level that the data lack is the same in every row, so its term would vanish."""
        if self.state.get(-1) or not isinstance(values, pd.Series) or isinstance(wanted, pd.Series):
            return
        wanted = [plain(value) for value in (wanted if pd.api.types.is_list_like(wanted) else [wanted])]
        name = _quoted(node) or ast.unparse(node)
        numeric = pd.api.types.is_numeric_dtype(values)
        # Measurements come as floats, and the numbered levels of a factor such as time as integers.
        if numeric and not (name in self.columns and values.dtype.kind == "i"):
            for text in (value for value in wanted if isinstance(value, str)):
                raise FormulaError(f"In {self.text!r}, {name!r} is not text, so it never equals {text!r}.")
            return
        levels = list(values.cat.categories if values.dtype == "category" else np.unique(values.dropna()))
        if not (absent := [value for value in wanted if value not in levels]):
            return
        problem = f"In {self.text!r}, {name!r} has no level {listing(absent)}. Its levels are {listing(levels, 20)}."
        # One list of times may serve two parameters, though each lacks the first occasion or the last.
        if len(absent) == len(wanted) or not (numeric or name in ("time", "cohort", "season")):
            raise FormulaError(problem)
        warnings.warn(problem, CMRWarning, stacklevel=2)

    def visit_BinOp(self, node: ast.BinOp) -> Any:
        return self.operate(node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> Any:
        return self.operate(node.op, node.operand)

    def visit_Compare(self, node: ast.Compare) -> Any:
        if len(node.ops) > 1:
            raise self.refuse("a chain of comparisons", "Write (a < x) & (x < b).")
        return self.operate(node.ops[0], node.left, node.comparators[0])

    def visit_Constant(self, node: ast.Constant) -> Any:
        return node.value

    def visit_List(self, node: ast.List | ast.Tuple) -> Any:
        return [self.visit(item) for item in node.elts]

    visit_Tuple = visit_List

    def visit_Dict(self, node: ast.Dict) -> Any:
        return {self.visit(key or node): self.visit(value) for key, value in zip(node.keys, node.values, strict=True)}

    def visit_Name(self, node: ast.Name, called: bool = False) -> Any:
        for names in ({} if called else self.columns, self.context, _NAMES):
            if node.id in names:
                return names[node.id]
        advice = r_hint(f"{node.id}(") or f"{suggest(node.id, _NAMES)} Pass your own in context=."
        raise self.refuse(f"the function {node.id!r}", advice)

    def visit_Attribute(self, node: ast.Attribute) -> Any:
        owner = self.visit(node.value)
        offered = (
            vars(owner) if isinstance(owner, SimpleNamespace) else _METHODS if isinstance(owner, pd.Series) else ()
        )
        handed_over = any(owner is value for value in self.context.values())
        if node.attr not in offered and not handed_over:
            raise self.refuse(repr(ast.unparse(node)))
        return getattr(owner, node.attr)

    def visit_Call(self, node: ast.Call) -> Any:
        if (name := _quoted(node)) is not None:
            return self.columns[name]
        number = self.numbers[node]
        if isinstance(self.state.get(number), tuple):
            return self.state[number][0]
        function = self.visit_Name(node.func, called=True) if isinstance(node.func, ast.Name) else self.visit(node.func)
        args = [self.visit(arg) for arg in node.args]
        keywords = {str(keyword.arg): self.visit(keyword.value) for keyword in node.keywords}
        if any(function is stateful for stateful in _STATEFUL.values()):
            args = [arg.to_numpy(float) if isinstance(arg, pd.Series) else arg for arg in args]
            sizes = [*args[1:2], keywords.get("df"), keywords.get("degree")]
            basis = any(function is _STATEFUL[name] for name in ("bs", "cc", "cr", "poly"))
            if basis and any(isinstance(size, int) and size > _MOST_BASIS for size in sizes):
                raise FormulaError(f"{ast.unparse(node)!r} has too many columns: the limit is {_MOST_BASIS}.")
            keywords["_state"] = self.state.setdefault(number, {})
        if function is pd.cut or function is pd.qcut:
            return _classes(function, args, keywords, self.state.setdefault(number, {}))
        if function is np.isin and len(args) > 1:
            self.check_levels(node.args[0], *args[:2])
        elif isinstance(node.func, ast.Attribute) and node.func.attr == "isin" and inspect.ismethod(function):
            self.check_levels(node.func.value, function.__self__, [*args, *keywords.values()][0])
        value = function(*args, **keywords)
        value = getattr(value, "__wrapped__", value)
        # A mean or a quantile of the data is learnt once, so that a prediction does not take that of its own rows.
        summary = np.isscalar(value) or (isinstance(value, np.ndarray | pd.Series) and len(value) != self.rows)
        if summary and not self.state.get(-1):
            self.state[number] = (value,)
        return value
