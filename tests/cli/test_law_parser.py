import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import levelcross as lc
from levelcross.cli.parsing import parse_arrivals, parse_axis, parse_law, parse_rate

FAMILIES = sorted(
    name for name, item in vars(stats).items() if isinstance(item, stats.rv_continuous | stats.rv_discrete)
)


@pytest.mark.parametrize(
    ("text", "mean"),
    [
        ("2.5", 2.5),
        (" 05 ", 5),
        ("1/4", 0.25),
        ("expon", 1),
        ("Gamma(2, scale=1/2)", 1),
        ("scipy.stats.lognorm(s=1)", math.exp(0.5)),
        ("uniform(1, 2)", 2),
        ("binom(10, .3)", 3),
        ("poisson(mu=2, loc=+1)", 3),
        ("empirical([1, 2, 6])", 3),
        ("mixture([0, expon(scale=4)], weights=[3, 1])", 1),
        ("phase_type([1, 0], [[-2, 2], [0, -2]])", 1),
    ],
)
def test_laws_mean_what_they_say(text, mean):
    assert lc.Queue(0.1, parse_law(text)).solve().idle_probability == pytest.approx(1 - 0.1 * mean, rel=1e-9)


def test_rates_arrivals_and_axes():
    assert parse_rate("piecewise([10], [1, 2])") == lc.Piecewise([10], [1.0, 2.0])
    assert parse_arrivals("renewal(gamma(2))").mean_rate == pytest.approx(0.5)
    assert parse_arrivals("markov([[-2, 1], [1, -4]], [[1, 0], [0, 3]])").mean_rate == pytest.approx(2)
    assert parse_axis("inf, 0.1:0.4:4, 1:100:3:log", parse_law) == [math.inf, 0.1, 0.2, 0.3, 0.4, 1, 10, 100]
    assert [law.mean() for law in parse_axis("gamma(2, scale=3),expon", parse_law)] == [6, 1]


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("lognormal(1)", "did you mean lognorm"),
        ("gamma", "needs a"),
        ("expon(rate=2)", "loc, scale"),
        ("gamma(1, a=1)", "takes the parameters"),
        ("gamma(a=1, a=2)", "twice"),
        ("1,5", "decimal mark"),
        ("expon(scale=9**9**9)", "arithmetic"),
        ("expon(scale=1/0)", "arithmetic"),
        ("expon(scale=[1, 2])", "not a number"),
        ("describe([1, 2])", "not a known law"),
        ("mixture([1, 2])", "weights"),
        ("renewal(1)", "not a law"),
        ("nan", "not a known law"),
        ("", "cannot be read"),
        ("[" * 50 + "]" * 50, "nested"),
        ("(" * 5000, "cannot be read"),
    ],
    ids=lambda text: text[:24],
)
def test_mistakes_are_explained(text, remedy):
    with pytest.raises(lc.ModelError, match=remedy):
        parse_law(text)


@pytest.mark.parametrize(
    "form",
    [
        "open({}, 'w')",
        "expon(scale=open({}, 'w'))",
        "__import__('pathlib').Path({}).touch()",
        "(lambda: open({}, 'w'))()",
    ],
)
def test_nothing_is_evaluated(form, tmp_path):
    with pytest.raises(lc.ModelError):
        parse_law(form.format(repr(str(tmp_path / "made"))))
    assert not any(tmp_path.iterdir())


NUMBERS = st.floats().map(repr) | st.integers(-3, 9).map(str) | st.sampled_from(["1e999", "9" * 400, "inf/inf", "1j"])
NAMES = st.sampled_from(FAMILIES) | st.sampled_from(["mixture", "empirical", "phasetype", "piecewise", "markov"])
KEYS = st.sampled_from(["", "", "", "scale=", "loc=", "a=", "weights=", "*", "**"])


def _nested(inner):
    arguments = st.lists(st.tuples(KEYS, inner).map("".join), max_size=3).map(", ".join)
    return st.builds("{}({})".format, NAMES, arguments) | st.lists(inner, max_size=3).map(lambda x: f"[{','.join(x)}]")


PIECES = st.lists(NUMBERS | NAMES | st.sampled_from([*"()[],=.-/:'\\\n\0 ", "log"]), max_size=8).map("".join)


@settings(max_examples=300)
@given(st.text(max_size=30) | PIECES | st.recursive(NUMBERS | NAMES, _nested, max_leaves=6))
def test_any_text_gives_a_value_or_a_named_error(text):
    for parse in (parse_law, parse_rate, parse_arrivals, lambda text: parse_axis(text, parse_law)):
        try:
            assert parse(text) is not None
        except lc.ModelError as error:
            assert 0 < len(str(error)) < 600


@given(st.floats(1e-9, 1e9), st.floats(0, 1e9))
def test_numbers_arrive_to_the_last_bit(shape, loc):
    law = parse_law(f"weibull_min({shape!r}, loc={loc!r})")
    assert (law.args, law.kwds) == ((shape,), {"loc": loc})
