"""Expression trees as LLVM's assembly language, a vector of nodes at a time.

The symbols are arrays that broadcast over a block. Each part of a tree is worked out once, and as seldom as its
arrays allow: for the whole block, for a row, or for a vector. No text of the user's reaches the code.
"""

import functools
import hashlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..expressions import ZERO, Expression, apply, symbol, where
from ..parallel.grid import FAST
from ..parallel.runtime import MPI
from . import machine_code
from .machine_code import WIDTH, cached

ONCE, EACH_ROW, EACH_VECTOR = range(3)
_REALS = f"<{WIDTH} x double>"
_TESTS = f"<{WIDTH} x i1>"
_HALVES = f"<{2 * WIDTH} x i32>"
_UPPER_HALF_WITHOUT_SIGN = f"<{', '.join(['i32 0, i32 2147483647'] * WIDTH)}>"
_ARITHMETIC = {"+": "fadd", "-": "fsub", "*": "fmul", "/": "fdiv", "negative": "fneg"}
_COMPARISONS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "une"}
_INSTRUCTIONS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor"}

# The first words are the address and the number of the runs of nodes to work on, each (k, j, first i, last i + 1).
_PASS = """
define i64 @generated(i64* %words) {{
once:
  %runs = inttoptr i64 {first} to i64*
  br label %more
more:
  %run = phi i64 [0, %once], [%next_run, %row_done]
  %has_more = icmp slt i64 %run, {second}
  br i1 %has_more, label %row, label %done
row:
  %place = bitcast i64* %runs to <4 x i64>*
  %this_place = getelementptr <4 x i64>, <4 x i64>* %place, i64 %run
  %four = load <4 x i64>, <4 x i64>* %this_place, align 8
  %k = extractelement <4 x i64> %four, i32 0
  %j = extractelement <4 x i64> %four, i32 1
  %start = extractelement <4 x i64> %four, i32 2
  %stop = extractelement <4 x i64> %four, i32 3
  {each_row}
  br label %vector
vector:
  {head}
  {each_vector}
  {tail}
row_done:
  %next_run = add i64 %run, 1
  br label %more
done:
  ret i64 0
}}"""

_OVER_THE_RUN = {
    "head": "%i = phi i64 [%start, %row], [%next_i, %vector]",
    "tail": f"""%next_i = add i64 %i, {WIDTH}
  %goes_on = icmp slt i64 %next_i, %stop
  br i1 %goes_on, label %vector, label %row_done""",
}
# Setting up a loop would cost as much as its one turn.
_ONE_VECTOR = {"head": "%i = add i64 0, 0", "tail": "br label %row_done"}

# Fills one row, and says whether any of it is not finite: only then has value − value any bit set.
_ROW = """
define i64 @generated(double* %out, i64* %words, i64 %k, i64 %j, i64 %count) {{
once:
  {each_row}
  br label %vector
vector:
  %i = phi i64 [0, %once], [%next_i, %vector]
  %check = phi {halves} [zeroinitializer, %once], [%next_check, %vector]
  {each_vector}
  %first = getelementptr double, double* %out, i64 %i
  %place = bitcast double* %first to {reals}*
  store {reals} {value}, {reals}* %place, align 8
  %zero = fsub {reals} {value}, {value}
  %bits = bitcast {reals} %zero to {halves}
  %next_check = or {halves} %check, %bits
  %next_i = add i64 %i, {lanes}
  %goes_on = icmp slt i64 %next_i, %count
  br i1 %goes_on, label %vector, label %done
done:
  %all = bitcast {halves} %next_check to {reals}
  %is_bad = fcmp uno {reals} %all, %all
  %any = bitcast {tests} %is_bad to i{lanes}
  %result = zext i{lanes} %any to i64
  ret i64 %result
}}"""


class _Value(NamedTuple):
    name: str
    level: int
    test: str = ""  # the same as bits, if it is a test's result


