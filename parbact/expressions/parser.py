"""Text to expression tree by precedence climbing, and back. The text is only ever matched, never run."""

import math
import re
import unicodedata
from typing import NamedTuple, Protocol

from .. import limits
from . import Expression, apply, number
from .operations import OPERATIONS, evaluate
from .routes import Route

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
PRECEDENCE = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "negative": 7, "^": 8}
PRECEDENCE |= dict.fromkeys(COMPARISONS, 4)
_ATOM = max(PRECEDENCE.values()) + 1
KEYWORDS = ("and", "or", "not")

# What word processors and PDFs make of an operator.
_SPELLINGS = {"**": "^", "−": "-", "–": "-", "×": "*", "·": "*", "⋅": "*", "÷": "/", "≤": "<=", "≥": ">=", "≠": "!="}
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
_HINTS = {"=": 'compare with "=="', "%": "write mod(a, b)", "&": 'write "and"', "|": 'write "or"', "!": 'write "not"'}
_HINTS |= dict.fromkeys("[]{}", "use round brackets") | dict.fromkeys(_SUPERSCRIPTS, "write a power as x^2")
_HINTS |= dict.fromkeys("\"'“”‘’", "an expression has no quotes inside it")
_TOKEN = re.compile(
    rf"""(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+−]?[0-9]+)?)
       | (?P<name>[^\W\d{_SUPERSCRIPTS}][^\W{_SUPERSCRIPTS}]*)
       | (?P<operator>\*\*|[<>=!]=|\S)""",
    re.VERBOSE,
)


class ExpressionError(Exception):
    """A mistake in an expression. The parser adds where in the text it is."""

    def __init__(self, cause: str, hint: str = "") -> None:
        self.cause = cause
        self.hint = hint
        self.span = (0, 0)

    def describe(self, text: str) -> str:
        """Gives the cause, and the text with the mistake underlined."""
        start, end = self.span
        skipped = max(0, start - 60)
        line = re.sub(r"[\s\x00-\x1f]", " ", text[skipped : skipped + 110])
        marks = " " * (start - skipped) + "^" * max(1, min(end - start, 40))
        return f"{self.cause}\n    {line}\n    {marks} {self.hint}".rstrip()


class Resolver(Protocol):
    """Gives meaning to the names in an expression, or raises ExpressionError."""

    def value(self, name: str) -> Expression: ...

    def call(self, name: str, arguments: list[Expression]) -> Expression: ...


class _Token(NamedTuple):
    kind: str
    text: str
    span: tuple[int, int]


def parse(text: str, names: Resolver) -> Expression:
    """Parses a text, with the meanings that `names` gives. Raises ExpressionError."""
    parser = _PrecedenceClimber(unicodedata.normalize("NFC", text), names)
    try:
        expression = parser.expression()
        parser.expect("")
    except ExpressionError as error:
        error.span = parser.blamed.span
        raise
    return expression


