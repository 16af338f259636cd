"""2,000 correlated covariates, through DoWhy. The plot goes to many_covariates.png."""

import pandas as pd
from dowhy import CausalModel

from fiddle_econml import datasets

study = datasets.make_scenario("paper", n=5000, p=2000)
covariates = pd.DataFrame(study.X).add_prefix("x")
data = pd.concat([covariates, pd.DataFrame({"treated": study.T, "outcome": study.Y})], axis=1)

model = CausalModel(data, "treated", "outcome", common_causes=list(covariates), effect_modifiers=[])
estimand = model.identify_effect(optimize_backdoor=True)  # the default search is far too slow at this width
estimate = model.estimate_effect(estimand, method_name="backdoor.fiddle")

print(estimate.estimator.summary())
estimate.estimator.plot().savefig("many_covariates.png", dpi=90)
print(f"\nTruth {study.ate:.3f}, oracle {study.oracle_scores().mean():.3f}, FIDDLE {estimate.value:.3f}")
