"""A study from file to estimate, diagnostics, refutation and sensitivity.

The data are NHEFS, the follow-up of the first US National Health and Nutrition Examination Survey,
as prepared by Hernán and Robins (2020). The plot and the model go to the current folder.
"""

from importlib.resources import files

import pandas as pd
from dowhy import CausalModel

import fiddle_econml

# 1. Read the file. FIDDLE drops no rows itself, so leaving some out is a decision made here.
raw = pd.read_stata(files("causaldata") / "nhefs" / "nhefs.dta")
data = raw.dropna(subset="wt82_71").astype({"education": "category", "qsmk": bool})
print(f"{len(raw) - len(data)} of {len(raw)} people have no final weight, and are left out.\n")

# 2. State what confounds, and estimate. Income has gaps, which get an indicator.
confounders = "active age education exercise income race sex smokeintensity smokeyrs wt71".split()  # noqa: SIM905
model = CausalModel(data, "qsmk", "wt82_71", common_causes=confounders, effect_modifiers=[])
estimand = model.identify_effect(optimize_backdoor=True)
estimate = model.estimate_effect(estimand, method_name="backdoor.fiddle")
fiddle = estimate.estimator
print(fiddle.summary(), fiddle.average_effect("att"), sep="\n\n")
print(fiddle.subgroup_effects(data["sex"].astype(int).map({0: "men", 1: "women"})).round(2), end="\n\n")

# 3. Check overlap and balance.
print(fiddle.diagnostics(), end="\n\n")
fiddle.plot().savefig("nhefs.png")

# 4. Try to refute it. A shuffled treatment should have no effect, and a subset the same effect.
for refuter, options in {
    "placebo_treatment_refuter": {"placebo_type": "permute"},
    "data_subset_refuter": {"subset_fraction": 0.8},
}.items():
    print(model.refute_estimate(estimand, estimate, refuter, num_simulations=10, random_seed=0, **options))

# 5. Ask how strong a confounder that was not measured would have to be.
low, high = fiddle.sensitivity_interval(c_y=0.05, c_t=0.05)
print(f"If one explained 5% of the outcome's noise and of the weights: {low:.2f} to {high:.2f} kg.")
print(f"It would need {fiddle.robustness_value():.0%} of both to bring the interval to zero.")

# 6. Keep the result.
fiddle.save("nhefs.fiddle")
print(f"Reloaded estimate: {fiddle_econml.load('nhefs.fiddle').ate():.2f}")
