"""Whom should a clinic pay to collect an HIV test's result? Thornton's (2008) trial in Malawi, to a decision.

People were offered a small sum, or nothing, at random. Say that an offer is worth making only if it raises a
person's chance of coming by 0.2.
"""

from causaldata import thornton_hiv

from fiddle_econml import FIDDLE

trial = thornton_hiv.load_pandas().data.dropna(subset=["got", "any", "villnum"])
offer = trial["any"].map({0: "nothing", 1: "voucher"}).rename("offer")
X = trial[["distvct", "age"]].set_axis(["km to the clinic", "age"], axis=1)

est = FIDDLE(discrete_outcome=True).fit(trial["got"], offer, X=X, groups=trial["villnum"])
print(est.average_effect(), end="\n\n")

only_the_far = (X["km to the clinic"] > 2).map({False: "nothing", True: "voucher"})
print(est.policy_value(only_the_far, cost=0.2), end="\n\n")
print(est.rank_effect(X["km to the clinic"]), end="\n\n")

rule = est.learn_policy(cost=0.2)
print(rule)
print(f"\nThe rule offers a voucher to {100 * rule.shares['voucher']:.0f} in 100 people.")