class _PrecedenceClimber:
    def __init__(self, text: str, names: Resolver) -> None:
        self.names = names
        self.matches = _TOKEN.finditer(text)
        self.end = _Token("end", "", (len(text), len(text)))
        self.next = self.blamed = self.end
        self.depth = 0
        self.take()

    def take(self) -> _Token:
        self.blamed = taken = self.next
        if match := next(self.matches, None):
            kind = "operator" if match[0] in KEYWORDS else str(match.lastgroup)
            self.next = _Token(kind, _SPELLINGS.get(match[0], match[0]), match.span())
        else:
            self.next = self.end
        return taken

    def expect(self, text: str) -> None:
        token = self.take()
        if token.text == text:
            return
        if token.kind in ("name", "number") or token.text == "(":
            raise ExpressionError("an operator is missing", 'to multiply, write "*"')
        if token is self.end:
            raise ExpressionError('a closing ")" is missing')
        raise self.unexpected(token)

    def unexpected(self, token: _Token) -> ExpressionError:
        if token is self.end:
            return ExpressionError("the expression ends too soon")
        if token.text == "," and self.next.kind == "number":
            return ExpressionError("unexpected comma", "write decimals with a point, as in 0.5")
        shown = f'"{token.text}"' if token.text.isprintable() else f"invisible character U+{ord(token.text):04X}"
        return ExpressionError(f"unexpected {shown}", _HINTS.get(token.text, ""))

    def expression(self, weakest: int = 0) -> Expression:
        """The longest expression whose operators all bind more tightly than `weakest`."""
        self.depth += 1
        if self.depth > limits.NESTING:
            raise ExpressionError(f"nested more than {limits.NESTING} deep")
        left = self.operand()
        compared = None
        while self.next.kind == "operator" and self.next.text != "not" and PRECEDENCE.get(self.next.text, 0) > weakest:
            token = self.take()
            from_the_right = token.text == "^"
            right = self.expression(PRECEDENCE[token.text] - from_the_right)
            self.blamed = token
            if compared is not None and token.text in COMPARISONS:
                left = _checked(apply("and", left, apply(token.text, compared, right)))
            else:
                left = _checked(apply(token.text, left, right))
            compared = right if token.text in COMPARISONS else None
        self.depth -= 1
        return left

    def operand(self) -> Expression:
        token = self.take()
        if token.kind == "number":
            return _checked(number(float(token.text.replace("−", "-"))))
        if token.kind == "name":
            if self.next.text != "(":
                return self.names.value(token.text)
            arguments = self.arguments()
            self.blamed = token
            return _checked(self.names.call(token.text, arguments))
        if token.text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if token.text == "+":
            return self.expression(PRECEDENCE["negative"])
        if token.text in ("-", "not"):
            operation = "negative" if token.text == "-" else "not"
            return apply(operation, self.expression(PRECEDENCE[operation]))
        raise self.unexpected(token)

    def arguments(self) -> list[Expression]:
        self.take()
        arguments = [] if self.next.text == ")" else [self.expression()]
        while self.next.text == ",":
            self.take()
            arguments.append(self.expression())
        self.expect(")")
        return arguments


def _checked(expression: Expression) -> Expression:
    if expression.size > limits.EXPRESSION_SIZE:
        raise ExpressionError(f"longer than {limits.EXPRESSION_SIZE:,} terms once its definitions are written out")
    # Only the small ones, so that a long constant sum is not added up anew at each of its terms.
    if not expression.symbols and expression.size < 50 and not math.isfinite(evaluate(expression, {})):
        raise ExpressionError("this is not a finite number")
    return expression


def to_text(expression: Expression) -> str:
    """Writes an expression with only the brackets that it needs."""
    texts: dict[Expression, str] = {}

    def operand(node: Expression, at_least: int) -> str:
        return texts[node] if _strength(node) >= at_least else f"({texts[node]})"

    for node in expression.parts:
        operation = node.operation
        strength = _strength(node)
        if not node.operands:
            texts[node] = "pi" if node.number == math.pi else node.label.removesuffix(".0")
        elif operation == "regional":
            route = Route.of(node)
            first, *divisor = (texts[part] for part in node.operands)
            text = f"{route.links}({first})" if route.links else f"total({first}, {route.regions})"
            texts[node] = f"({text}/total({divisor[0]}, {route.regions}))" if divisor else text
        elif operation not in PRECEDENCE:
            arguments = ", ".join(texts[part] for part in node.operands[: OPERATIONS[operation].arity])
            texts[node] = f"{operation}({arguments})"
        elif len(node.operands) == 1:
            texts[node] = ("not " if operation == "not" else "-") + operand(node.operands[0], strength)
        else:
            left = operand(node.operands[0], strength + (operation in ("^", *COMPARISONS)))
            right = operand(node.operands[1], strength + (operation != "^"))
            texts[node] = f"{left}{operation}{right}" if operation in "*/^" else f"{left} {operation} {right}"
    return texts[expression]


def _strength(node: Expression) -> int:
    """Tells how tightly a node's text binds. A number below zero is written with a minus."""
    return PRECEDENCE.get("negative" if (node.number or 0) < 0 else node.operation, _ATOM)
