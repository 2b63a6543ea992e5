from numpy.typing import ArrayLike

from levelcross._types import Array

class Symbols:
    """What a hidden Markov chain emitted.

    Args:
        symbols: Whole numbers from 0 up to at most 65,535, in order.
        segment: How many are smoothed together, which keeps the work within the processor's cache.
    """

    def __init__(self, symbols: ArrayLike, segment: int = ...) -> None: ...
    def expect(
        self,
        log_densities: Array,
        transitions: Array,
        initial: Array,
        weights: Array | None = None,
        vectorised: bool = True,
    ) -> tuple[float, Array, Array]:
        """Expected totals of a chain of up to 8 states, given these symbols.

        Args:
            log_densities: A row for each symbol, with an entry for each state.
            transitions: The chance of each step, all positive.
            initial: The law of the state ahead of the first symbol.
            weights: What each symbol of the sequence counts for in the last result, if not 1.
            vectorised: Whether to use AVX2 where the processor has it.

        Returns:
            The log-likelihood; the steps from each state to each, with one more from the last symbol back to the first,
            so that every state is left as often as it is entered; and for each symbol, how often each state emitted it.
        """

def neighbour_sums(values: Array, decay: float) -> Array:
    """For each value, the sum of all the others, weighted by `decay` to the power of the number of values between."""
