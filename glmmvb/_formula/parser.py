"""Parse a formula: patsy's operators, with lme4's random terms, offset() and the dot.

patsy's own parser reads ``(1 | g)`` as Python and overflows its stack on long sums.
"""

import ast
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

from patsy import EvalFactor

from .._conflicts import (
    PARTS,
    PROCESS,
    RANDOM_PART,
    RANDOM_TERM,
    RESIDUAL,
    SMOOTH,
    TWO_SMOOTHS,
    conflict,
)
from .._util import suggest
from .r_syntax import STRINGS, Argument, WrongArguments, roles_of, to_python, without_comments
from .transforms import DEFAULT_RANK, MAX_CURVE_COLUMNS, MAX_RANK

MAX_TERMS = 100_000
SPECIALS = (
    "ar1",
    "us",
    "cs",
    "s",
    "Surv",
    "censored",
    "strata",
)  # the calls that the parser reads itself
_PIECE = re.compile(rf"""{STRINGS}|[^-+*/:~|^()\[\]{{}}"'`,]+|.""", re.S)
_ARGUMENT = re.compile(r"\s*(by|k)\s*=(?!=)")
_ARITHMETIC = ast.BinOp, ast.UnaryOp
_SERIAL = re.compile(r"(ar1|us|cs)\s*(?=\()")
_CALL = re.compile(r"(\w+)\s*\(")
_KEYWORD = re.compile(r"\s*([\w.]+)\s*=(?!=)")
_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|None")
_SPACE = re.compile(r"\s*")
_UNLESS = ", unless they are candidates: pass select_random=True"
_WITHOUT_ZEROS = " For no extra zeros, which is glmmTMB's ~0, use the base family alone."
_NESTING = (
    "Outside of a call, R reads a %in% b as nesting: write a:b. For the dummy of whether a is "
    "among the values of b, write I(a %in% b)."
)


@dataclass(frozen=True)
class Variable:
    """A column, or a Python expression. Two spellings of the same one are equal."""

    name: str = field(compare=False)
    column: str | None = None
    code: str | None = None
    # For the curve of a smooth: its line, and the size k of its basis.
    line: "Variable | None" = field(default=None, compare=False)
    rank: int = field(default=0, compare=False)


Product = tuple[Variable, ...]


@dataclass
class Sum:
    """Terms in order, and what was said about the intercept."""

    terms: dict[frozenset[Variable], Product] = field(default_factory=dict)
    intercept: bool | None = None

    def extend(self, products: Iterable[Product]) -> "Sum":
        for product in products:
            self.terms.setdefault(frozenset(product), product)
        return self


@dataclass
class RandomTerm:
    """One ``(effects | groups)``."""

    effects: Sum
    groups: Product
    correlated: bool = True


@dataclass
class SerialTerm:
    """``kind(time | groups)``: a structure of the errors, or with ``0 +`` a `latent` process."""

    kind: str
    time: Variable
    groups: Product
    latent: bool

    @property
    def name(self) -> str:
        groups = ":".join(variable.name for variable in self.groups)
        return f"{self.kind}({'0 + ' * self.latent}{self.time.name} | {groups})"


@dataclass
class Formula:
    """A parsed formula."""

    response: list[Variable]
    fixed: Sum
    random: list[RandomTerm]
    offsets: list[Variable]
    random_dot: list[str] | None = None  # the columns that a dot means among random effects
    serial: SerialTerm | None = None
    # The variables behind the response's fields, and its name if a call gives them.
    fields: dict[str, Product] = field(default_factory=dict)
    response_name: str | None = None
    parts: dict[str, "PartFormula"] = field(default_factory=dict)
    left_out: list[str] = field(default_factory=list)  # the empty columns that a dot would mean


@dataclass
class PartFormula:
    """The right side of a further predictor."""

    terms: Sum
    offsets: list[Variable]


def quoted_column(node: ast.AST) -> str | None:
    """Return the name in ``Q("name")``, if that is what the node is."""
    match node:
        case ast.Call(ast.Name("Q"), [ast.Constant(name)], []):
            return str(name)
    return None


def columns_named(variable: Variable) -> set[str]:
    """Return every name in a variable that could be a column."""
    if variable.code is None:
        return {str(variable.column)}
    nodes = list(ast.walk(ast.parse(variable.code, mode="eval")))
    called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
    names = {node.id for node in nodes if isinstance(node, ast.Name) and id(node) not in called}
    return names | {name for node in nodes if (name := quoted_column(node)) is not None}


