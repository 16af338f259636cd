"""Does quitting smoking cause weight gain? NHEFS, through DoWhy."""

from causaldata import nhefs_complete
from dowhy import CausalModel

import fiddle_econml  # noqa: F401  (the import registers "backdoor.fiddle")

data = nhefs_complete.load_pandas().data
confounders = ["active", "age", "education", "exercise", "race", "sex", "smokeintensity", "smokeyrs", "wt71"]

model = CausalModel(data, treatment="qsmk", outcome="wt82_71", common_causes=confounders, effect_modifiers=[])
estimand = model.identify_effect(optimize_backdoor=True)
estimate = model.estimate_effect(estimand, method_name="backdoor.fiddle")

low, high = estimate.get_confidence_intervals()
print(estimate.estimator.summary())
print(
    f"\nQuitting smoking changes weight by {estimate.value:+.2f} kg (95% interval {low:.2f} to {high:.2f})."
)
