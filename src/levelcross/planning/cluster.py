"""A connection to a Dask scheduler."""

from __future__ import annotations

from typing import Any

from levelcross.errors import ModelError, UnsupportedError

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 60


def connect(address: str) -> Any:
    """A Dask `Client` on a scheduler that has a worker. Close it, or use it in a `with` statement."""
    try:
        from distributed import Client
    except ImportError:
        raise UnsupportedError("a cluster needs Dask; install levelcross[dask]") from None
    if not address.strip():
        raise ModelError("the scheduler's address is empty; give one such as tcp://127.0.0.1:8786")
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # each transport has errors of its own for a bad address
        raise ModelError(f"no Dask scheduler answers at {address!r} ({error}); check the address") from None
    try:
        client.wait_for_workers(1, timeout=_WORKER_SECONDS)
    except TimeoutError:
        client.close()
        raise ModelError(f"the scheduler at {address!r} has had no worker for {_WORKER_SECONDS} s; start one") from None
    return client