def parse(
    text: str,
    columns: Sequence[str] = (),
    reserved: Iterable[str] = (),
    random_dot: bool = False,
    residual: str | None = None,
    functions: Collection[str] = (),
    parts: Mapping[str, str] | None = None,
    empty: Collection[str] = (),
) -> Formula:
    """Parse ``response ~ terms``. The dot stands for the columns that have no other role.

    With `random_dot` it may stand among random effects too, less what the fixed terms subtract.
    `residual` is the structure of the errors. `functions` names the caller's own, which hide ours.
    `parts` has the formula of each further predictor, whose dot is that of the random effects.
    No dot stands for a column that is `empty`.
    """
    if not isinstance(text, str):
        raise TypeError(f"The formula must be a string, not {type(text).__name__}.")
    parser = _Parser(text, columns, None, [] if random_dot else None, functions)
    formula = parser.formula()
    errors = _parse_residual(residual, columns)
    if errors and formula.serial:
        raise conflict(RESIDUAL, PROCESS, formula.serial.name)
    serial = errors or formula.serial
    if parser.saw_dot or random_dot or parts:
        variables = formula.response + formula.offsets
        for name, part_formula in (parts or {}).items():
            variables += _parse_part(name, part_formula, columns, None, functions).offsets
        variables += [variable for product in formula.fields.values() for variable in product]
        variables += [variable for term in formula.random for variable in term.groups]
        variables += [serial.time, *serial.groups] if serial else []
        taken = set(reserved).union(*map(columns_named, variables))
        free = [name for name in columns if name not in taken and name not in empty]
        left = [name for name in free if name not in parser.subtracted]
        left_out = [name for name in empty if name not in taken | parser.subtracted]
        parser = _Parser(text, columns, free, left if random_dot else None, functions)
        formula = replace(parser.formula(), left_out=left_out * parser.saw_dot)
        for name, part_formula in (parts or {}).items():
            formula.parts[name] = _parse_part(name, part_formula, columns, left, functions)
    parser.check_removed()
    formula.serial = serial
    _check_smooths(formula)
    return formula


def _check_smooths(formula: Formula) -> None:
    for term in formula.random:
        for product in (term.groups, *term.effects.terms.values()):
            for variable in (variable for variable in product if variable.line):
                raise conflict(SMOOTH, RANDOM_TERM, name=variable.name)
    columns = 0
    sums = formula.fixed, *(part.terms for part in formula.parts.values())
    for product in (product for terms in sums for product in terms.terms.values()):
        curves = [variable for variable in product if variable.line]
        if len(curves) > 1:
            raise conflict(SMOOTH, TWO_SMOOTHS, first=curves[0].name, second=curves[1].name)
        columns += sum(variable.rank - 2 for variable in curves)
    if columns > MAX_CURVE_COLUMNS:
        raise ValueError(
            f"The smooths have {columns:,} columns, and the limit is {MAX_CURVE_COLUMNS:,}. Use "
            "fewer of them, or a smaller k."
        )


def _parse_part(
    name: str, text: str, columns: Sequence[str], dot: list[str] | None, functions: Collection[str]
) -> PartFormula:
    keyword = f"{name}_formula"
    if not isinstance(text, str):
        raise TypeError(f"{keyword} must be a string such as '~ x', not {text!r}.")
    parser = _Parser(text, columns, dot, [], functions)
    parser.take("~")
    terms = parser.sum(top=True)
    if parser.take("~"):
        parser.fail(f"{keyword} has no response: write it as '~ x'.", 0)
    if parser.random or parser.serial or parser.text.startswith("|", parser.skip()):
        raise conflict(PARTS, RANDOM_PART, keyword=keyword)
    if parser.fields:
        parser.fail(f"{keyword} takes no strata(). Write the factor as a term.", 0)
    parser.finish()
    parser.check_removed()
    if terms.intercept is False and not (terms.terms or parser.offsets or parser.saw_dot):
        parser.fail(
            f"{keyword} has no term and no intercept, which would fix its predictor at 0. For one "
            "value in all rows, write '~ 1'." + _WITHOUT_ZEROS * (name == "zero"),
            0,
        )
    return PartFormula(terms, parser.offsets)


