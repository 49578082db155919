import numpy as np
import pytest
from scipy import stats

from sdpgym import Average, Discounted, Distribution, Finite
from support import refused


@pytest.mark.parametrize(
    ("source", "mean"),
    [
        ({1: 0.25, 3: 0.75}, 2.5),
        ([1, 2, 6], 3),
        (stats.poisson(7.5), 7.5),
        (stats.poisson(1, loc=0.5), 1.5),
        (stats.binom(10, 0.3), 3),
        (stats.geom(0.2, loc=-1), 4),
        (stats.rv_discrete(values=([0.5, 4], [0.5, 0.5])), 2.25),
        (stats.rv_discrete(values=([0, 4], [0.5, 0.5]))(loc=1), 3),
        (stats.Binomial(n=10, p=0.3), 3),
    ],
)
def test_every_form_keeps_its_mean(source, mean):
    assert Distribution.of(source).mean == pytest.approx(mean, abs=1e-9)


def test_rounding_a_normal_adds_sheppards_variance():
    law = Distribution.rounded(stats.norm(10, 2), step=0.5)
    assert law.mean == pytest.approx(10)
    assert law.probabilities @ (law.array - 10) ** 2 == pytest.approx(4 + 0.5**2 / 12)


def test_rounding_a_discrete_distribution_keeps_its_mean():
    assert Distribution.rounded(stats.poisson(100), 10).mean == pytest.approx(100, abs=0.01)


def test_quantiles_match_scipy_singly_and_in_a_batch():
    levels = np.random.default_rng(0).random(500)
    law = Distribution.of(stats.poisson(12))
    expected = stats.poisson.ppf(levels, 12).tolist()
    assert law.quantile(levels).tolist() == expected
    assert [law.quantile(level) for level in levels.tolist()] == expected


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ({1: 0.5, 2: 0.4}, "sum to 0.9"),
        ({1: 1.5, 2: -0.5}, "-0.5"),
        ({1: float("nan")}, "nan"),
        (stats.poisson, "needs its parameters"),
        ([], "at least one"),
        (stats.norm(), "continuous.*rounded"),
        (stats.poisson(-1), "Check its parameters"),
        (stats.geom(1e-9), "over the limit"),
        ([stats.poisson(1)], "give a function"),
        ("poisson", "not a distribution"),
    ],
)
def test_bad_distributions_name_the_cause(source, cause):
    with refused(cause):
        Distribution.of(source)


def test_criteria_weigh_periods():
    assert Finite(3, 0.5).weight(2) == 0.25
    assert 0.9 ** Discounted(0.9).length <= 1e-6 < 0.9 ** (Discounted(0.9).length - 1)
    assert [Average(4, 2).weight(period) for period in range(4)] == [0, 0, 0.5, 0.5]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Finite(0), "periods"),
        (lambda: Discounted(1), "below 1"),
        (lambda: Discounted(1.1), "discount"),
        (lambda: Average(10, 10), "warmup"),
    ],
)
def test_bad_criteria(make, cause):
    with refused(cause):
        make()
