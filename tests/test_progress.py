"""Slow work shows a line on a terminal, and nothing elsewhere."""

import io
import sys
import threading

import pytest

import levelcross as lc
from levelcross import _progress


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.is_terminal = is_terminal
        self.written = threading.Event()

    def isatty(self):
        return self.is_terminal

    def write(self, text):
        self.written.set()
        return super().write(text)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_progress_shows_only_on_a_terminal_and_leaves_no_trace(is_terminal, monkeypatch):
    stream = Stream(is_terminal)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0.0)

    def slow_speed(level):
        if is_terminal:
            assert stream.written.wait(60)
        return 1.0 + 0 * level

    queue = lc.Queue(0.5, 1.0, lc.PartialRejection(3))
    threads = threading.active_count()
    with _progress.PROGRESS.shown("Fitting"):
        queue.replace(speed=slow_speed).required_limit(0.01)
    assert ("Fitting... " in stream.getvalue()) == is_terminal
    assert "Sizing" not in stream.getvalue(), "an inner call took the line over"
    assert stream.getvalue().rstrip("\r").rpartition("\r")[2].strip() == ""
    assert threading.active_count() <= threads


@pytest.mark.parametrize("stream", [None, object()])
def test_a_process_without_standard_error_can_size(stream, monkeypatch):
    monkeypatch.setattr(sys, "stderr", stream)
    assert lc.Queue(0.8, 1.0).required_capacity(1e-9) == 46
