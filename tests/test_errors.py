import pickle

import levelcross as lc


def test_an_error_is_pickled_whole_by_its_public_name():
    stored = pickle.dumps(lc.AccuracyError("short", [1.5], 1e-3))
    error = pickle.loads(stored)
    assert (type(error), str(error), error.result, error.error) == (lc.AccuracyError, "short", [1.5], 1e-3)
    assert b"levelcross.errors" not in stored