def _parse_residual(text: str | None, columns: Sequence[str]) -> SerialTerm | None:
    if text is None:
        return None
    if not isinstance(text, str):
        raise TypeError(f"residual must be a string such as 'ar1(t | g)', not {text!r}.")
    parser = _Parser(text, columns, None, None)
    kind_match = re.match(r"\s*(ar1|us|cs)\s*(?=\()", text)
    if not kind_match:
        parser.fail("residual must be 'ar1(time | g)', 'us(visit | g)' or 'cs(visit | g)'.", 0)
    parser.position = kind_match.end()
    term = parser.serial_term(kind_match[1], 0)
    parser.finish()
    if term.latent:
        parser.fail(f"Write residual={replace(term, latent=False).name!r}, without the 0.", 0)
    return term


def parse_effects(text: str, columns: Sequence[str] = (), dot: list[str] | None = None) -> Sum:
    """Parse the ``re_formula`` of MixedLM."""
    if not isinstance(text, str):
        raise TypeError(f"re_formula must be a string such as '1 + x', not {text!r}.")
    parser = _Parser(text, columns, dot, dot, SPECIALS)
    parser.take("~")
    effects = parser.sum()
    parser.finish()
    if parser.saw_dot and dot is None:
        parser.fail(f"The dot cannot stand for random effects{_UNLESS}.", text.index("."))
    return effects


