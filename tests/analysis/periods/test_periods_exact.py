"""Periods against closed forms and identities."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

import levelcross as lc

ERLANG = stats.gamma(2, scale=0.5)


def close(value, rel):
    return pytest.approx(value, rel=rel, abs=0)


def bessel_density(t, rate):
    root = math.sqrt(rate)
    return special.ive(1, 2 * root * t) * np.exp(-((1 - root) ** 2) * t) / (t * root)


def three_roots(q, phase_rate, work_rate, limit):
    """The transform of the busy period of the E2/M/1 dam.

    Let a and b be the transforms from level x in the first and second phase of a gap, and c from just before a jump:
    a' = ν b − (q + ν) a, b' = ν c − (q + ν) b and c' = μ (c − a), with a(0) = b(0) = 1 and c(K) = a(K). So each is a
    sum of exp(s x) over the roots of (s + q + ν)² (μ − s) = ν² μ, and the busy period is c(0).
    """
    shifted = np.polynomial.Polynomial([q + phase_rate, 1])
    s = (shifted**2 * np.polynomial.Polynomial([work_rate, -1]) - phase_rate**2 * work_rate).roots()
    b, c = (s + q + phase_rate) / phase_rate, work_rate / (work_rate - s)
    return c @ np.linalg.solve([np.ones(3), b, (c - 1) * np.exp(s * limit)], [1, 1, 0])


def moment_from(transform, order, radius):
    circle = radius * np.exp(2j * np.pi * np.arange(64) / 64)
    return math.factorial(order) * np.mean([transform(q) / (-q) ** order for q in circle]).real


@pytest.mark.parametrize(("work_rate", "limit"), [(1.5, 2.0), (0.8, 3.0), (2.5, 0.4)])
def test_the_erlang_dam_has_three_roots(work_rate, limit):
    dam = lc.Queue(lc.Renewal(ERLANG), stats.expon(scale=1 / work_rate), lc.PartialRejection(limit))
    busy, points = dam.busy_period(), np.array([0.01, 0.7, 9.0, 0.2 + 3j, 1j])
    assert busy.laplace(points) == close([three_roots(q, 2.0, work_rate, limit) for q in points], 1e-10)
    for order in (1, 2, 3):
        exact = moment_from(lambda q: three_roots(q, 2.0, work_rate, limit), order, 0.2 / busy.mean())
        assert busy.moment(order) == close(exact, 1e-9)
    assert busy.atoms == {limit: close(math.exp(-work_rate * limit) * ERLANG.sf(limit), 1e-12)}


def test_the_law_of_the_erlang_dam_has_that_transform():
    busy = lc.Queue(lc.Renewal(ERLANG), stats.expon(scale=1 / 1.5), lc.PartialRejection(2.0)).busy_period()
    nodes, weights = np.polynomial.legendre.leggauss(20)
    t = np.add.outer(np.arange(1.0, 24, 2), nodes)
    assert 1 - (np.exp(-t) * busy.sf(t) @ weights).sum() == close(three_roots(1.0, 2.0, 1.5, 2.0).real, 1e-8)


def test_the_bessel_law_far_into_its_tail():
    busy, times = lc.Queue(0.6, stats.expon()).busy_period(), np.array([1e-3, 0.5, 10, 100, 3000])
    tails = [integrate.quad(bessel_density, t, t + 900, (0.6,), epsabs=0, epsrel=1e-12)[0] for t in times]
    assert busy.sf(times) == close(tails, 1e-8)
    assert abs(busy.sf(times) / tails - 1).max() <= busy.error < 1e-6
    assert busy.pdf(times) == close(bessel_density(times, 0.6), 1e-7)
    assert busy.pdf(0.0) == close(1.0, 1e-5)
    assert busy.isf(tails[1:4]) == close(times[1:4], 1e-8)


@pytest.mark.parametrize("rate", [0.6, 1.0, 1.5])
def test_kendalls_transform_at_any_load(rate):
    busy, q = lc.Queue(rate, stats.expon()).busy_period(), np.array([[1e-6, 0.3], [40.0, 0.5 + 2j]])
    total = 1 + rate + q
    assert busy.laplace(q) == close(2 / (total + np.sqrt(total**2 - 4 * rate)), 1e-9)
    assert busy.laplace(0) == close(min(1.0, 1 / rate), 1e-9)
    assert busy.mean() == (close(1 / (1 - rate), 1e-12) if rate < 1 else math.inf)
    if rate > 1:
        assert busy.sf([500.0, math.inf]) == close(1 - 1 / rate, 1e-8)
        assert busy.ppf(0.9) == math.inf


def test_constant_jobs_give_borels_law():
    busy, n = lc.Queue(6.0, 0.1).busy_period(), np.arange(1, 2000)
    masses = stats.poisson.pmf(n - 1, 0.6 * n) / n
    assert list(busy.atoms)[:100] == close(0.1 * n[:100], 1e-12)
    assert list(busy.atoms.values())[:100] == close(masses[:100], 1e-10)
    assert busy.sf([0.1, 0.3, 0.35, 5.0, 70.05]) == close([masses[k:].sum() for k in (1, 3, 3, 50, 700)], 1e-8)
    assert (busy.cdf(0.0999), busy.pdf(0.25), busy.ppf(0.6)) == (0, 0, close(0.2, 1e-12))


def test_atoms_alone_give_the_transform_when_no_job_is_cut():
    queue = lc.Queue(lambda x: 1 / (1 + x), lc.Empirical([1.0, math.sqrt(2)]), lc.CompleteRejection(4.0))
    busy = queue.busy_period()
    times, masses = np.array(list(busy.atoms.items())).T
    assert masses @ np.exp(-1.5 * times) == close(busy.laplace(1.5), 1e-10)


def test_a_limit_gives_an_atom_and_changes_nothing_before_it():
    cut, whole = (lc.Queue(0.9, ERLANG, lc.PartialRejection(limit)).busy_period() for limit in (3.0, math.inf))
    assert cut.atoms == {3.0: close(ERLANG.sf(3.0) * math.exp(-2.7), 1e-12)}
    times = np.array([0.5, 2.0, 2.9, 3 - 1e-9])
    assert abs(cut.cdf(times) / whole.cdf(times) - 1).max() <= min(cut.error, 1e-7)
    assert cut.cdf(3.0) - cut.cdf(times[-1]) == close(cut.atoms[3.0], 1e-6)


class Capped(lc.Policy):
    """Service is cut off after 1.5."""

    def admit(self, level, work, rng):
        return min(work, 1.5)

    def crossing(self, x, y, work):
        return work.sf(x - y) * (x - y < 1.5)

    def loss(self, y, work):
        return work.sf(1.5) + 0 * y


def test_a_policy_that_caps_jobs_gives_atoms_of_its_own():
    atoms, n = lc.Queue(0.9, ERLANG, Capped()).busy_period().atoms, np.arange(1, 6)
    assert list(atoms)[:5] == close(1.5 * n, 1e-11)
    assert list(atoms.values())[:5] == close(stats.poisson.pmf(n - 1, 1.35 * n) / n * ERLANG.sf(1.5) ** n, 1e-8)


def test_oversized_jobs_give_a_law_with_a_kink_at_every_multiple():
    # Every job fills the dam, so the period ends with the first gap longer than 1.
    busy, t = lc.Queue(1.0, 5.0, lc.PartialRejection(1.0)).busy_period(), np.linspace(1, 6, 26)
    k = np.arange(1, 7)[:, None]
    since = np.maximum(t - k, 0)
    terms = (-1.0) ** (k - 1) * np.exp(-k) * (since**k / special.factorial(k) + since ** (k - 1) / special.gamma(k))
    assert abs(busy.cdf(t) / (terms * (t >= k)).sum(axis=0) - 1).max() <= min(busy.error, 1e-6)


@pytest.mark.parametrize(("work", "order"), [(ERLANG, 4), (stats.lognorm(1.0), 4), (stats.lomax(4.5), 3)])
def test_solved_moments_match_the_series_of_kendalls_equation(work, order):
    solved, series = (lc.Queue(rate, work).busy_period() for rate in (lambda x: 0.4 + 0 * x, 0.4))
    assert solved.moment(order) == close(series.moment(order), 1e-9)
    assert series.moment(2) == close(work.moment(2) / (1 - 0.4 * work.mean()) ** 3, 1e-12)


def test_moments_that_do_not_exist():
    for policy in (lc.AcceptAll(), lc.Impatience(3.0)):
        busy = lc.Queue(0.2, stats.pareto(2.0), policy).busy_period()
        assert busy.mean() < busy.var() == math.inf


POLICIES = [
    lc.PartialRejection(3.0),
    lc.CompleteRejection(3.0),
    lc.Impatience(2.0),
    lc.Balking(lambda x: np.exp(-x / 2)),
    lc.PartialRejection(stats.gamma(3)),
    lc.CompleteRejection(stats.uniform(1, 3)),
    lc.Impatience(stats.expon(scale=3)),
    lc.CompleteRejection(lc.Empirical([1.0, 2.0, 4.0])),
]


def check_means(queue, rel=1e-9):
    state = queue.solve()
    assert queue.time_between_losses().mean() == close(1 / (state.arrival_rate * state.loss_probability), rel)
    assert queue.busy_period().mean() / queue.idle_period().mean() == close(1 / state.idle_probability - 1, rel)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(
    rate=st.floats(0.1, 3), shape=st.floats(0.4, 4), slope=st.sampled_from([0, 0.3]), policy=st.sampled_from(POLICIES)
)
def test_means_agree_with_the_steady_state(rate, shape, slope, policy):
    speed = (lambda x: 1 + slope * x) if slope else 1.0
    check_means(lc.Queue(rate, stats.gamma(shape, scale=1 / shape), policy, speed=speed))


@pytest.mark.parametrize(
    "queue",
    [
        lc.Queue(1.0, stats.expon(), lc.PartialRejection(3.0), speed=np.sqrt),
        lc.Queue(0.5, lc.Mixture([0.0, ERLANG], [0.3, 0.7]), lc.CompleteRejection(2.0)),
        lc.Queue(0.3, stats.pareto(1.5), lc.Impatience(3.0)),
        lc.Queue(1.5, ERLANG, lc.PartialRejection(300.0)),
        lc.Queue(0.5, ERLANG, lc.CompleteRejection(300.0)),
        lc.Queue(0.999, stats.expon(), lc.PartialRejection(2000.0)),
        lc.Queue(lc.Renewal(stats.lognorm(1.0)), stats.expon(), lc.PartialRejection(4.0), speed=lambda x: 0.5 + x),
        lc.Queue(lc.Renewal(lc.Mixture([0.0, 1.0], [0.2, 0.8])), stats.expon(scale=0.5), lc.PartialRejection(20.0)),
    ],
)
def test_means_of_awkward_models(queue):
    check_means(queue)


def test_means_under_a_limit_with_many_atoms():
    check_means(lc.Queue(1.0, ERLANG, lc.CompleteRejection(lc.Empirical(np.linspace(1, 5, 101)))), 1e-6)


def test_rare_losses_have_two_time_scales():
    # From a full M/M/1 dam, the next loss comes soon with chance λ, as an unlimited queue would ever pass that level.
    queue = lc.Queue(0.5, stats.expon(), lc.PartialRejection(45.0))
    losses, mean = queue.time_between_losses(), 1 / (0.5 * queue.solve().loss_probability)
    assert mean > 1e10
    assert losses.cdf(1e-3) == close(0.5e-3, 1e-3)
    multiples = np.array([1e-5, 0.1, 1.0, 50.0])
    assert losses.sf(2 * mean * multiples) == close(0.5 * np.exp(-multiples), 1e-6)


def test_losses_that_ignore_the_level_are_poisson():
    queue = lc.Queue(0.5, ERLANG, lc.Balking(1 - 2.0**-30))
    losses, times = queue.time_between_losses(), np.array([1.0, 1e9, 1e11])
    assert losses.cdf(times) == close(-np.expm1(-(2.0**-31) * times), 1e-8)
    assert losses.moment(3) == close(6 * 2.0**93, 1e-9)


def test_losses_in_overload_do_not_depend_on_a_far_limit():
    near, far = (lc.Queue(1.5, ERLANG, lc.PartialRejection(limit)).time_between_losses() for limit in (80.0, 1e4))
    assert far.sf([0.5, 10.0]) == close(near.sf([0.5, 10.0]), 1e-8)


def test_the_dam_with_gaps_that_are_exponential_in_disguise():
    gaps, speed = stats.weibull_min(1.0 + 1e-13, scale=1.25), lc.Piecewise([1.0], [0.7, 1.5])
    dam, queue = (lc.Queue(a, stats.expon(), lc.PartialRejection(2.5), speed=speed) for a in (lc.Renewal(gaps), 0.8))
    for name in ("busy_period", "idle_period", "time_between_losses"):
        ours, theirs, times = getattr(dam, name)(), getattr(queue, name)(), [0.4, 1.9]
        assert ours.laplace([0.3, 1 + 1j]) == close(theirs.laplace([0.3, 1 + 1j]), 1e-9)
        assert ours.moment(2) == close(theirs.moment(2), 1e-9)
        assert ours.sf(times) == close(theirs.sf(times), 1e-6)
        assert ours.pdf(0.4) == close(theirs.pdf(0.4), 1e-6)


def test_an_overloaded_dam_may_stay_busy():
    for speed in (1.0, lambda x: 1 + 0 * x):
        busy = lc.Queue(lc.Renewal(ERLANG), stats.expon(scale=1.4), speed=speed).busy_period()
        assert (busy.defect, busy.mean()) == (close(1 - 1 / 1.4, 1e-9), math.inf)


def test_a_ripple_too_fast_for_the_contour_is_reported():
    busy = lc.Queue(lc.Renewal(1.0), stats.expon(scale=0.8), lc.PartialRejection(2.5)).busy_period()
    with pytest.raises(lc.AccuracyError, match=r"at time 200\.5") as caught:
        busy.sf(200.5)
    assert caught.value.error > 1e-3 > busy.error
    assert 0 < caught.value.result < 1e-20


@pytest.mark.parametrize("shape", [0.5, 1, 2, 8])
def test_very_short_busy_periods_keep_their_digits(shape):
    def density(t):  # Takács: n jobs bring exactly t, and n - 1 of them came by then
        n = np.arange(1, 12)
        return stats.poisson.pmf(n - 1, 0.8 * t) / n @ stats.gamma.pdf(t, shape * n, scale=1 / shape)

    busy = lc.Queue(0.8, stats.gamma(shape, scale=1 / shape)).busy_period()
    for t in (1e-12, 1e-5):
        below = integrate.quad(lambda u: 2 * u * density(u * u), 0, math.sqrt(t), epsabs=0, epsrel=1e-10)[0]
        assert (busy.cdf(t), busy.pdf(t), busy.ppf(below)) == close((below, density(t), t), 1e-6)


def test_a_loss_right_after_a_cut_keeps_its_digits():
    between = lc.Queue(0.8, 1.0, lc.PartialRejection(4.5)).time_between_losses()
    t = np.array([1e-12, 1e-6, 0.9])
    assert between.cdf(t) == close(-np.expm1(-0.8 * t), 1e-9)
    assert between.pdf(t) == close(0.8 * np.exp(-0.8 * t), 1e-9)


@pytest.mark.parametrize(
    "work", [1.0, lc.Mixture([stats.gamma(200, scale=0.005), stats.gamma(800, scale=0.0025)], [4, 1])]
)
def test_the_ripple_of_favoured_sizes_is_followed(work):
    """At this time one contour ends, and the next starts with too few nodes to see the ripple."""
    between = lc.Queue(0.8, work, lc.Impatience(4.5)).time_between_losses()
    before, after = between.sf(16 * between._unit * np.array([1, 1 + 1e-9]))
    assert after == close(before, 2 * between.error)
    assert between.error < 1e-4


def test_a_rate_that_fails_within_reach_is_no_limit():
    def speed(x):
        if np.max(x) > 9:
            raise LookupError("off the table")
        return 1 + 0 * x

    with pytest.raises(LookupError, match="off the table"):
        lc.Queue(0.8, stats.expon(), speed=speed).busy_period().mean()
    steep = lc.Queue(0.8, stats.lomax(2.0), speed=math.exp)
    capped = steep.replace(policy=lc.PartialRejection(60.0))
    assert steep.busy_period().mean() == close(capped.busy_period().mean(), 1e-8)


def test_a_speed_that_oscillates_for_ever_needs_no_limit():
    free = lc.Queue(0.7, ERLANG, speed=lambda x: 1.2 + 0.5 * np.sin(3 * x))
    capped = free.replace(policy=lc.PartialRejection(20.0))
    assert free.busy_period().sf([1.0, 5.0]) == close(capped.busy_period().sf([1.0, 5.0]), 1e-7)


def test_many_whole_sizes_give_takacs_atoms():
    sizes = np.arange(3, 90)
    single = np.bincount(sizes, 1 / sizes) / (1 / sizes).sum()
    atoms, total, n = np.zeros(201), np.ones(1), np.arange(1, 201)
    for jobs in range(1, 67):
        total = np.convolve(total, single)[:201]
        atoms[1 : len(total)] += (stats.poisson.pmf(jobs - 1, 0.02 * n) / jobs)[: len(total) - 1] * total[1:]
    busy = lc.Queue(0.04, lc.Empirical(sizes, 1 / sizes), speed=2).busy_period()
    assert busy.cdf(np.array([3, 6, 40, 200]) / 2) == close(np.cumsum(atoms)[[3, 6, 40, 200]], 1e-9)


@pytest.mark.parametrize("policy", [lc.PartialRejection(7.3), lc.CompleteRejection(7.3), lc.Impatience(4.6)])
def test_two_routes_to_the_atoms_agree(policy, monkeypatch):
    queue = lc.Queue(0.2, lc.Empirical([0, 1, 2, 3, 9], [1, 3, 3, 2, 1]), policy)
    by_sums = [atom for atom in queue.busy_period().atoms.items() if atom[0] < 25]
    monkeypatch.setattr("levelcross.analysis.periods.busy._FEW_SIZES", 0)
    by_steps = [atom for atom in queue.busy_period().atoms.items() if atom[0] < 25]
    assert np.array(by_steps) == close(np.array(by_sums), 1e-8)


def test_units_do_not_matter():
    def law(time, work):
        policy = lc.PartialRejection(3 * work)
        return lc.Queue(0.9 / time, stats.gamma(2, scale=work / 2), policy, speed=work / time).busy_period()

    assert law(1e-8, 1e5).cdf(4e-8) == close(law(1e9, 1e-7).cdf(4e9), 1e-9)


def test_degenerate_periods():
    alone = lc.Queue(0.9, 1.0, lc.CompleteRejection(1.0)).busy_period()
    assert (alone.support(), alone.sf(1.0), alone.atoms) == ((1, 1), 0, {1.0: 1.0})
    assert lc.Queue(0.5, ERLANG).time_between_losses().sf(1e9) == 1
    assert lc.Queue(1.0, ERLANG, speed=lambda x: x).busy_period().defect == 1
    assert lc.Queue(0.5, ERLANG, vacation=2.0).idle_period().atoms == {0.0: 1.0}
    assert lc.Queue(2.0, ERLANG, lc.PartialRejection(0.0)).time_between_losses().sf(1.0) == close(math.exp(-2), 1e-12)
    assert lc.Queue(0.0, ERLANG).busy_period().sf([1.0, 20.0]) == close(ERLANG.sf([1.0, 20.0]), 1e-7)
    assert lc.Queue(2.0, ERLANG, lc.CompleteRejection(1.0)).idle_period().mean() == close(0.5 / ERLANG.cdf(1), 1e-12)


def test_refusals():
    with pytest.raises(lc.ModelError, match="no busy period"):
        lc.Queue(1.0, 2.0, lc.CompleteRejection(1.0)).busy_period()
    with pytest.raises(lc.UnsupportedError, match="sample_path"):
        lc.Queue(lc.Renewal(ERLANG), ERLANG).busy_period()
    with pytest.raises(lc.UnstableError):
        lc.Queue(3.0, ERLANG, lc.Balking(0.5)).time_between_losses()
    for q in (-1.0, "one", None):
        with pytest.raises(lc.ModelError, match="q is"):
            lc.Queue(0.5, ERLANG).busy_period().laplace(q)


def test_a_period_can_be_pickled():
    busy = lc.Queue(1.0, ERLANG, lc.PartialRejection(3.0), speed=lambda x: 0.5 + x).busy_period()
    assert pickle.loads(pickle.dumps(busy)).laplace(0.4) == close(0.4929742053559688, 1e-10)
