"""FAST-NN as scikit-learn estimators."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from fiddle_econml._data.columns import check_aligned, read_weights
from fiddle_econml._data.kinds.expansion import join_blocks
from fiddle_econml._data.schema import side_by_side
from fiddle_econml._data.table import Table, as_table, column_names, without_arrow
from fiddle_econml._fastnn.model import Settings, in_received_arm
from fiddle_econml._fastnn.network import plain_torch, resolve_device
from fiddle_econml._fastnn.predictor import Predictor
from fiddle_econml._sklearn.fitted_rows import CounterfactualShift
from fiddle_econml._sklearn.fitting import TargetFit, fit_target, read_table
from fiddle_econml._sklearn.treatment_columns import TreatmentColumns, arms_that_matter
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import as_seed, check_choice, check_integer, check_number
from fiddle_econml._utils.memory import check_host_memory, on_device_or_host
from fiddle_econml._utils.settings import one_pool
from fiddle_econml._utils.shards import Array, workers
from fiddle_econml._utils.types import Seed
from fiddle_econml._utils.warning import collecting_notes, warn

SOLVER_DEFAULTS: dict[str, dict[str, Any]] = {
    "working_set": {"depth": 2, "width": 24, "learning_rate": 1e-2, "weight_decay": 0.1, "n_members": 4},
    "dense": {"depth": 4, "width": 400, "learning_rate": 1e-4, "weight_decay": 0.0, "n_members": 1},
}
_FEW_INDICATORS = 3  # that cost little as needless arms, and may be a treatment with small effects
_TERMS_ALONE: dict[str, Any] = {"solver": "working_set", "background": False, "max_epochs": 0, "n_members": 2}

_PARAMETERS = """

    Parameters
    ----------
    solver : {"working_set", "dense"}, default="working_set"
        "working_set" selects columns greedily and trains a small ensemble on them. "dense" is the
        paper's gradient descent on all of Theta, for a fixed number of epochs.
    n_factors : int or "auto", default="auto"
        "auto" reads the number from the spectrum. With 30 columns or fewer it is zero, and the
        network reads the columns directly.
    n_pretrain : int or None, default=None
        Take the factors from this many rows, which are then left out of training.
    treatment_columns : "auto", None, or list of names or positions, default="auto"
        0/1 indicators of treatment arms. They bypass projection and selection, and each arm gets
        its own output. The model then corrects itself for confounding, as `FIDDLE`'s outcome model does.
        "auto" takes the trailing indicator columns, where EconML puts them, unless they are more than
        three and none changes the prediction.
    penalty : float, default=1.0
        Multiplies the solver's sparsity penalty; larger values select fewer columns.
    tau : float, default=0.005
        Where the dense solver's clipped-L1 penalty levels off.
    truncation : float, default=5.0
        The bound M on the network's inputs, in standard deviations.
    background : bool, default=True
        Let the working-set solver fit random effects, for effects that are spread over many columns, and
        make both corrections. In `FIDDLE`, False for either model switches those off for both.
    depth, width, learning_rate, weight_decay, n_members : optional
        None takes the solver's own: 2, 24, 0.01, 0.1 and 4 for "working_set"; 4, 400, 0.0001, 0
        and 1 for "dense".
    batch_size, max_epochs : int, optional
        None scales the batch with the data and stops early ("working_set"), or means 64 and 100.
        With "working_set", `max_epochs=0` switches the network off.
    device : str, default="auto"
        The torch device to train on; "auto" is CUDA if present. Prediction runs on the CPU.
    random_state : int, RandomState or None, default=None
        None draws a seed from NumPy's global state, as in scikit-learn.
    verbose : bool, default=False
        Show a progress bar.

    Attributes
    ----------
    selected_features_ : list of str
        The columns that the model reads directly. All columns feed the factors.
    n_factors_ : int
    history_ : list of dict
        The step, training loss and held-out loss after each round, on the standardised target. With
        several targets, it is the first's.
    held_out_loss_ : float or None
        Mean squared error or log loss on rows that the coefficients and network did not see. The
        selection saw them, so it is a little optimistic. With several targets, it is their mean. None for
        the dense solver.
    """


class FASTNN(BaseEstimator):
    """What the regressor and the classifier share."""

    # For estimators that were stored before these existed:
    background = True
    _further_predictors: Sequence[Predictor] = ()  # of the targets after the first
    _shifts: Sequence[CounterfactualShift | None] = ()  # by target

    def __init__(
        self,
        *,
        solver: str = "working_set",
        n_factors: int | str = "auto",
        n_pretrain: int | None = None,
        treatment_columns: Sequence[int | str] | str | None = "auto",
        penalty: float = 1.0,
        tau: float = 0.005,
        truncation: float = 5.0,
        background: bool = True,
        depth: int | None = None,
        width: int | None = None,
        learning_rate: float | None = None,
        weight_decay: float | None = None,
        n_members: int | None = None,
        batch_size: int | None = None,
        max_epochs: int | None = None,
        device: str = "auto",
        random_state: Seed = None,
        verbose: bool = False,
    ) -> None:
        self.solver = solver
        self.n_factors = n_factors
        self.n_pretrain = n_pretrain
        self.treatment_columns = treatment_columns
        self.penalty = penalty
        self.tau = tau
        self.truncation = truncation
        self.background = background
        self.depth = depth
        self.width = width
        self.learning_rate = learning_rate
        self.weight_decay = weight_decay
        self.n_members = n_members
        self.batch_size = batch_size
        self.max_epochs = max_epochs
        self.device = device
        self.random_state = random_state
        self.verbose = verbose

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _check_parameters(self) -> None:
        check_choice("solver", self.solver, tuple(SOLVER_DEFAULTS))
        check_integer("n_factors", self.n_factors, 0, also=("auto",))
        check_integer("n_pretrain", self.n_pretrain, 2, also=(None,))
        check_integer("n_members", self.n_members, 1 if self.solver == "dense" else 2, also=(None,))
        for name in ("depth", "width", "batch_size"):
            check_integer(name, getattr(self, name), 1, also=(None,))
        check_integer("max_epochs", self.max_epochs, 1 if self.solver == "dense" else 0, also=(None,))
        check_choice("background", self.background, (False, True))
        for name in ("tau", "truncation"):
            check_number(name, getattr(self, name), 0)
        check_number("penalty", self.penalty, 0, closed=True)
        check_number("learning_rate", self.learning_rate, 0, also=(None,))
        check_number("weight_decay", self.weight_decay, 0, closed=True, also=(None,))

    def _settings(self, label: str) -> Settings:
        self._check_parameters()
        values = self.get_params()
        values.update({k: v for k, v in SOLVER_DEFAULTS[self.solver].items() if values[k] is None})
        del values["treatment_columns"]
        show = values.pop("verbose") and workers().rank == 0
        values.update(device=resolve_device(self.device), seed=as_seed(values.pop("random_state")))
        return Settings(**values, label=label if show else None)

    def _table(self, X: Any, *, reset: bool) -> Table:
        """Arrays get scikit-learn's checks; DataFrames may also hold text and categories."""
        read = partial(as_table, role="X") if reset else self._encoder.as_table
        X = read(X) if hasattr(X, "to_pandas") else X
        if isinstance(X, pd.DataFrame) and X.size:
            checked = validate_data(self, read(X), reset=reset, skip_check_array=True)
        else:
            checked = validate_data(
                self,
                X,
                reset=reset,
                accept_sparse="csr",
                ensure_all_finite="allow-nan",
                ensure_min_samples=2 if reset else 1,
            )
        return read(checked)

    def _target(self, y: Any, dtype: Any) -> Array:
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None.")
        y = without_arrow(y) if isinstance(y, pd.Series) else y
        return check_array(y, ensure_2d=False, dtype=dtype, input_name="y")

    @plain_torch()
    @one_pool()
    def _fit(self, table: Table, targets: Array, sample_weight: Any, n_classes: int) -> Self:
        """`targets` is (rows, targets). A classifier has one, of class codes."""
        self._check_parameters()
        device = resolve_device(self.device)
        check_host_memory([table])
        _, notes = on_device_or_host(
            partial(self._fit_here, table, targets, sample_weight, n_classes), device, table
        )
        for message in notes:
            warn(message)
        return self

    def _fit_here(self, table: Table, targets: Array, sample_weight: Any, n_classes: int) -> None:
        settings = self._settings(type(self).__name__)
        check_aligned(X=table, y=targets)
        weight = read_weights(sample_weight, len(targets))
        are_guessed = isinstance(self.treatment_columns, str) and self.treatment_columns == "auto"
        self._treatment = TreatmentColumns.find(table, self.treatment_columns)
        with collecting_notes() as notes:
            if are_guessed and len(self._treatment.positions) > _FEW_INDICATORS:
                terms_alone = replace(settings, **_TERMS_ALONE)
                _, matter = self._fit_targets(table, targets, weight, n_classes, terms_alone)
                if not matter.any():
                    self._treatment = TreatmentColumns.find(table, None)
            fits, matter = self._fit_targets(table, targets, weight, n_classes, settings)
        for message in self._encoder.notes + notes:
            warn(message)

        self._predictor, *self._further_predictors = (fit.predictor for fit in fits)
        self._shifts = [fit.shift for fit in fits]
        self._describe(table, matter | (not are_guessed))

    def _fit_targets(
        self, table: Table, targets: Array, weight: Array, n_classes: int, settings: Settings
    ) -> tuple[list[TargetFit], Array]:
        """Also mark the treatment columns that change some target's prediction."""
        rest, arms = self._treatment.split(table)
        self._encoder, inputs = read_table(rest, arms, targets, weight, n_classes, settings)
        fits = [fit_target(inputs, y, n_classes, settings) for y in targets.T]
        pairs = zip(fits, targets.T, strict=True)
        matter = [arms_that_matter(arms, fit.fitted, y, weight, n_classes) for fit, y in pairs]
        return fits, np.any(matter, axis=0)

    def _describe(self, table: Table, are_arms_read: Array) -> None:
        """Set the public attributes of a fit."""
        predictors = [self._predictor, *self._further_predictors]
        names = column_names(table, "x")
        positions = self._treatment.positions
        others = [name for j, name in enumerate(names) if j not in positions]
        inputs = self._encoder.inputs
        sources = [*self._encoder.sources]
        sources += [inputs.index(name) for name, block in self._encoder.blocks for _ in range(block.width)]
        used = {others[sources[k]] for predictor in predictors for k in predictor.columns if others}
        used.update(names[j] for j, is_read in zip(positions, are_arms_read, strict=True) if is_read)
        self.selected_features_ = [name for name in names if name in used]
        self.n_factors_ = self._predictor.projection.rank
        self.history_ = self._predictor.model.history
        losses = [loss for predictor in predictors if (loss := predictor.held_out_loss) is not None]
        self.held_out_loss_ = float(np.mean(losses)) if losses else None

    def _predict(self, X: Any) -> Array:
        """Return (rows, targets) means, or (rows, classes) probabilities."""
        check_is_fitted(self, "selected_features_")
        rest, arms = self._treatment.split(self._table(X, reset=False))
        encoded = [self._encoder.transform(rest)] if rest.shape[1] else []
        blocks = self._encoder.transform_blocks(rest) if rest.shape[1] else []
        bounded = not self._encoder.every_level
        covariates = join_blocks(side_by_side(encoded, len(arms)), blocks, bounded)
        predictors = [self._predictor, *self._further_predictors]
        by_arm = np.concatenate([predictor.predict(covariates) for predictor in predictors], axis=2)
        for k, shift in enumerate(self._shifts):
            if shift is not None:
                # Of two classes, the second gains what the first loses.
                outputs = [-1, 1] if self._predictor.model.n_classes else np.eye(len(predictors))[k]
                by_arm = by_arm + shift.at(covariates)[:, :, None] * outputs
        if not self._predictor.model.n_classes:
            return in_received_arm(by_arm, arms)
        # A row with several indicators adds their effects on the logits, so that it stays a probability.
        return softmax(in_received_arm(np.log(np.maximum(by_arm, 1e-12)), arms), axis=1)


