"""An insurer's reserve."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from levelcross._pickling import answered
from levelcross._progress import shows_progress
from levelcross._types import LawLike, RateLike, Seed, Values
from levelcross.analysis.levy import dividends
from levelcross.analysis.levy.at_ruin import SurplusGivenRuin
from levelcross.analysis.ruin import adjustment, laws_and_dividends
from levelcross.analysis.ruin.dual_dam import with_plain_arrivals
from levelcross.analysis.ruin.probability import Ruin
from levelcross.parts import checks
from levelcross.parts.arrivals import MarkovArrivals, Renewal
from levelcross.parts.frozen import Frozen
from levelcross.parts.insurer import Insurer, make_insurer
from levelcross.results.distribution import Distribution

if TYPE_CHECKING:
    from levelcross.models.dual import Dual
    from levelcross.simulation.reserve import ReservePath, RuinSimulation


class RiskProcess(Frozen):
    """An insurer's reserve, which grows with premiums and drops with claims. Ruin is its going below 0.

    With Poisson claims this is the Cramér–Lundberg model, and with renewal claims that of Sparre Andersen.

    Args:
        premium: Income per unit time, which may depend on the reserve, as it does with interest or dividends. Where it
            falls to 0 for good, the reserve stays: a dividend barrier.
        claim_rate: Claims per unit time; or `Renewal` or `MarkovArrivals`. With those, time starts just after a claim:
            the first gap is a whole one, and the phase has its long-run law at such moments.
        claims: The law of a claim's size.

    Examples:
        >>> insurer = lc.RiskProcess(1.25, 1.0, stats.expon())
        >>> print(f"{insurer.ruin_probability(10):.6f}")
        0.108268
    """

    _fields = ("premium", "claim_rate", "claims")
    premium: RateLike
    claim_rate: float | Renewal | MarkovArrivals
    claims: LawLike
    _insurer: Insurer
    _ruin: Ruin

    def __init__(self, premium: RateLike, claim_rate: float | Renewal | MarkovArrivals, claims: LawLike) -> None:
        insurer = with_plain_arrivals(make_insurer(premium, claim_rate, claims))
        self.__dict__.update(
            premium=premium, claim_rate=claim_rate, claims=claims, _insurer=insurer, _ruin=Ruin(insurer)
        )

    @shows_progress("Computing ruin")
    def ruin_probability(self, capital: ArrayLike, *, horizon: float = math.inf, discount: float = 0) -> Values:
        """The chance that the reserve goes below 0. With no horizon, it is 1 unless there is net profit.

        Args:
            capital: The reserve at time 0.
            horizon: Only ruin by this time counts. It needs Poisson claims.
            discount: A rate, which makes this `E[exp(-discount * time); ruin]`. It needs Poisson claims.

        Examples:
            >>> insurer = lc.RiskProcess(1.0, 0.8, stats.expon())
            >>> print(f"{insurer.ruin_probability(5, horizon=10):.5f} {insurer.ruin_probability(5, discount=0.1):.5f}")
            0.12327 0.09896
        """
        return self._ruin.probability(capital, horizon, discount)

    @shows_progress("Seeking the capital")
    def required_capital(self, probability: ArrayLike, *, horizon: float = math.inf) -> Values:
        """The smallest capital from which the chance of ruin is at most this.

        Args:
            probability: Above 0 and at most 1.
            horizon: Only ruin by this time counts.

        Raises:
            UnstableError: If there is no horizon and no net profit, so that no capital is enough.

        Examples:
            >>> print(f"{lc.RiskProcess(1.25, 1.0, stats.expon()).required_capital(0.005):.4f}")
            25.3759
        """
        return self._ruin.capital(probability, horizon)

    def deficit_at_ruin(self, capital: float) -> Distribution:
        """The law of how far below 0 the reserve lands, given ruin. The claims must be Poisson, or exponential in size.

        Examples:
            >>> print(f"{lc.RiskProcess(3.0, 1.0, stats.gamma(2)).deficit_at_ruin(0).mean():.6f}")
            1.500000
        """
        law = laws_and_dividends.deficit_at_ruin(self._insurer, self._ruin, checks.number(capital, "capital"))
        law._recipe = answered(self, "deficit_at_ruin", capital)
        return law

    def surplus_before_ruin(self, capital: float) -> SurplusGivenRuin:
        """The law of the reserve that the fatal claim finds, given ruin. It needs Poisson claims.

        Its `joint_sf(surplus, deficit)` and `joint_pdf` give the joint law with the deficit.

        Examples:
            >>> print(f"{lc.RiskProcess(3.0, 1.0, stats.gamma(2)).surplus_before_ruin(0).mean():.6f}")
            1.500000
        """
        start = checks.number(capital, "capital")
        law = laws_and_dividends.surplus_before_ruin(self._insurer, self._ruin, start, "surplus_before_ruin()")
        law._recipe = answered(self, "surplus_before_ruin", capital)
        return law

    def dividends(self, capital: ArrayLike, *, barrier: float, discount: float) -> Values:
        """The expected present value of the dividends that are paid until ruin. It needs Poisson claims.

        Args:
            capital: The reserve at time 0. What exceeds the barrier is paid at once.
            barrier: While the reserve is here, the whole premium is paid out.
            discount: The force of interest.

        Examples:
            >>> print(f"{lc.RiskProcess(1.5, 1.0, stats.expon()).dividends(2, barrier=8, discount=0.03):.6f}")
            8.649096
        """
        growth = laws_and_dividends.growth(self._insurer, checks.number(discount, "discount"), "dividends()")
        return dividends.dividends(growth, capital, barrier)

    def best_barrier(self, *, discount: float) -> float:
        """The barrier that pays the most from any capital below it: the highest level at which W′ is least.

        Args:
            discount: The force of interest, above 0.

        Examples:
            >>> print(f"{lc.RiskProcess(1.5, 1.0, stats.expon()).best_barrier(discount=0.03):.6f}")
            7.843784
        """
        rate = checks.number(discount, "discount", positive=True)
        return dividends.best_barrier(laws_and_dividends.growth(self._insurer, rate, "best_barrier()"))

    @property
    def adjustment_coefficient(self) -> float:
        """Lundberg's exponent R: the chance of ruin falls like `exp(-R * capital)`. It is `inf` if there is no ruin.

        Raises:
            UnstableError: If there is no net profit.
            UnsupportedError: If there is no such rate, as for heavy-tailed claims or a premium that varies.

        Examples:
            >>> print(f"{lc.RiskProcess(1.25, 1.0, stats.expon()).adjustment_coefficient:.6f}")
            0.200000
        """
        return adjustment.adjustment_coefficient(self._insurer)

    @shows_progress("Simulating")
    def simulate(
        self,
        capital: float,
        *,
        horizon: float,
        paths: int = 100_000,
        discount: float = 0,
        barrier: float = math.inf,
        seed: Seed = None,
    ) -> RuinSimulation:
        """Estimates ruin and dividends from independent paths, each followed exactly until ruin or the horizon.

        Args:
            capital: The reserve at time 0.
            horizon: A finite time. For ultimate ruin give one so long that doubling it changes nothing.
            paths: How many to simulate.
            discount: For the discounted probability and the dividends.
            barrier: All above this level is paid out as dividends.
            seed: The same seed gives the same result.

        Examples:
            >>> run = lc.RiskProcess(1.0, 0.8, stats.expon()).simulate(5, horizon=10, seed=1)
            >>> print(f"{run.ruin_probability:.2f}")
            0.12
        """
        from levelcross.simulation.reserve import simulate_reserve

        return simulate_reserve(self._insurer, capital, horizon, paths, discount, barrier, seed)

    def sample_path(
        self, duration: float, *, capital: float = 0, barrier: float = math.inf, seed: Seed = None
    ) -> ReservePath:
        """A simulated path of the reserve, which ends at ruin if that comes first. It unpacks as `times, levels`.

        Args:
            duration: How long to follow it.
            capital: The reserve at time 0.
            barrier: All above this level is paid out as dividends.
            seed: With the same seed, a longer path continues a shorter one.

        Examples:
            >>> times, levels = lc.RiskProcess(1.25, 1.0, stats.expon()).sample_path(10, capital=50, seed=1)
            >>> print(times[-1], levels[0])
            10.0 50.0
        """
        from levelcross.simulation.reserve import reserve_path

        return reserve_path(self._insurer, duration, capital, barrier, seed)

    def dual(self) -> Dual:
        """The dam that drains at the premium rate. Its content exceeds u as often as ruin comes from capital u.

        Examples:
            >>> print(f"{lc.RiskProcess(1.25, 1.0, stats.expon()).dual().solve().workload.sf(10):.6f}")
            0.108268
        """
        from levelcross.models.dual import dual_of_risk

        return dual_of_risk(self)
