"""Steps 2 and 5 for one model: the default solver, which never trains against all p columns.

1. Select terms greedily; the columns that they use are the working set.
2. Train a small network on the factors and the working set, on top of a linear fit.
3. Select again, now given the network's out-of-fold predictions. Terms that the network has made
   needless leave, anything it missed enters, and the network gets the weight that it earns.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fiddle_econml._base.shards import (
    Array,
    cluster_sums,
    row_count,
    sum_of_unit_products,
    total,
    weighted_mean,
    workers,
)
from fiddle_econml._factors.projection import FEW_COVARIATES
from fiddle_econml._fastnn.calibration import fit_link
from fiddle_econml._fastnn.design import Design, Target, Term, linear_term
from fiddle_econml._fastnn.ensemble import fit_ensemble
from fiddle_econml._fastnn.glm import GLM, MIN_DISPERSION, Solver, Working, dispersion
from fiddle_econml._fastnn.model import Model, Settings, in_own_arm, predictors
from fiddle_econml._fastnn.selection.greedy import fixed_terms, information_rows, select, weak_columns
from fiddle_econml._fastnn.selection.screening import Screen, linear_scores
from fiddle_econml._fastnn.selection.shapes import curved_columns, interacting_pairs

_SELECTION_ROWS = 25_000  # coefficients and networks use all rows
_MAX_INPUTS, _MAX_LINEAR = 64, 200
_ROWS_PER_COLUMN = 10  # at which a free slope for each costs about 5% of the interval's width
_UNSHRUNK = 0.25  # free slopes for each row, beyond which their noise outweighs the bias of shrinking
_OPTIMISM = 10.0  # by how much of the noise a selected term flatters the fit: about its price
_LEAST_NOISE = 0.01  # of an arm, over the pooled noise, so that no arm takes all the weight
_NETWORK_Z = 3.0
_SECOND_PRICE = 1.5  # once the network is in, a term must add clearly more than it to stay


@dataclass
class Refit:
    """The last linear fit of a single-output model, for one that goes on from it."""

    design: Design
    target: Target  # with each arm weighted by its precision
    glm: GLM
    prior_variances: Array  # of its coefficients
    network: Array  # (rows, arms): what the network adds
    noise: float


def every_column(design: Design, task: Target) -> list[Term]:
    """A slope for each column, if the rows can afford them all. A few dozen may cost more of the width."""
    rows = information_rows(task)
    affordable = design.p <= max(
        min(rows / _ROWS_PER_COLUMN, _MAX_LINEAR), min(_UNSHRUNK * rows, _MAX_INPUTS)
    )
    return [linear_term(design.raw(j)) for j in range(design.p) if affordable]


class WorkingSet:
    """One model on its way from selection to a trained network."""

    def __init__(
        self, design: Design, target: Target, settings: Settings, hints: Sequence[Term] = ()
    ) -> None:
        self.design, self.target, self.settings, self._hints = design, target, settings, hints
        self._rows = _selection_rows(design, target, settings.seed)
        self._screen = Screen(design.take(self._rows))
        self._selections = [
            select(self._screen, task.take(self._rows), settings.penalty, hints) for task in target.tasks()
        ]
        self.shared: list[int] = []  # variables that another model found
        self.weak: list[int] = []  # columns that enter linearly only, in a model that has no background
        self.refit: Refit | None = None  # left by `fit`, as is the next
        self.held_out = np.empty(0)  # (rows, outputs) predictions, each without its own row

    @property
    def terms(self) -> list[Term]:
        return [term for selection in self._selections for term in selection.terms]

    @property
    def hints(self) -> list[Term]:
        """The terms as another model may use them, in all arms alike."""
        return list(dict.fromkeys(Term(term.atoms) for term in self.terms))

    def selected_fit(self) -> list[GLM]:
        """The fit of just the selected terms, for each task."""
        return [selection.fit for selection in self._selections]

    def look_again(self) -> None:
        """Screen the residuals for any shape in a column and for any pair, and select among what is found."""
        sample, penalty = self._screen.design, self.settings.penalty
        for k, task in enumerate(self.target.take(self._rows).tasks()):
            terms, score = self._selections[k].terms, self._score(self._selections[k].fit, task)
            curves = [
                term
                for j in curved_columns(sample, score, _design_effect(score, task))
                for term in self._screen.hinges(sample.raw(j))
            ]
            pairs = interacting_pairs(sample, score)
            if pairs or (curves and len(curves) < information_rows(task) / _ROWS_PER_COLUMN):
                start = list(dict.fromkeys(terms + curves))
                self._selections[k] = select(self._screen, task, penalty, self._hints, start, nominees=pairs)

    def select_beside(self, offset: Array, start: list[list[Term]]) -> None:
        """Select again from `start`, for what a known `offset` leaves."""
        self.target = replace(self.target, offset=offset)
        self._selections = [
            select(self._screen, task, self.settings.penalty, self._hints, terms, again=True)
            for task, terms in zip(self.target.take(self._rows).tasks(), start, strict=True)
        ]

    def weak_columns(self) -> list[int]:
        found: list[int] = []
        sample = self._screen.design
        for task, glm in zip(self.target.take(self._rows).tasks(), self.selected_fit(), strict=True):
            score = self._score(glm, task)
            z2 = linear_scores(sample, score) / _design_effect(score, task)
            found += weak_columns(z2, int(min(information_rows(task) / (2 * _ROWS_PER_COLUMN), _MAX_LINEAR)))
        return found

    def fit(self, leverage: float = 0.0) -> tuple[Model, Array]:
        """Return the model and its predictions for the training rows.

        `leverage` is how far the target's offset follows each row's own value, on average.
        """
        design, target, rows = self.design, self.target, self._rows
        variables = design.factor_variables + self._variables()[:_MAX_INPUTS]
        trend = self._trend(target)
        if design.n_arms > 1 and not target.n_classes:
            target = _by_arm_precision(
                self.target, design, in_own_arm(predictors(trend, design), design.arms)
            )
            trend = self._trend(target)
        ensemble = fit_ensemble(design, target, trend, variables, self.settings, self._gain(target, trend))
        linear = in_own_arm(predictors(trend, design), design.arms)
        if design.n_arms > 1 and not target.n_classes:
            target = _by_arm_precision(self.target, design, linear + ensemble.out_of_fold)
        own, tasks = in_own_arm(ensemble.fitted, design.arms), target.tasks()

        base, shares, held_out = [], np.zeros((design.n_arms, len(tasks))), np.empty_like(own)
        for k, task in enumerate(tasks):
            unseen = ensemble.out_of_fold[:, k]
            if _predicts(unseen, Working.at(linear[:, k], task).score, task):
                self._selections[k] = select(
                    self._screen,
                    task.take(rows),
                    self.settings.penalty * _SECOND_PRICE,
                    self._hints,
                    start=self._selections[k].terms,
                    rivals=unseen[rows, None] * design.arms[rows],
                    again=True,
                )
                shares[:, k] = np.clip(self._selections[k].rival_weights, 0, 1)
            share = design.arms @ shares[:, k]
            glm, predictor, solver = self._fit_terms(task, self._selections[k].terms, share * own[:, k])
            base.append(glm)
            held_out[:, k] = solver.leave_one_out(predictor) + share * (unseen - own[:, k])
            held_out[:, k] += task.shift - Working.at(predictor, task).own_pull(leverage)
            self.refit = Refit(
                design,
                task,
                glm,
                solver.prior_variances,
                shares[:, k] * ensemble.fitted[:, :, k],
                dispersion(predictor, task),
            )
            del solver

        columns = design.columns_of(variables + self._variables() + self.weak)
        model = replace(
            ensemble.model,
            network_scale=shares * ensemble.model.network_scale,
            base=base,
            links=[fit_link(held_out[:, k], task) for k, task in enumerate(tasks) if task.n_classes],
            columns=[j for j in columns if design.projection.inverse_scale[j]],
            complete=all(selection.complete for selection in self._selections),
        )
        offset = 0.0 if target.offset is None else target.offset[:, None]
        self.held_out = model.respond(held_out)
        model.held_out_loss = held_out_loss(self.held_out, self.target)
        return model, model.respond(predictors(base, design) + shares * ensemble.fitted + offset)

    def _score(self, glm: GLM, task: Target) -> Array:
        sample = self._screen.design
        return Working.at(in_own_arm(glm.predict(sample), sample.arms), task).score

    def _gain(self, target: Target, trend: list[GLM]) -> float:
        """How far the selected terms lower the trend's loss on new rows, by Akaike's reckoning."""
        design, gain = self._screen.design, 0.0
        for task, glm, selection in zip(
            target.take(self._rows).tasks(), trend, self._selections, strict=True
        ):
            curved = [term for term in selection.terms if not term.is_linear]
            linear = in_own_arm(glm.predict(design), design.arms)
            full = Solver(design, task, selection.fit.terms).fit(linear)[1]
            unit = 0.5 if task.n_classes else dispersion(full, task)
            optimism = _OPTIMISM * len(curved) * unit / row_count(design)
            gain += max(_loss(linear, task) - _loss(full, task) - optimism, 0)
        return gain

    def _trend(self, target: Target) -> list[GLM]:
        return [
            self._fit_terms(task, [t for t in selection.terms if t.is_linear], with_weak=False)[0]
            for task, selection in zip(target.tasks(), self._selections, strict=True)
        ]

    def _variables(self) -> list[int]:
        design = self.design
        found = [atom.variable for term in self.terms for atom in term.atoms] + self.shared
        if design.p <= FEW_COVARIATES:
            found += [design.raw(j) for j in range(design.p)]
        return [v for v in dict.fromkeys(found) if v < 2 * design.p]

    def _fit_terms(
        self, task: Target, terms: list[Term], offset: Array | None = None, with_weak: bool = True
    ) -> tuple[GLM, Array, Solver]:
        """Fit `terms` together with a slope for every input, overall and in each arm."""
        design, rows = self.design, information_rows(task)
        inputs = [linear_term(j) for j in design.columns_of(self._variables())]
        others = [linear_term(j) for j in self.weak if with_weak]
        others += every_column(design, task)
        by_arm = []
        if design.n_arms > 1:
            main = [linear_term(v) for v in design.factor_variables] + inputs
            main = main[: _MAX_LINEAR // design.n_arms]
            by_arm = [Term(term.atoms, arm) for arm in range(design.n_arms) for term in main]
        free = fixed_terms(design) + terms
        # Shrinking a confounder's slope in a regression would leave part of its bias behind.
        if task.n_classes or len(set(inputs + others)) > _UNSHRUNK * rows:
            solver = Solver(design, task, free, [inputs, others, by_arm], offset)
        else:
            solver = Solver(design, task, free + inputs + others, [by_arm], offset)
        glm, predictor = solver.fit()
        if task.clusters is not None:
            inflation = _design_effect(Working.at(predictor, task).score, task)
            glm, predictor = solver.fit(predictor, inflation)
        return glm, predictor, solver


def _predicts(unseen: Array, score: Array, task: Target) -> bool:
    """Whether the network's held-out predictions follow the trend's residuals by more than chance.

    Each member stopped where it looked best on those very rows, so a small gain is none. Without this test, a
    network that knows a few dozen clusters by heart would pass for one that had learnt from their rows.
    """
    products = (score * (unseen - weighted_mean(unseen, task.weight)))[:, None]
    variance = sum_of_unit_products(products, [products], task.clusters)[0, 0]
    return bool(total(products.sum()) > _NETWORK_Z * np.sqrt(variance))


def _by_arm_precision(target: Target, design: Design, fitted: Array) -> Target:
    """Weight arms by their residual precision, so that a hard arm does not blur an easy one."""
    squares = (target.values - target.shift - fitted[:, 0]) ** 2
    pooled = max(weighted_mean(squares, target.weight), MIN_DISPERSION)
    sums, sizes = total([(target.weight * squares) @ design.arms, target.weight @ design.arms])
    variance = np.maximum((sums + pooled) / (sizes + 1), pooled * _LEAST_NOISE)
    weight = target.weight / (design.arms @ variance)
    return replace(target, weight=weight * total(target.weight.sum()) / total(weight.sum()))


def _loss(predictor: Array, task: Target) -> float:
    """The loss that the network is trained on."""
    output = predictor + task.shift
    losses = np.logaddexp(0, output) - task.values * output if task.n_classes else (task.values - output) ** 2
    return float(weighted_mean(losses, task.weight))


def held_out_loss(predicted: Array, target: Target) -> float:
    if target.n_classes:
        losses = -np.log(predicted[np.arange(len(predicted)), target.values.astype(int)])
    else:
        losses = (predicted[:, 0] - target.values) ** 2
    return float(weighted_mean(losses, target.weight))


def _selection_rows(design: Design, target: Target, seed: int) -> slice | Array:
    """Thin out the large arms and classes of a long table; rare ones keep all their rows."""
    n_classes = max(target.n_classes, 1)
    strata = design.arms.argmax(axis=1) * n_classes + target.values.astype(int) * (n_classes > 1)
    counts = total(np.bincount(strata, minlength=design.n_arms * n_classes))
    if counts.sum() <= _SELECTION_ROWS:
        return slice(None)
    draws = np.random.default_rng([seed, workers().rank]).random(len(strata))
    return np.flatnonzero(draws * counts[strata] < _SELECTION_ROWS / len(counts))


def _design_effect(score: Array, target: Target) -> float:
    """How many times clustering inflates the variance of a sum of residuals."""
    if target.clusters is None:
        return 1.0
    clustered = np.square(cluster_sums(score[:, None], target.clusters)).sum()
    return max(float(clustered / (total(score @ score) + 1e-30)), 1.0)
