"""Each population that an effect can be about: its estimates, and how well the data support them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from fiddle_econml._aipw.balance import Balance, significant_imbalances
from fiddle_econml._aipw.predictions import NuisancePredictions
from fiddle_econml._aipw.scores import Key, Means, Scores
from fiddle_econml._data.inputs import MIN_ARM_ROWS
from fiddle_econml._data.schema import Schema
from fiddle_econml._designs.choice import treatment_of
from fiddle_econml._stored import stored
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import Covariates, nonzero_counts
from fiddle_econml._utils.shards import Array, total

CLIPPED_FRACTION = 0.01  # of rows; fewer cannot move the average much
_FEW_ROWS = 30  # below it, the normal approximation is poor
_EFFECTIVE_FRACTION = 0.1  # of an arm's rows; below it a few weights dominate the variance
_IMBALANCED = 0.2  # standard deviations; twice the usual mark, since the outcome model adjusts too


@stored
@dataclass
class Population:
    """The arrays run over arms."""

    means: Means | None  # None if an arm has too few rows in it
    sizes: Array
    effective_sizes: Array  # Kish's, under the weights that the residuals get
    events: Array | None = None  # rows whose outcome is not zero, and rows whose outcome is not one
    observed: Array | None = None  # rows with an outcome
    n_clipped: int = 0  # of its rows, those that had next to no probability of another arm
    balance: Balance | None = None
    warnings: list[str] = field(default_factory=list)
    negative: bool = False  # whether any outcome is below zero

    @classmethod
    def measure(cls, predictions: NuisancePredictions, key: Key, scores: Scores) -> Population:
        rows = scores.rows
        n_arms = predictions.outcomes.shape[1]
        used = rows.weight > 0
        has_outcome = rows.with_outcome.weight > 0
        clipped = predictions.raw != predictions.propensity
        if isinstance(key, int):
            is_raised = predictions.raw < predictions.propensity
            clipped = is_raised & (np.arange(n_arms) != key) & (rows.t == key)[:, None]
        weights = rows.weight * predictions.row_weights(scores)
        counted = (
            used,
            has_outcome,
            used & clipped.any(axis=1),
            has_outcome & (rows.y < 0) & (rows.status is None),  # a pseudo-outcome may be, but no time is
            *rows.event_marks,
        )
        sums = total([np.bincount(rows.t, values, n_arms) for values in (*counted, weights, weights**2)])
        sizes, observed, n_clipped, negative, *events = sums[: len(counted)].astype(np.int64)
        effective_sizes = ratio_or_zero(sums[-2] ** 2, sums[-1])  # Kish's (sum w)^2 / sum w^2
        enough = key != "trimmed" or observed.min() >= MIN_ARM_ROWS
        return cls(
            scores.means() if enough else None,
            sizes,
            effective_sizes,
            np.column_stack(events),
            observed,
            0 if key == "overlap" else int(n_clipped.sum()),
            negative=bool(negative.any()),
        )

    @property
    def n_rows(self) -> int:
        return int(self.sizes.sum()) if self.means is None else self.means.n_rows

    @property
    def is_clipped(self) -> bool:
        """Fewer than sqrt(n) rows cannot move an average by much of its standard error."""
        return self.n_clipped >= max(CLIPPED_FRACTION * self.n_rows, np.sqrt(self.n_rows), 1)

    @property
    def has_support(self) -> bool:
        return not (self.is_clipped or self._dominated.any())

    def small_arms(self, least: int) -> Array:
        return np.flatnonzero(self._dominated | (self.effective_sizes < least))

    @property
    def _dominated(self) -> Array:
        """A dose's weights are squares, which are uneven even in an experiment."""
        least = _EFFECTIVE_FRACTION * np.minimum(self.sizes, self.n_rows)
        return (self.effective_sizes < least) & (len(self.sizes) > 1)


def survey(
    predictions: NuisancePredictions,
    X: Covariates,
    schema: Schema,
    clip: float,
    alike: dict[Key, Population] | None = None,
) -> dict[Key, Population]:
    """Measure every population. With more than two arms, the arms' own get no balance.

    `alike` are those of another outcome that has the same weights, and so the same balance.
    """
    n_arms = len(schema.arms)
    n_features = len(schema.features)
    populations = {}
    weights = {}
    for key in predictions.keys:
        scores = predictions.scores(key)
        populations[key] = Population.measure(predictions, key, scores)
        if populations[key].means is not None and (isinstance(key, str) or n_arms == 2):
            pair = [predictions.row_weights(scores), scores.tilt]
            weights[key] = (np.array(pair) * scores.rows.weight).astype(np.float32)
    balances: Sequence[Balance | None]
    if alike is None:
        balances = predictions.balances(X, list(weights.values()), n_features)
    else:
        balances = [alike[key].balance for key in weights]
    for key, balance in zip(weights, balances, strict=True):
        populations[key].balance = balance
    supported = [key for key, population in populations.items() if population.has_support]
    for key, population in populations.items():
        remedy = treatment_of(schema).remedy_for_poor_overlap(supported if key == "ate" else [])
        population.warnings = _concerns(population, predictions, key, X, schema, clip, remedy)
    return populations


def _concerns(
    population: Population,
    predictions: NuisancePredictions,
    key: Key,
    X: Covariates,
    schema: Schema,
    clip: float,
    remedy: str,
) -> list[str]:
    notes = []
    n = population.n_rows
    clipped = population.n_clipped
    if population.is_clipped:
        notes.append(
            f"Poor overlap: the propensity of {clipped} of {n} rows ({clipped / n:.1%}) was clipped at "
            f"{clip:.3g}. For such rows the estimate rests on extrapolation, which the interval "
            f"{'leaves out' if predictions.dof_fractions is None else 'allows for only roughly'}. {remedy}"
        )
    treatment = treatment_of(schema)
    fewest = _FEW_ROWS if predictions.dof_fractions is None else treatment.fewest_effective_rows
    for arm in population.small_arms(fewest):
        where = treatment.of_arm(arm)
        notes.append(
            f"After weighting, the {population.sizes[arm]} rows{where} are worth only "
            f"{population.effective_sizes[arm]:.0f}, so the interval may be too narrow."
        )
    if population.balance is not None and schema.features:
        after = np.abs(population.balance.after).max(axis=0)
        if after.max() > _IMBALANCED:  # in a rare word or code, one heavy row is enough for that
            after = np.where(nonzero_counts(X)[: len(after)] >= _FEW_ROWS, after, 0)
            balancing = predictions.linear_form(key).balancing
            after = np.where(significant_imbalances(X, predictions.rows, balancing, after), after, 0)
        if after.max() > _IMBALANCED:
            name = schema.features[after.argmax()]
            finding = treatment.words.still_imbalanced.format(size=f"{after.max():.2f}", name=name)
            notes.append(f"{finding} For that imbalance the estimate relies on the outcome model alone.")
    return notes
