"""From a CSV file with notes, timestamps and store numbers to a summary, with nothing prepared.

The file is simulated, so that the answer is known: a call back shortens a customer's wait by 5 hours. But it
goes most often to those who wait longest: they ask for a refund, write at night, or have a slow store.
"""

import numpy as np
import pandas as pd

from fiddle_econml import FIDDLE


def write_tickets(path, n=4000):
    rng = np.random.default_rng(0)
    words = "my order parcel is was late damaged missing wrong please help thanks again size box".split()  # noqa: SIM905
    words += "the shoes coat lamp never came today still waiting call soon where it broke".split()  # noqa: SIM905
    wants_refund = rng.random(n) < 0.3
    notes = [" ".join(rng.choice(words, rng.integers(4, 12))) for _ in range(n)]
    created_at = pd.Timestamp("2025-01-01") + pd.to_timedelta(rng.integers(365 * 24 * 60, size=n), "min")
    store = rng.integers(80, size=n)
    urgency = 1.5 * wants_refund + (created_at.hour < 7) + rng.normal(0, 0.6, 80)[store]
    called_back = rng.logistic(size=n) < urgency - 1
    tickets = {
        "note": np.where(wants_refund, [f"{note}. Refund me" for note in notes], notes),
        "created_at": created_at,
        "store": rng.choice(np.arange(10_000, 100_000), 80, replace=False)[store],
        "called_back": called_back,
        "hours": 30 + 8 * urgency - 5 * called_back + rng.normal(0, 6, n),
    }
    pd.DataFrame(tickets).to_csv(path, index=False)


write_tickets("tickets.csv")

tickets = pd.read_csv("tickets.csv")
est = FIDDLE().fit(tickets["hours"], tickets["called_back"], W=tickets[["note", "created_at", "store"]])
print(est.summary())

plain = tickets.groupby("called_back")["hours"].mean().diff().iloc[-1]
print(
    f"\nThe true effect is -5 hours. FIDDLE finds {est.ate():.1f}, and the plain difference is {plain:+.1f}."
)
