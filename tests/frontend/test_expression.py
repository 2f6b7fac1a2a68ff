import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxform.frontend.expression import parse

VALUES = {"x": 3.0, "lambda": 2.0, "σ_y": 5.0, "E": 7.0, "v": np.array([1.0, 4.0])}


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("x - x^2", -6),
        ("-x^2", -9),
        ("2^3^2", 512),
        ("2 * x**-1 / 4", 1 / 6),
        ("(-2)^3", -8),
        ("lambda * σ_y − E × 1e-1", 9.3),
        ("max(1, x, 2) + SQRT(16) + ln(1)", 7),
        ("where(x <= 2, 1, v[1]) + sum(v)", 9),
        ("+".join(["1"] * 3000), 3000),
    ],
    ids=lambda given: str(given)[:20],
)
def test_values(text, value):
    assert parse(text).evaluate(VALUES) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("__import__('os')", "unknown function"),
        ("x.real", "operator"),
        ("sqr(x)", "did you mean 'sqrt'"),
        ("2 x", r"\* for a product"),
        ("x < 2", "margin"),
        ("sin(1, 2)", "takes 1 argument"),
        ("(x", r"expected '\)'"),
        ("", "expected a number"),
        ("1e999", "below 1e308"),
        ("(" * 5000, "nested"),
        ("-" * 5000 + "1", "nested"),
        ("1+" * 20000, "characters"),
    ],
    ids=lambda given: given[:20],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


PIECES = [*"x12.eE+-*/^()[],<=_ '\"\\\0²é\n", "**", "sin", "max(", "where(", "v", "lambda"]


@settings(max_examples=1500)
@given(st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_parses_or_is_refused(text):
    try:
        expression = parse(text)
    except ValueError as error:
        assert str(error)
    else:
        depth = sum(1 - step[1] if isinstance(step, tuple) else 1 for step in expression.steps)
        assert depth == 1


ARITHMETIC = st.recursive(
    st.sampled_from(["x", "E", "1.5", "2.0"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", "/", "**", "*-"]), inner).map("".join)
        | inner.map("({})".format)
    ),
    max_leaves=6,
)


@settings(max_examples=300)
@given(ARITHMETIC)
def test_precedence_is_pythons(text):
    try:
        expected = eval(text, dict(VALUES))
    except ArithmeticError:
        return
    if isinstance(expected, float) and math.isfinite(expected):
        assert parse(text.replace("**", "^")).evaluate(VALUES) == pytest.approx(expected, rel=1e-9)
