"""A study from file to estimate, diagnostics, refutation and sensitivity.

The data are NHEFS, the follow-up of the first US National Health and Nutrition Examination Survey,
as prepared by Hernán and Robins (2020). The plot and the model go to the current folder.
"""

from importlib.resources import files

import pandas as pd
from dowhy import CausalModel

import fiddle_econml

# 1. Read the file. 63 of the 1,629 people have no final weight; they stay in, and are weighted for.
data = pd.read_stata(files("causaldata") / "nhefs" / "nhefs.dta").astype(
    {"education": "category", "qsmk": bool}
)

# 2. State what confounds and what the effect may vary with, and estimate. Income's gaps get an indicator.
confounders = "active age education exercise income race sex smokeintensity smokeyrs wt71".split()  # noqa: SIM905
model = CausalModel(
    data, "qsmk", "wt82_71", common_causes=confounders, effect_modifiers=["age", "smokeintensity"]
)
estimand = model.identify_effect(optimize_backdoor=True)
estimate = model.estimate_effect(estimand, "backdoor.fiddle", method_params={"missing_outcome": "weight"})
fiddle = estimate.estimator
print(fiddle.summary(), end="\n\n")

# 3. Ask whom it helps or harms most.
print(fiddle.average_effect("att"), fiddle.average_effect("overlap"), sep="\n", end="\n\n")
print(fiddle.subgroup_effects(data["sex"].astype(int).map({0: "men", 1: "women"})).round(2), end="\n\n")
print(fiddle.heterogeneity_test(), end="\n\n")

# 4. Check overlap and balance.
print(fiddle.diagnostics(), end="\n\n")
fiddle.plot().savefig("nhefs.png")

# 5. Try to refute it. A shuffled treatment should have no effect, and a subset the same effect.
for refuter, options in {
    "placebo_treatment_refuter": {"placebo_type": "permute"},
    "data_subset_refuter": {"subset_fraction": 0.8},
}.items():
    print(model.refute_estimate(estimand, estimate, refuter, num_simulations=5, random_seed=0, **options))

# 6. Ask how strong a confounder that was not measured would have to be.
print(fiddle.sensitivity_summary(c_y=0.05, c_t=0.05))

# 7. Keep the result.
fiddle.save("nhefs.fiddle")
print(f"Reloaded estimate: {fiddle_econml.load('nhefs.fiddle').ate():.2f}")