class ArrayLayout(NamedTuple):
    """All that the code needs to know of an array."""

    level: int
    strides: tuple[int, ...]  # from one layer and one row to the next, in doubles

    @classmethod
    def of(cls, array: np.ndarray) -> "ArrayLayout":
        level = ONCE if array.size == 1 else EACH_VECTOR if array.shape[-1] > 1 else EACH_ROW
        steps = zip(array.strides[:FAST], array.shape, strict=False)
        return cls(level, tuple(step // 8 if size > 1 else 0 for step, size in steps))


# A formula, and the symbol of the array that it goes into.
Assignments = tuple[tuple[str, Expression], ...]
Layouts = tuple[tuple[str, ArrayLayout], ...]
# A function's source, and its arguments: each a number, or the symbol of an array whose address it is.
Function = tuple[str, list[int | str]]


@functools.lru_cache(1024)
def as_pass(
    stores: Assignments, largest: Assignments, layouts: Layouts, is_one_vector: bool, fetches_ahead: bool
) -> Function:
    """The function that stores some formulas at runs of nodes, and keeps the largest magnitudes of others.

    Its last two arguments are left to the caller: the address and the number of the runs.
    """
    code = _Emitter(dict(layouts), frozenset().union(*(formula.symbols for _, formula in stores + largest)))
    for assignment in stores:
        code.store(*assignment)
    for assignment in largest:
        code.keep_largest(*assignment)
    if fetches_ahead:
        code.fetch_ahead()
    loop = _ONE_VECTOR if is_one_vector else _OVER_THE_RUN
    return code.finish(_PASS, first=code.word(0), second=code.word(0), **loop), code.words[:-2]


@functools.lru_cache(256)
def as_row(formula: Expression, layouts: Layouts) -> Function:
    """The function that fills one row with a formula's values, and says whether any is not finite."""
    code = _Emitter(dict(layouts), formula.symbols)
    return code.finish(_ROW, value=code.vector(formula), reals=_REALS, halves=_HALVES, tests=_TESTS), code.words


class _Emitter:
    """Collects the instructions of one function, and the words that are its arguments."""

    def __init__(self, layouts: Mapping[str, ArrayLayout], read: frozenset[str]) -> None:
        self._layouts = layouts
        self._read = read
        self.words: list[int | str] = []
        self._code: tuple[list[str], ...] = ([], [], [])
        self._names: dict[tuple[int, str], str] = {}
        self._values: dict[Expression, _Value] = {}
        self._offsets: dict[tuple[int, ...], str] = {}
        self._declarations: dict[str, None] = {}
        self._in_blocks: dict[str, str] = {}  # each one's pointer

    def store(self, target: str, expression: Expression) -> None:
        """The target is loaded first, so that later expressions see its values from before the pass."""
        level = self._layouts[target].level
        value = self._at(self._value(expression), level)
        if target in self._read:
            self._value(symbol(target))
        self._store(level, _kind(level), value, self._place(target))

    def keep_largest(self, lanes: str, expression: Expression) -> None:
        """Raise a vector to the expression's magnitude, cut to six digits. One shaped as a block's row is such a row.

        As integers magnitudes sort the same, with NaN last, and every CPU can take the larger of two 32-bit halves.
        """
        bits = self._emit(EACH_VECTOR, f"bitcast {_REALS} {self.vector(expression)} to {_HALVES}")
        size = self._emit(EACH_VECTOR, f"and {_HALVES} {bits}, {_UPPER_HALF_WITHOUT_SIGN}")
        if len(self._layouts[lanes].strides) == FAST:
            place = self._emit(EACH_VECTOR, f"bitcast {_REALS}* {self._place(lanes)} to {_HALVES}*")
        else:
            place = self._emit(ONCE, f"inttoptr i64 {self.word(lanes)} to {_HALVES}*")
        known = self._emit(EACH_VECTOR, f"load {_HALVES}, {_HALVES}* {place}, align 8")
        larger = self._call(EACH_VECTOR, _HALVES, f"llvm.smax.v{2 * WIDTH}i32", [size, known])
        self._store(EACH_VECTOR, _HALVES, larger, place)

    def fetch_ahead(self) -> None:
        """Ask for the next layer of each block so far. The CPU cannot predict where dozens of short runs go on."""
        self._declarations["declare void @llvm.prefetch.p0i8(i8*, i32, i32, i32)"] = None
        word = functools.cache(self.word)
        for array, place in self._in_blocks.items():
            layer = word(self._layouts[array].strides[0])
            ahead = self._emit(EACH_VECTOR, f"getelementptr double, double* {place}, i64 {layer}")
            ahead = self._emit(EACH_VECTOR, f"bitcast double* {ahead} to i8*")
            self._code[EACH_VECTOR].append(f"call void @llvm.prefetch.p0i8(i8* {ahead}, i32 0, i32 3, i32 1)")

    def vector(self, expression: Expression) -> str:
        return self._at(self._value(expression), EACH_VECTOR)

    def finish(self, template: str, **parts: str) -> str:
        once, each_row, each_vector = ("\n  ".join(lines) for lines in self._code)
        function = template.format(each_row=each_row, each_vector=each_vector, lanes=WIDTH, **parts)
        return "\n".join([*self._declarations, function.replace("once:", f"once:\n  {once}")])

    def _emit(self, level: int, instruction: str) -> str:
        if (level, instruction) not in self._names:
            name = self._names[level, instruction] = f"%v{len(self._names)}"
            self._code[level].append(f"{name} = {instruction}")
        return self._names[level, instruction]

    def _store(self, level: int, kind: str, value: str, place: str) -> None:
        self._code[level].append(f"store {kind} {value}, {kind}* {place}, align 8")

    def _select(self, level: int, test: str, if_true: str, if_false: str) -> str:
        kind = _kind(level)
        tests = _TESTS if level == EACH_VECTOR else "i1"
        return self._emit(level, f"select {tests} {test}, {kind} {if_true}, {kind} {if_false}")

    def word(self, word: int | str) -> str:
        """Add an argument to the function, and give the name of its value."""
        self.words.append(word)
        place = self._emit(ONCE, f"getelementptr i64, i64* %words, i64 {len(self.words) - 1}")
        return self._emit(ONCE, f"load i64, i64* {place}")

    def _place(self, array: str) -> str:
        """A pointer to the array's present values. Arrays with the same strides share the arithmetic."""
        level, strides = self._layouts[array]
        place = self._emit(ONCE, f"inttoptr i64 {self.word(array)} to double*")
        if level == ONCE:
            return place
        if strides not in self._offsets:
            k, j = (self._emit(EACH_ROW, f"mul i64 %{n}, {self.word(s)}") for n, s in zip("kj", strides, strict=True))
            self._offsets[strides] = self._emit(EACH_ROW, f"add i64 {k}, {j}")
        offset = self._offsets[strides]
        if level != EACH_ROW:
            offset = self._emit(level, f"add i64 {offset}, %i")
            # Otherwise LLVM works out a pointer into each array for each row, which on a short row costs most.
            offset = self._emit(level, f"freeze i64 {offset}")
        place = self._emit(level, f"getelementptr double, double* {place}, i64 {offset}")
        if level == EACH_VECTOR and strides[0]:
            self._in_blocks[array] = place
        return place if level == EACH_ROW else self._emit(level, f"bitcast double* {place} to {_REALS}*")

    def _at(self, value: _Value, level: int) -> str:
        """A value's name where it is used. A scalar becomes a vector where it was made."""
        if level < EACH_VECTOR or value.level == EACH_VECTOR:
            return value.name
        first = self._emit(value.level, f"insertelement {_REALS} undef, double {value.name}, i32 0")
        return self._emit(
            value.level, f"shufflevector {_REALS} {first}, {_REALS} undef, <{WIDTH} x i32> zeroinitializer"
        )

    def _value(self, expression: Expression) -> _Value:
        for node in expression.parts_down_to(self._values.__contains__):
            if node not in self._values:
                self._values[node] = self._translate(node)
        return self._values[expression]

    def _translate(self, node: Expression) -> _Value:
        if node.number is not None:
            return _Value(f"0x{np.float64(node.number).view(np.uint64):016X}", ONCE)
        if not node.operands:
            level = self._layouts[node.label].level
            return _Value(
                self._emit(level, f"load {_kind(level)}, {_kind(level)}* {self._place(node.label)}, align 8"), level
            )
        if simpler := _simpler(node):
            return self._value(simpler)

        operands = [self._values[operand] for operand in node.operands]
        level = max(operand.level for operand in operands)
        operation = node.operation
        kind = _kind(level)
        names = [self._at(operand, level) for operand in operands]
        if operation in _ARITHMETIC:
            # Scalars round as NumPy's do, so that a jump in time comes exactly where the timeline found it.
            flag = "contract " if level == EACH_VECTOR else ""
            return _Value(self._emit(level, f"{_ARITHMETIC[operation]} {flag}{kind} {', '.join(names)}"), level)
        if operation in _COMPARISONS:
            test = self._emit(level, f"fcmp {_COMPARISONS[operation]} {kind} {', '.join(names)}")
            unity = self._at(_Value("1.0", ONCE), level)
            return _Value(self._select(level, test, unity, "zeroinitializer"), level, test)
        if operation == "where":
            test = operands[0].test if operands[0].level == level else ""
            test = test or self._emit(level, f"fcmp une {kind} {names[0]}, zeroinitializer")
            return _Value(self._select(level, test, *names[1:]), level)
        if operation in _INSTRUCTIONS:
            suffix = f"v{WIDTH}f64" if level == EACH_VECTOR else "f64"
            function = f"llvm.{_INSTRUCTIONS[operation]}.{suffix}"
            return _Value(self._call(level, kind, function, names), level)
        return _Value(self._in_libm(level, "pow" if operation == "^" else operation, names), level)

    def _call(self, level: int, kind: str, function: str, arguments: list[str]) -> str:
        self._declarations[f"declare {kind} @{function}({', '.join([kind] * len(arguments))})"] = None
        return self._emit(level, f"call {kind} @{function}({', '.join(f'{kind} {name}' for name in arguments)})")

    def _in_libm(self, level: int, function: str, arguments: list[str]) -> str:
        if level < EACH_VECTOR:
            return self._call(level, "double", function, arguments)
        result = "undef"
        for lane in range(WIDTH):
            scalars = [self._emit(level, f"extractelement {_REALS} {name}, i32 {lane}") for name in arguments]
            value = self._call(level, "double", function, scalars)
            result = self._emit(level, f"insertelement {_REALS} {result}, double {value}, i32 {lane}")
        return result


def is_small_power(node: Expression) -> bool:
    """Whether a node is a whole power from 1 to 8, which is worked out by multiplying."""
    return node.operation == "^" and node.operands[1].number in range(1, 9)


def _simpler(node: Expression) -> Expression | None:
    """The same in terms of other operations, for those that have no instruction."""
    a, b = node.operands[0], node.operands[-1]
    match node.operation:
        case "^" if is_small_power(node):
            return functools.reduce(Expression.__mul__, [a] * int(b.number or 0))
        case "not":
            return apply("==", a, ZERO)
        case "and":
            return where(a, apply("!=", b, ZERO), ZERO)
        case "or":
            return apply("!=", where(a, a, b), ZERO)
        case "min" | "max":  # like NumPy's, they pass a NaN on
            return where(apply("!=", a, a), a, where(a < b if node.operation == "min" else b < a, a, b))
        case "mod":
            rest = apply("fmod", a, b)
            return where(where(b < ZERO, rest > ZERO, rest < ZERO), rest + b, rest)
    return None


def _kind(level: int) -> str:
    return _REALS if level == EACH_VECTOR else "double"


@functools.cache
def locate(source: str) -> int:
    """The address of a generated function. Numbers are not in its source, so a model's runs all share it."""
    name = "parbact.formula." + hashlib.sha256(source.encode()).hexdigest()[:24]
    # All ranks may get here at once, and thousands of writers would cost more than the milliseconds of compiling.
    code = cached(name, lambda: machine_code.assemble(source, "generated", name), keep=MPI.COMM_WORLD.rank == 0)
    return machine_code.load(code, name)
