from levelcross._types import Array

def expect(
    gaps: Array,
    log_gaps: Array,
    terms: Array,
    transitions: Array,
    initial: Array,
    sizes: Array | None = None,
    segment: int = ...,
) -> tuple[float, Array, Array]:
    """Expected totals of a hidden Markov chain, given the gaps that it emitted.

    Args:
        gaps: The gaps, in order.
        log_gaps: Their logarithms.
        terms: Three rows `a`, `b`, `c`: in each state the log density of a gap `x` is `a + b log(x) - c x`.
        transitions: The chance of each step, all positive.
        initial: The law of the state ahead of the first gap.
        sizes: What each gap counts for in the three rows of the result, if not 1.
        segment: The gaps smoothed together, which bounds the memory.

    Returns:
        The log-likelihood; the steps from each state to each, with one more from the last gap back to the first, so
        that every state is left as often as it is entered; and three rows with each state's count of gaps, their sum,
        and the sum of their logarithms.
    """