class _Parser:
    """Recursive descent; sums and products are loops, so their length is free."""

    def __init__(
        self,
        text: str,
        columns: Sequence[str],
        dot: list[str] | None,
        random_dot: list[str] | None,
        functions: Collection[str] = (),
    ) -> None:
        self.functions = functions
        self.serial: SerialTerm | None = None
        self.text = without_comments(text)
        self.columns = set(columns)
        self.dot = dot
        self.random_dot = random_dot
        self.position = 0
        self.subtracted: set[str | None] = set()  # columns, from the fixed terms
        self.saw_dot = False
        self.random: list[RandomTerm] = []
        self.offsets: list[Variable] = []
        self.fields: dict[str, Product] = {}
        self.removed: list[tuple[Variable, int]] = []
        self.depth = 0

    def fail(self, message: str, position: int | None = None) -> NoReturn:
        position = self.position if position is None else position
        start = max(0, position - 60)
        excerpt = re.sub(r"\s", " ", self.text[start : position + 40])
        raise ValueError(f"{message}\n    {excerpt}\n    {' ' * (position - start)}^")

    def skip(self) -> int:
        self.position = _SPACE.match(self.text, self.position).end()  # type: ignore[union-attr]
        return self.position

    def take(self, token: str) -> bool:
        is_next = self.text.startswith(token, self.skip())
        self.position += len(token) * is_next
        return is_next

    def finish(self) -> None:
        if self.take("|"):
            self.fail("A random term needs parentheses, as in (1 | group).", self.position - 1)
        if self.text.startswith("%in%", self.skip()):
            self.fail(_NESTING)
        if self.skip() < len(self.text):
            self.fail(f"Unexpected {self.text[self.position]!r} in the formula.")

    def check_removed(self) -> None:
        """Refuse a misspelt name after a minus, which would leave the real column in."""
        for variable, position in self.removed:
            if variable.column is not None and variable.column not in self.columns:
                hint = suggest(variable.column, self.columns)
                self.fail(f"The data has no column {variable.column!r} to remove.{hint}", position)

    def formula(self) -> Formula:
        if "~" not in self.text or self.take("~"):
            self.fail("A formula needs a response and a tilde, as in 'y ~ x + (1 | group)'.", 0)
        name = None
        start = self.skip()
        call = self.call("Surv", "censored")
        if call:
            response = [self.censored_response(call, start)]
            name = " ".join(self.text[start : self.position].split())
        elif (
            re.match(r"cbind\s*\(", self.text[self.skip() :])
            and self.take("cbind")
            and self.take("(")
        ):
            response = [self.variable(arithmetic=True)]
            if not self.take(","):
                self.fail("cbind() needs successes and failures.")
            response.append(self.variable(arithmetic=True))
            self.close(0)
        else:
            response = [self.variable()]
            while self.take("+"):
                response.append(self.variable())
        if not self.take("~"):
            self.fail("Expected '~' here. Wrap arithmetic on the response in I(...).")
        fixed = self.sum(top=True)
        self.finish()
        parts = self.random, self.offsets, self.random_dot, self.serial, self.fields
        return Formula(response, fixed, *parts, name)

    def call(self, *names: str) -> str | None:
        """Read the name and the opening of one of these calls, if it comes next and is ours."""
        call_match = _CALL.match(self.text, self.skip())
        if not call_match or call_match[1] not in names or call_match[1] in self.functions:
            return None
        self.position = call_match.end()
        return call_match[1]

    def arguments(self, opening: int) -> list[Argument]:
        """Read the arguments of a call, and its end."""
        parsed: list[Argument] = []
        while not parsed or self.take(","):
            keyword = _KEYWORD.match(self.text, self.position)
            if keyword:
                self.position = keyword.end()
            start = self.skip()
            parsed.append(Argument(keyword and keyword[1], self.scan(True).strip(), start))
        self.close(opening)
        return parsed

    def censored_response(self, call: str, start: int) -> Variable:
        """Read the arguments of ``Surv`` or ``censored``. Return y, and note its fields."""
        try:
            roles = roles_of(call, self.arguments(start))
        except WrongArguments as error:
            self.fail(str(error), start)
        by_role = {}
        for role, (_, text, place) in roles.items():
            # A limit may be a number, which no term can be.
            is_number = role in ("lower", "upper") and _NUMBER.fullmatch(text)
            by_role[role] = Variable(text, None, text) if is_number else self.interpret(text, place)
        if call == "Surv":
            by_role.setdefault("event", Variable("1", None, "1"))  # as in R, no time is censored
        self.fields |= {role: (variable,) for role, variable in by_role.items() if role != "y"}
        return by_role["y"]

    def close(self, opening: int) -> None:
        if not self.take(")"):
            self.fail("This parenthesis is not closed.", opening)

    def sum(self, top: bool = False) -> Sum:
        total = Sum()
        subtract = self.take("-")
        if not subtract:
            self.take("+")
        while True:
            start = self.skip()
            part = self.special() if top and not subtract else None
            if part is None:
                part = self.product()
            if part.intercept is not None:
                total.intercept = part.intercept != subtract
            if subtract:
                for key in part.terms:
                    if top and len(key) == 1:
                        self.subtracted.update(variable.column for variable in key)
                    if total.terms.pop(key, None) is None:
                        self.removed += [(variable, start) for variable in key]
            else:
                total.extend(part.terms.values())
            subtract = self.take("-")
            if not subtract and not self.take("+"):
                return total

    def special(self) -> Sum | None:
        """Read a random term, strata or an offset, if one comes next."""
        start = self.position
        if self.call("strata"):
            for keyword, text, place in self.arguments(start):
                if keyword:
                    self.fail("strata() takes only variables.", place)
                variables = *self.fields.get("strata", ()), self.interpret(text, place)
                self.fields["strata"] = variables
            if self.text[self.skip() : self.position + 1] in ("*", ":", "/"):
                self.fail("For an effect in each stratum, write strata(f) + x:f.", start)
        elif self.take("offset") and self.take("("):
            self.offsets.append(self.variable(arithmetic=True))
            self.close(start)
        elif self.text.startswith("(", start) and self.has_bar(start):
            self.position = start + 1
            self.random_term(start)
        elif (serial_match := _SERIAL.match(self.text, start)) and serial_match[
            1
        ] not in self.functions:
            self.position = serial_match.end()
            self.process(self.serial_term(serial_match[1], start), start)
        else:
            self.position = start
            return None
        if self.text[self.skip() : self.position + 1] in ("*", ":", "/"):
            self.fail("A random term or an offset can only be added to the other terms.", start)
        return Sum()

    def serial_term(self, kind: str, start: int) -> SerialTerm:
        """Read ``(time | groups)``, with or without the ``0 +``."""
        wanted = f"{kind} takes one time and one grouping factor, as in {kind}(t | g)."
        if not (self.has_bar(self.skip()) and self.take("(")):
            self.fail(wanted, start)
        times = self.sum()
        groups = list(self.product().terms.values()) if self.take("|") else []
        if [len(product) for product in times.terms.values()] != [1] or len(groups) != 1:
            self.fail(wanted, start)
        self.close(start)
        ((time,),) = times.terms.values()
        return SerialTerm(kind, time, groups[0], times.intercept is False)

    def process(self, term: SerialTerm, start: int) -> None:
        errors = f"residual={replace(term, latent=False).name!r}"
        if term.kind != "ar1":
            self.fail(
                f"For this covariance of a normal model's errors, pass {errors}. A random term is "
                "written without a name, as in (1 + x | group).",
                start,
            )
        if not term.latent:
            self.fail(
                f"Write {replace(term, latent=True).name} for a latent process, or pass {errors} "
                "for the errors of a normal model.",
                start,
            )
        if self.serial:
            self.fail("A model can have only one latent process.", start)
        self.serial = term

    def has_bar(self, opening: int) -> bool:
        depth = 0
        for piece in _PIECE.finditer(self.text, opening):
            depth += (piece[0] in "([{") - (piece[0] in ")]}")
            if depth == 0 or (depth == 1 and piece[0] == "|"):
                return depth == 1
        return False

    def random_term(self, start: int) -> None:
        seen = self.saw_dot
        self.saw_dot = False
        if self.text.startswith("|", self.skip()):
            self.fail("This random term has no effects before the bar, as in (1 | group).", start)
        fixed_dot = self.dot
        self.dot = self.random_dot
        effects = self.sum()
        self.dot = fixed_dot
        if self.saw_dot and self.random_dot is None:
            self.fail(f"The dot cannot stand in a random term{_UNLESS}.", start)
        dotted = self.saw_dot
        self.saw_dot = False
        if not self.take("|"):
            self.fail("Expected '|' in this random term.")
        correlated = not self.take("|")
        if self.text.startswith((")", "|"), self.skip()):
            self.fail("This random term has no grouping factor after the bar.", start)
        groups = self.product()
        if self.saw_dot:
            self.fail("The dot cannot stand in a random term for its groups.", start)
        if effects.intercept is False and not (effects.terms or dotted):
            self.fail("This random term has no effects.", start)
        if not groups.terms or self.text.startswith(("+", "-", "|"), self.skip()):
            self.fail("A random term takes one bar, and groups such as g, a:b or a/b.", start)
        self.close(start)
        self.saw_dot = seen
        self.random += [RandomTerm(effects, group, correlated) for group in groups.terms.values()]

    def product(self) -> Sum:
        start = self.skip()
        left = self.interaction()
        while True:
            if self.take("*"):
                right = self.interaction()
                both = self.cross(left, right, start)
                left.extend(right.terms.values()).extend(both.terms.values())
            elif self.take("/"):
                whole = tuple(dict.fromkeys(v for term in left.terms.values() for v in term))
                outer = Sum(intercept=left.intercept).extend([whole] if whole else [])
                left.extend(self.cross(outer, self.interaction(), start).terms.values())
            else:
                return left

    def interaction(self) -> Sum:
        start = self.skip()
        left = self.power()
        while self.take(":"):
            left = self.cross(left, self.power(), start)
        return left

    def power(self) -> Sum:
        start = self.skip()
        base = self.atom()
        if not (self.take("**") or self.take("^")):
            return base
        power = self.scan().strip()
        if not power.isdecimal() or int(power) < 1:
            self.fail("The power after ** must be a positive whole number.", start)
        if len(base.terms) == 1 and int(power) > 1:
            text = self.text[start : self.position].strip()
            right = text.replace("^", "**")
            self.fail(f"In a formula, {text} is no power. Did you mean I({right})?", start)
        total = Sum().extend(base.terms.values())
        highest = base
        for _ in range(1, min(int(power), len(base.terms))):
            highest = self.cross(base, highest, start)
            total.extend(highest.terms.values())
        return total

    def cross(self, left: Sum, right: Sum, start: int) -> Sum:
        if left.intercept is not None or right.intercept is not None:
            self.fail("The intercept cannot be part of an interaction.", start)
        crossed = Sum()
        for first in left.terms.values():
            crossed.extend(tuple(dict.fromkeys(first + second)) for second in right.terms.values())
            if len(crossed.terms) > MAX_TERMS:
                text = self.text[start : self.position].strip()
                text = text if len(text) < 200 else f"{text[:100]} ... {text[-60:]}"
                self.fail(f"{text} expands to more than the limit of {MAX_TERMS:,} terms.", start)
        return crossed

    def atom(self) -> Sum:
        start = self.skip()
        if self.take("("):
            self.depth += 1
            if self.depth > 50:
                self.fail("The parentheses are nested too deeply.", start)
            inner = self.sum()
            if self.take("|"):
                self.fail("A random term can only be added to the other terms.", start)
            self.close(start)
            self.depth -= 1
            return inner
        text = self.scan().strip()
        if text in ("0", "1"):
            return Sum(intercept=text == "1")
        if text == ".":
            self.saw_dot = True
            return Sum().extend((Variable(name, name),) for name in self.dot or ())
        if re.match(r"offset\s*\(", text):
            self.fail("An offset can only be added to the other terms.", start)
        if re.fullmatch(r"s\s*\(.*\)", text, re.S) and "s" not in self.functions:
            end = self.position
            self.position = self.text.index("(", start) + 1
            smooth = self.smooth(start)
            self.position = end
            return smooth
        return Sum().extend([(self.interpret(text, start),)])

    def smooth(self, start: int) -> Sum:
        """Read the arguments of ``s(x, by=f, k=10)``, and return its line and its curve."""
        line = self.variable(arithmetic=True)
        given = {}
        while self.take(","):
            keyword_match = _ARGUMENT.match(self.text, self.position)
            if not keyword_match or keyword_match[1] in given:
                self.fail(
                    "s() takes one variable, and maybe by= and k=. Its basis is chosen for you."
                )
            self.position = keyword_match.end()
            given[keyword_match[1]] = self.skip(), self.scan(arithmetic=True).strip()
        self.close(start)
        place, size = given.get("k", (start, str(DEFAULT_RANK)))
        if not (size.isdecimal() and 3 <= int(size) <= MAX_RANK):
            self.fail(f"k must be a whole number from 3 to the limit of {MAX_RANK}.", place)
        if line.code is not None and isinstance(
            ast.parse(line.code, mode="eval").body, _ARITHMETIC
        ):
            line = Variable(f"I({line.name})", None, f"I({line.code})")
        name = f"s({line.name}" + (f", k={size}" if "k" in given else "") + ")"
        code = f"_curve({line.code or f'Q({line.column!r})'}, k={size})"
        terms = Sum().extend([(line,), (Variable(name, None, code, line, int(size)),)])
        if "by" not in given:
            return terms
        by = Sum().extend([(self.interpret(given["by"][1], given["by"][0]),)])
        return by.extend(self.cross(terms, by, start).terms.values())

    def scan(self, arithmetic: bool = False) -> str:
        """Read Python code up to the next operator outside of brackets."""
        start = self.position
        depth = 0
        stops = ")]}," if arithmetic else "-+*/:~|^)]},"
        for piece in _PIECE.finditer(self.text, start):
            if depth == 0 and piece[0] in stops:
                break
            depth += (piece[0] in "([{") - (piece[0] in ")]}")
            self.position = piece.end()
        return self.text[start : self.position]

    def variable(self, arithmetic: bool = False) -> Variable:
        start = self.skip()
        return self.interpret(self.scan(arithmetic).strip(), start)

    def interpret(self, text: str, start: int) -> Variable:
        if text.isidentifier() or (text in self.columns and re.fullmatch(r"[\w.]+", text)):
            return Variable(text, text)
        if re.fullmatch("`[^`]+`", text):
            return Variable(text[1:-1], text[1:-1])
        if not text:
            self.fail("A term is missing here.", start)
        try:
            tree = ast.parse(f"({to_python(text, self.columns)})", mode="eval").body
        except (SyntaxError, ValueError):
            self.fail(
                f"Cannot read {text!r}. Is an operator or a bracket missing? A column name "
                'with spaces or signs is written Q("its name") or `its name`.',
                start,
            )
        if isinstance(tree, ast.Constant):
            self.fail(f"{text} is not a term: only the numbers 0 and 1 are.", start)
        match tree:
            case ast.Compare(_, [ast.In(), *_], [right, *_]) if "%in%" in text:
                if self.columns & columns_named(Variable(text, None, ast.unparse(right))):
                    self.fail(_NESTING, start)
        column = quoted_column(tree)
        return Variable(_term_name(text), column, ast.unparse(tree) if column is None else None)


def _term_name(text: str) -> str:
    """Return an expression with patsy's spacing, if Python has all of its signs."""
    if re.search(r"[`%]\D*[`%]|![^=]|&&|\|\||\w\.\d|\dL", re.sub(r"\d\.\d", "", text)):
        return " ".join(text.split())
    return EvalFactor(" ".join(text.splitlines())).name()
