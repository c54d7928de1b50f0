import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rfd as rfd
from gpu_rfd.expressions.intervals import Interval, enclose
from gpu_rfd.expressions.operators import FUNCTIONS
from gpu_rfd.expressions.parser import parse
from gpu_rfd.expressions.printing import to_text
from gpu_rfd.expressions.tree import apply, evaluate, number, symbol

_BINARY = ("add", "multiply", "divide", "power", "min", "max", "less", "less_equal", "equal", "and", "or")
trees = st.recursive(
    st.sampled_from([symbol("x"), symbol("y"), symbol("x"), *map(number, (-2, -1, 0.5, 2, 3))]),
    lambda inner: st.one_of(
        st.builds(apply, st.sampled_from([*FUNCTIONS, "negative", "not"]), inner),
        st.builds(apply, st.sampled_from(_BINARY), inner, inner),
        st.builds(apply, st.just("if"), inner, inner, inner),
    ),
    max_leaves=6,
)


def value_of(tree, **values):
    return evaluate([tree], lambda leaf: np.asarray(values[leaf.value], dtype=float))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + x*2^3^2/4 - -1", 386),
        ("-x^2", -9),
        ("2**-x", 1 / 8),
        ("12/x/2*5", 10),
        ("1 < x <= 3", 1),
        ("x > 1 and not x == 3 or x != 3", 0),
        ("log(2, 8) + log10(1000) + ln(exp(x))", 9),
        ("piecewise(1, x < 0, 2, x < 5, 3)", 2),
        ("rem(-7, x) + quotient(-7, x)", -3),
        ("root(x, -8) + factorial(x) + xor(1, x, 2)", 5),
        ("arccot(x) + sech(x)", math.atan(1 / 3) + 1 / math.cosh(3)),
        ("min(4, x, 5) + `x`", 6),
    ],
)
def test_formulas_mean_what_they_say(text, expected):
    assert value_of(parse(text), x=3) == pytest.approx(expected, rel=1e-14)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k*(A + ", "column 8"),
        ("2 A", "an operator at column 3"),
        ("sqrrt(A)", "Did you mean 'sqrt'"),
        ("exp(A, B)", "takes 1 argument"),
        ("__import__('os')", "Cannot read"),
        ("(" * 5000 + "A" + ")" * 5000, "nested"),
        ("-" * 5000 + "A", "nested"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_formulas_are_explained(text, message):
    with pytest.raises(rfd.ModelError, match=message):
        parse(text)


def test_a_long_sum_is_not_deep():
    assert value_of(parse(" + ".join(["x"] * 5000)), x=2) == 10_000


@given(trees)
def test_printing_and_pickling_keep_the_value(tree):
    points = {"x": np.linspace(-3, 4, 15), "y": np.linspace(5, -2, 15)}
    reread = value_of(parse(to_text(tree)), **points, inf=np.inf, nan=np.nan)
    np.testing.assert_allclose(reread, value_of(tree, **points), rtol=1e-12)
    assert pickle.loads(pickle.dumps(tree)) is tree


@settings(max_examples=600)
@given(trees, st.integers(-6, 6), st.integers(0, 8), st.integers(-6, 6), st.integers(0, 3))
def test_interval_bounds_enclose_every_value(tree, x, x_width, y, y_width):
    ranges = {symbol(name): Interval(symbol(name + "0"), symbol(name + "1")) for name in "xy"}
    ends = {"x0": x / 2, "x1": (x + x_width) / 2, "y0": y, "y1": y + y_width}
    lower, upper = (value_of(end, **ends) for end in enclose([tree], ranges)[0])
    values = value_of(tree, x=np.linspace(ends["x0"], ends["x1"], 33)[:, None], y=np.linspace(y, y + y_width, 7))
    values = np.atleast_1d(values)[np.isfinite(np.atleast_1d(values))]
    slack = 1e-12 * (1 + np.abs(values))
    assert not (values < lower - slack).any()
    assert not (values > upper + slack).any()


@pytest.mark.parametrize(
    ("text", "expected"), [("10/(1 + x)", (2, 5)), ("(x - 2)^2", (0, 4)), ("sin(x)", (math.sin(4), 1))]
)
def test_interval_bounds_are_tight_where_a_name_occurs_once(text, expected):
    [bounds] = enclose([parse(text)], {symbol("x"): Interval(number(1), number(4))})
    assert [end.value for end in bounds] == pytest.approx(expected)
