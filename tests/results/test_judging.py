"""What is said when a value falls short, and when."""

import math
import threading
import warnings

import pytest

import levelcross as lc
from levelcross.results.accuracy import Tolerance, quietly
from levelcross.results.counts import Geometric
from levelcross.results.judged import judged


@pytest.mark.parametrize("error", [0.01, 1.9e289, math.inf, math.nan])
@pytest.mark.parametrize("given", [False, True])
def test_refusal_names_only_what_helps(error, given):
    with pytest.raises(lc.AccuracyError) as caught:
        Tolerance(1e-9, given).judge(7, error, "it")
    message = str(caught.value)
    assert ("rtol" in message) == (given and error < 1)
    assert not any(word in message for word in ("nan", "inf", "e+"))
    assert caught.value.result == 7
    assert caught.value.error >= 0.01


def test_quietly_holds_for_its_own_thread_alone():
    filters, raised = list(warnings.filters), []

    def elsewhere():
        try:
            Tolerance().judge(1, 1e-5, "it")
        except lc.AccuracyWarning as warning:  # the suite turns warnings into errors
            raised.append(warning)

    with quietly() as held_back:
        assert Tolerance().judge(1, 1e-6, "it") == 1
        thread = threading.Thread(target=elsewhere)
        thread.start()
        thread.join()
        assert warnings.filters == filters
    assert [shortfall.error for shortfall in held_back] == [1e-6]
    assert len(raised) == 1
    assert "rtol" not in str(raised[0])


def test_each_value_is_judged_by_its_own_error():
    class PoorTail(Geometric):
        def _moment_error(self, order):
            return 1e-14

        def _error_at(self, x, *, upper):
            return self.error if x.max() > 10 else 1e-14

    law = judged(PoorTail(math.log(0.5), math.log(0.5), "count", 0.01, -math.inf), Tolerance())
    assert (law.mean(), law.var(), law.sf(1), law.ppf(0.8)) == pytest.approx((1, 2, 0.25, 2), rel=1e-14, abs=0)
    assert law.isf(1e-9) == 29  # which no error of 1% in the chances can move
    for read in (lambda: law.sf(20), lambda: law.isf(2.0**-30), lambda: law.pmf(20), lambda: law.laplace(1)):
        with pytest.raises(lc.AccuracyError, match="of the count"):
            read()
