import _thread
import signal
import threading

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture
def ctrl_c():
    """A timer that presses Ctrl-C. A shell starts its background jobs deaf to that, so the handler is set here."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.05, _thread.interrupt_main)
    yield timer
    timer.cancel()
    signal.signal(signal.SIGINT, before)