@stored
class FASTNNRegressor(RegressorMixin, FASTNN):
    __doc__ = f"""A factor-augmented sparse-throughput network, g([factors, Tr_M(Theta'u)]).{_PARAMETERS}
    Examples
    --------
    >>> from fiddle_econml import datasets
    >>> study = datasets.make_scenario("no_factor", n=1000, p=200)
    >>> y = study.Y - study.T * (study.mu1 - study.mu0)  # the outcome without treatment
    >>> FASTNNRegressor(random_state=0).fit(study.X, y).selected_features_
    ['x0', 'x3', 'x6', 'x9']
    """

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to one numeric target or several. Each has its own model, on the same factors and features.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n, p)
            A DataFrame may also hold categories, text, times, lists of labels and missing values.
        y : array-like of shape (n,) or (n, targets)
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Their scale does not matter.

        Returns
        -------
        self : FASTNNRegressor
        """
        check_aligned(**{k: v for k, v in {"X": X, "y": y}.items() if hasattr(v, "iloc")})
        table = self._table(X, reset=True)
        targets = self._target(y, np.float64)
        return self._fit(table, targets.reshape(len(targets), -1), sample_weight, 0)

    def predict(self, X: ArrayLike) -> Array:
        """Return the predicted mean of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (rows, p)
            With the columns that were fitted.

        Returns
        -------
        y : ndarray of shape (rows,), or (rows, targets) if there are several
        """
        means = self._predict(X)
        return means if self._further_predictors else means[:, 0]


@stored
class FASTNNClassifier(ClassifierMixin, FASTNN):
    __doc__ = f"""A FAST-NN for two or more classes, with calibrated probabilities.{_PARAMETERS}
    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(500, 50))
    >>> FASTNNClassifier(random_state=0).fit(X, X[:, 3] > 0).predict(np.eye(50)[[3]])
    array([ True])
    """

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to class labels.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n, p)
            A DataFrame may also hold categories, text, times, lists of labels and missing values.
        y : array-like of shape (n,)
        sample_weight : array-like of shape (n,), optional
            Sampling weights. Their scale does not matter.

        Returns
        -------
        self : FASTNNClassifier
        """
        check_aligned(**{k: v for k, v in {"X": X, "y": y}.items() if hasattr(v, "iloc")})
        table = self._table(X, reset=True)
        labels = column_or_1d(self._target(y, None), warn=True)
        check_classification_targets(labels)
        self.classes_ = np.unique(np.concatenate(workers().gather(np.unique(labels))))
        if len(self.classes_) < 2:
            raise ValueError(f"y has only one class, {self.classes_[0]!r}; at least two are needed.")
        codes = np.searchsorted(self.classes_, labels)
        return self._fit(table, codes[:, None], sample_weight, len(self.classes_))

    def predict_proba(self, X: ArrayLike) -> Array:
        """Return the probability of each of `classes_`.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (rows, p)
            With the columns that were fitted.

        Returns
        -------
        probabilities : ndarray of shape (rows, classes)
        """
        return self._predict(X)

    def predict(self, X: ArrayLike) -> Array:
        """Return the most probable class of each row.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (rows, p)
            With the columns that were fitted.

        Returns
        -------
        labels : ndarray of shape (rows,)
        """
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]
