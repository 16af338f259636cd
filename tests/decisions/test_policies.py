"""The scores, the value of a rule, and rules that are learnt."""

import pickle

import numpy as np
import pandas as pd
import pytest
from econml.policy import PolicyTree

from fiddle_econml import FIDDLE, FiddleWarning, Survival, load
from tests.support import assert_within_four_errors, linear, pair, with_dose


def table(n, rng):
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=["a", "b", "c"])
    return X.assign(kind=rng.choice(["north", "south", "east", "west"], n))


def trial(effect, n=4000, seed=0, **options):
    rng = np.random.default_rng(seed)
    X = table(n, rng)
    T = np.where(rng.random(n) < 1 / (1 + np.exp(-X.a / 2)), "mail", "control")
    Y = X.a + (T == "mail") * effect(X) + rng.normal(size=n)
    return linear().fit(Y, T, X=X, **options), X


def both(X):
    return np.where((X.a > 0) & (X.b > 0), 1.5, -2)


NEW = table(20_000, np.random.default_rng(99))


def earned(rule, effect):
    return np.mean((rule.predict(NEW) == "mail") * effect(NEW))


def test_the_scores_average_to_the_arms_means(fitted, study):
    scores = fitted.scores()
    assert scores.index.equals(study.Y.index)
    assert scores.mean().to_numpy() == pytest.approx(fitted.arm_means().estimate.to_numpy())


def test_a_single_arm_is_worth_its_mean(fitted, study):
    everyone = fitted.policy_value(1, cost=0.5)
    means = fitted.arm_means().loc[1]
    assert (everyone.value, everyone.stderr) == pytest.approx((means.estimate - 0.5, means.stderr), rel=0.01)
    assert (everyone.T0, everyone.gain.value) == (1, 0)
    nobody = fitted.policy_value(np.zeros(len(study.Y), dtype=int))
    assert (-nobody.gain.value, nobody.gain.stderr) == pytest.approx(pair(fitted))


