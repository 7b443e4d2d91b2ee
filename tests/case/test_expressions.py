import math

import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st
from scipy.special import erf
from support import load, refusal, solve

import parbact
from parbact.expressions import ONE
from parbact.expressions.operations import FUNCTIONS, differentiate, evaluate
from parbact.expressions.parser import to_text


def tree(text):
    return load("endemic", {"species.u.reaction": text}).species[0].reaction


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-x^2", -9),
        ("-x**2", -9),
        ("2^x^2", 512),
        ("2^-x * 8", 1),
        ("1/2", 0.5),
        ("12/x/2 - 1 - 1", 0),
        ("1 < x < 4", 1),
        ("4 > 5 > 0", 0),
        ("not x > 4 and x != 3 or x == 3", 1),
        ("(x > 1) + (x > 2)", 2),
        ("where(x >= 3, 1, 1/(x - 3))", 1),
        ("min(x, 5, 2) + max(1, x)", 5),
        ("mod(-1, x) + floor(-0.5)", 1),
        ("2 × x − 1e−1 · 10", 5),
        (".5 + 5. + 1E1", 15.5),
    ],
)
def test_meaning(text, value):
    assert evaluate(tree(text), {"x": 3.0}) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a21 * v", 'unknown name "a21"'),
        ("amplitud * v", 'did you mean "amplitude"'),
        ("2 v", 'write "*"'),
        ("2v", 'write "*"'),
        ("a12(v + 1)", 'write "a12 * (...)"'),
        ("0,5 * v", "decimals with a point"),
        ("v²", "x^2"),
        ("(v + 1", '")" is missing'),
        ("v +", "ends too soon"),
        ("", "ends too soon"),
        ("ln(v)", 'did you mean "log"'),
        ("g(u, v)", "takes 1 argument, not 2"),
        ("g", "is a function"),
        ("rate(u)", "only under [output.fields]"),
        ("z", "no z axis"),
        ("9^9^9^9", "not a finite number"),
        ("(" * 10_000 + "v" + ")" * 10_000, "nested more than"),
        ("-" * 10_000 + "v", "nested more than"),
        ("__import__('os').system('true')", "unexpected"),
        ("v.real", "unexpected"),
    ],
    ids=lambda value: value[:20],
)
def test_mistakes_are_named(text, message):
    error = refusal(tree, text)
    assert message in error
    assert "species.u.reaction" in error


def test_a_sum_of_many_terms_is_no_deep_nesting():
    assert evaluate(tree(" + ".join(["x"] * 2000)), {"x": 1.0}) == 2000


def test_arguments_shadow_names_only_in_their_own_function():
    definitions = {"f(x, a12)": "x * a12 + k", "k": "x + a12"}
    case = load("endemic", {"definitions": definitions, "species.u.reaction": "f(y, 2)"})
    assert evaluate(case.species[0].reaction, {"x": 1.0, "y": 10.0, "a12": 100.0}) == 121


# Each generated expression is a text and, made apart from parbact, its function on NumPy arrays.
UNARY = {
    name: getattr(np, name)
    for name in ("abs", "sin", "cos", "tanh", "floor", "sqrt", "log", "exp", "tan", "sinh", "cosh")
}
UNARY |= {"erf": erf, "-": np.negative, "not ": lambda a: 1.0 * (a == 0)}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({} * {})": np.multiply,
    "({} / {})": np.divide,
    "({})^({})": np.power,
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "mod({}, 0.37 + abs({}))": lambda a, b: np.mod(a, 0.37 + abs(b)),
    "where({} < 0.43, {}, u^3)": None,
    "({} > 0.31 and {} <= 0.77)": lambda a, b: 1.0 * ((a > 0.31) & (b <= 0.77)),
    "({} >= 0.31 or {} != 3)": lambda a, b: 1.0 * ((a >= 0.31) | (b != 3)),
}


def unary(name, a):
    return f"({name}({a[0]}))", lambda env: UNARY[name](a[1](env))


def binary(form, a, b):
    def value(env):
        left, right = a[1](env), b[1](env)
        return BINARY[form](left, right) if BINARY[form] else np.where(left < 0.43, right, env["u"] ** 3)

    return form.format(a[0], b[0]), value


