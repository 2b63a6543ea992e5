"""Each compiled kernel against its NumPy twin: the same algorithm on the same mesh, on every vector path."""

import numpy as np
import twins
from timing import best_times, duration, on_path, verdict

from levelcross._core import quadrature
from levelcross._core.quadrature import Table
from levelcross._core.volterra import March, Source
from levelcross.numerics.legendre import unscale

TARGET = 10
RATE, LIMIT = 0.75, 200.0


def survival(x):
    return (1 + x / 1.5) ** -2.5


def table():
    return Table.of_family("lomax", 2.5, 0, 1.5, 1, LIMIT)


def march():
    return March(table(), (Source(jump=1),), length=1, tolerance=1e-9, weight=(RATE,)).advance(LIMIT).solution()


def kernels():
    """A name, the compiled call and its twin. The twin is given the table's pieces and the mesh for free."""
    solution, ready = march(), table()
    edges, pieces, terms = solution.edges, ready.edges(0, LIMIT), unscale(*solution.terms())[:, 0]
    rows, columns = np.tril_indices(len(solution))
    cells = edges[rows], edges[rows + 1], edges[columns], edges[columns + 1]
    lo, hi, x = np.maximum(cells[0] - cells[3], 0), cells[1] - cells[2], np.linspace(0, LIMIT, 1000)
    yield "moments", lambda: ready.moments(lo, hi), lambda: twins.moments(survival, pieces, lo, hi)
    yield "blocks", lambda: ready.blocks(*cells), lambda: twins.blocks(survival, pieces, *cells)
    yield "march", lambda: unscale(*march().terms())[:, 0], lambda: twins.march(survival, pieces, edges, RATE)
    yield "values", lambda: solution.values(x), lambda: twins.values(edges, terms, x)


def main():
    print(f"{'kernel':10}{'path':10}{'compiled':>10}{'NumPy':>10}{'ratio':>8}{'difference':>12}  target")
    for path in quadrature.vector_paths():
        for name, compiled, twin in on_path(path, lambda: list(kernels()))():  # rounding can change the mesh
            call = on_path(path, compiled)
            ours, theirs = best_times([call, twin], rounds=20)
            found, expected = call(), twin()
            difference = abs((unscale(*found) if isinstance(found, tuple) else found) - expected).max() / expected.max()
            result = f"  {TARGET}x {verdict(theirs / ours >= TARGET)}" if path == quadrature.vector_path() else ""
            times = f"{duration(ours):>10}{duration(theirs):>10}{theirs / ours:7.1f}x"
            print(f"{name:10}{path:10}{times}{difference:12.0e}{result}")


if __name__ == "__main__":
    main()