def test_a_rules_value_is_a_mean_of_scores_under_every_form_of_cost():
    estimator, X = trial(both, 1000, sample_weight=1 + np.arange(1000) % 3, groups=np.arange(1000) // 5)
    actions = np.where(X.c > 0, "mail", "control")
    scores = estimator.scores()
    weight = estimator.sample_weight_
    net = np.where(X.c > 0, scores["mail"] - 0.3, scores["control"])
    mean = np.average(net, weights=weight)
    stderr = np.sqrt(200 / 199 * np.square((weight * (net - mean)).reshape(200, 5).sum(axis=1)).sum()) / 1000
    by_row = pd.DataFrame({"mail": 0.3, "control": 0}, X.index)
    for cost in (0.3, [0, 0.3], {"mail": 0.3}, np.full(1000, 0.3), by_row):
        value = estimator.policy_value(actions, cost)
        assert (value.value, value.stderr) == pytest.approx((mean, stderr))
    lower = estimator.policy_value(actions, -0.3, maximize=False)
    assert (lower.value, lower.T0) == (pytest.approx(mean), "mail")
    assert lower.gain.value == pytest.approx(lower.arm_means[0] - mean)


def test_it_finds_a_rule_that_no_single_split_hints_at():
    estimator, X = trial(both)
    rule = estimator.learn_policy()
    best = np.maximum(both(NEW), 0).mean()
    assert earned(rule, both) > 0.9 * best
    assert rule.gain.conf_int[0] > 0.5 * best
    assert rule.gain.value < best + 4 * rule.gain.stderr
    assert "give 'mail'" in repr(rule)
    assert "kind" not in repr(rule)

    scores = estimator.scores().to_numpy()
    greedy = PolicyTree(max_depth=2, honest=False, random_state=0).fit(X[["a", "b", "c"]], scores)
    gains = scores @ [-1, 1]
    assert gains @ (rule.predict(X) == "mail") > 0.95 * gains @ greedy.predict(X[["a", "b", "c"]].to_numpy())


def test_it_speaks_in_the_users_levels():
    estimator, _ = trial(lambda X: np.where(X.kind.isin(["north", "west"]), 2.0, 0))
    rule = estimator.learn_policy(cost=1)
    lines = repr(rule).splitlines()
    assert [lines[0], lines[2]] == ["If kind is east or south:", "If kind is north or west:"]
    assert (rule.predict(NEW) == "mail").tolist() == NEW.kind.isin(["north", "west"]).tolist()
    opposite = estimator.learn_policy(cost=-1, maximize=False)
    assert (opposite.predict(NEW) != rule.predict(NEW)).all()
    assert opposite.gain.conf_int[0] > 0


def test_the_printed_rule_is_the_one_that_predicts():
    rng = np.random.default_rng(0)
    days = rng.integers(700, size=4000)
    X = pd.DataFrame(
        {"joined": pd.Timestamp("2022-01-01") + pd.to_timedelta(days, "D"), "age": rng.normal(size=4000)}
    )
    X.loc[rng.random(4000) < 0.3, "age"] = np.nan
    T = rng.integers(2, size=4000)
    estimator = linear().fit(T * np.where(days > 400, 2, -2) + rng.normal(size=4000), T, X=X)
    rule = estimator.learn_policy(1)
    day = repr(rule).splitlines()[0].removeprefix("If joined <= ").removesuffix(":")
    assert rule.predict(X).tolist() == (X.joined > day).astype(int).tolist()
    estimator.fit(T * np.where(X.age.isna(), 2, -2) + rng.normal(size=4000), T, X=X)
    assert "If age is missing:\n    give 1" in repr(estimator.learn_policy(1))


@pytest.mark.parametrize("effect", [lambda X: 2 + X.b, lambda X: 2.0 * (X.b > 0)], ids=["slope", "step"])
def test_a_budget_is_kept_and_used(effect):
    estimator, X = trial(effect)
    rule = estimator.learn_policy(budget=0.2)
    assert 0.17 < np.mean(rule.predict(X) == "mail") <= 0.2
    assert earned(rule, effect) > 0.85 * np.sort(effect(NEW))[-4000:].sum() / len(NEW)
    assert rule.gain.conf_int[0] > 0


@pytest.mark.parametrize("budget", [None, 0.3])
def test_a_constant_effect_is_seldom_claimed_to_gain(budget):
    """At the nominal 2.5%, five or more of 30 have a chance below 0.001. In sample, most would claim one."""
    fits = (trial(lambda X: 0.05, 500, seed)[0] for seed in range(30))
    assert sum(fit.learn_policy(budget=budget).gain.conf_int[0] > 0 for fit in fits) < 5


def test_three_arms_and_a_censored_time():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"stage": rng.integers(1, 4, 5000), "age": rng.normal(size=5000)})
    T = rng.choice(["none", "radio", "surgery"], 5000)
    is_right = np.where(X.stage == 1, "surgery", "radio") == T
    death, leaving = rng.exponential(1 + 2 * is_right), rng.exponential(5, 5000)
    estimator = FIDDLE(horizon=2).fit(Survival(np.minimum(death, leaving), death < leaving), T, X=X)
    for rule in (estimator.learn_policy(), estimator.learn_policy(maximize=False, at=1.5)):
        assert rule.predict(pd.DataFrame({"stage": [1, 2, 3], "age": 0})).tolist() == [
            "surgery",
            "radio",
            "radio",
        ]
    assert_within_four_errors(rule.gain, (np.exp(-0.5) - np.exp(-1.5)) / 3)


def test_a_rule_survives_storage_and_can_read_other_columns(tmp_path):
    estimator, X = trial(both)
    rule = estimator.learn_policy()
    estimator.save(tmp_path / "model")
    for copy in (load(tmp_path / "model").learn_policy(), pickle.loads(pickle.dumps(rule))):
        assert repr(copy) == repr(rule)
        assert (copy.predict(NEW) == rule.predict(NEW)).all()
    renamed = estimator.learn_policy(X=X[["a", "b"]].set_axis(["<i>", "$b"], axis=1))
    assert "&lt;i&gt;" in renamed._repr_html_()


def test_refusals_and_warnings(fitted):
    estimator, X = trial(both, 600)
    for call, message in (
        (lambda: estimator.policy_value(np.ones(600)), "not a treatment arm"),
        (lambda: estimator.policy_value(["mail"] * 5), "5 values, but 600"),
        (lambda: estimator.policy_value("mail", cost=[1, 2, 3]), "cost must be"),
        (lambda: estimator.learn_policy(budget=100), "largest fraction"),
        (lambda: estimator.learn_policy(max_depth=0), "max_depth"),
        (lambda: estimator.learn_policy(X=X[::-1]), "different index"),
        (lambda: linear().fit(X.a, X.b > 0).learn_policy(), "as X="),
        (lambda: linear().fit(X.a, X.b > 0, Z=X.b + X.c > 0).scores(), "With an instrument"),
        (
            lambda: FIDDLE(discrete_treatment=False).fit(with_dose().Y, with_dose().T).scores(),
            "a dose has none",
        ),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    own = estimator.effect(X, T0="control", T1="mail")
    with pytest.warns(FiddleWarning, match="own effect"):
        estimator.policy_value(np.where(own > np.median(own), "mail", "control"))
    with pytest.warns(FiddleWarning, match="own effect"):
        estimator.rank_effect(own)