LEAVES = [(name, lambda env, name=name: env[name]) for name in ("u", "u", "x", "y", "t", "a12")]
LEAVES += [(text, lambda env, text=text: np.float64(text)) for text in ("2", "3", "0.5")]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES),
    lambda inner: (
        st.builds(unary, st.sampled_from(list(UNARY)), inner)
        | st.builds(binary, st.sampled_from(list(BINARY)), inner, inner)
    ),
    max_leaves=10,
)
X, Y = np.meshgrid(np.linspace(0.11, 1.3, 12), np.linspace(0.21, 0.9, 4))
VALUES = {"x": X, "y": Y, "u": 0.2 + X * Y, "a12": 2.5}


def seeded(examples):
    return settings(
        max_examples=examples, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )


def check_compiled(text, function):
    with np.errstate(all="ignore"):
        expected = np.broadcast_to(function(VALUES | {"t": np.float64(0.7)}), X.shape)
    if not (np.abs(expected) < 1e6).all():
        return False
    species = {"diffusion": 0, "decay": 0, "initial": "0.2 + x*y", "reaction": "later(t + 0.7)"}
    grid = {"cells": [11, 3], "x": [0.11, 1.3], "y": [0.21, 0.9]}
    try:
        case = load(
            "endemic",
            {
                "definitions.later(t)": text,
                "species.u": species,
                "grid": grid,
                "time.end": 1e-3,
                "output.fields.r": "rate(u)",
            },
        )
    except parbact.InputError as error:
        assert "not a finite number" in str(error)
        return False
    np.testing.assert_allclose(solve(case, 0)["r"], expected, rtol=1e-9, atol=1e-12)
    return True


@seeded(30)
@given(st.lists(EXPRESSIONS, min_size=2, max_size=2))
def test_any_expression_compiles_to_what_numpy_computes(pair):
    assume(check_compiled(*binary("({} + {})", binary("({} * {})", LEAVES[0], pair[0]), pair[1])))


def test_every_operation_compiles_to_what_numpy_computes():
    parts = [unary(name, LEAVES[0]) for name in UNARY] + [binary(form, LEAVES[0], LEAVES[2]) for form in BINARY]
    assert check_compiled(" + ".join(text for text, _ in parts), lambda env: sum(part(env) for _, part in parts))


@seeded(100)
@given(EXPRESSIONS)
def test_printed_expressions_read_back_the_same(expression):
    try:
        parsed = tree(expression[0])
    except parbact.InputError:
        assume(False)
    assert tree(to_text(parsed)) is parsed


@pytest.mark.parametrize(
    "text",
    [
        *(f"{name}(0.3 * u^2)" for name, function in FUNCTIONS.items() if function.arity == 1),
        *("u^u", "2^u / (1 - u)", "-u^a12", "min(u, 1) * max(u^2, 0.1)", "mod(7*u, 1 + u)", "where(u > 0, u^3, u)"),
    ],
)
def test_derivatives_match_differences(text):
    def at(expression, u):
        return evaluate(expression, {"u": u, "a12": 2.5})

    expected = (at(tree(text), 0.7 + 1e-6) - at(tree(text), 0.7 - 1e-6)) / 2e-6
    assert math.isclose(at(differentiate(tree(text), {"u": ONE}), 0.7), expected, rel_tol=1e-7, abs_tol=1e-9)


def test_changing_a_number_compiles_nothing():
    from parbact.codegen.emitter import locate

    def start(overrides):
        parbact.Simulation(load("endemic", {"species.u.reaction": "a12 * v + 0.25 * sin(a22 * x)"} | overrides)).close()
        return locate.cache_info().misses

    first = start({})
    assert start({"a12": 0, "a22": 1.5, "d1": 0.3, "grid.cells": [7, 9], "time.scheme": "cn"}) == first
    assert start({"species.u.reaction": "a12 * v + 7 * sin(a22 * x)"}) == first


def test_a_negative_number_keeps_its_brackets_under_a_power():
    case = load("endemic", {"definitions.k": -2, "species.u.reaction": "k^2"})
    assert to_text(case.species[0].reaction) == "(-2)^2"
