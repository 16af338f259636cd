"""Do smokers who quit live longer? NHEFS, from its table to adjusted curves.

Everyone was alive at the start of 1983, and was followed until death or the end of 1992.
"""

from causaldata import nhefs

from fiddle_econml import FIDDLE, Survival

people = nhefs.load_pandas().data
died = people["death"] == 1
months = (12 * (people["yrdth"] - 83) + people["modth"]).where(died, 120).rename("months")
confounders = ["active", "age", "education", "exercise", "race", "sex", "smokeintensity", "smokeyrs", "wt71"]

est = FIDDLE(horizon=120).fit(Survival(months, died), people["qsmk"], W=people[confounders])
print(est.summary(), est.risk_curves([24, 60, 120]).round(3).to_string(), sep="\n\n")

labels = {0: "Kept smoking", 1: "Quit", "months": "Months since 1983", "qsmk": "quitting"}
est.plot(["risks", "risk_differences"], labels=labels).savefig("survival.png")

risk = est.average_effect(at=120)
low, high = risk.conf_int
print(f"\nQuitting changes the ten-year risk of death by {risk.value:+.3f} ({low:.3f} to {high:.3f}).")
