"""The diversified projection as a scikit-learn transformer."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from fiddle_econml._factors.projection import leading_eigenpairs, pretraining_rows
from fiddle_econml._stored import stored
from fiddle_econml._utils.checks import as_seed, check_integer
from fiddle_econml._utils.matrix import as_rows, blocks_of, column_moments, standardise
from fiddle_econml._utils.shards import Array
from fiddle_econml._utils.types import Seed


@stored
class DiversifiedProjection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Estimate latent factors as W'x / p, with W = [sqrt(lambda_k) v_k].

    The eigenpairs of the second-moment matrix come from randomised subspace iteration, so no
    p x p matrix is formed.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of factors, at most the rank of the data. "auto" takes the last clear gap in the
        spectrum above the noise, or one component if there is none.
    n_pretrain : int or None, default=None
        Take W from this many random rows, as the paper does (with 50). None uses all rows.
    standardize : bool, default=True
        Centre and scale the columns first. False uses raw second moments, as the paper does.
    random_state : int, RandomState or None, default=0

    Attributes
    ----------
    components_ : ndarray of shape (factors, n_features)
        The transpose of W.
    n_components_ : int
    eigenvalues_ : ndarray
        The leading spectrum, which runs on past the chosen components.
    pretrain_indices_ : ndarray or None
        The pretraining rows. The paper leaves them out of all later steps.

    Examples
    --------
    >>> from fiddle_econml import datasets
    >>> X = datasets.make_scenario("paper", n=500, p=200).X
    >>> DiversifiedProjection().fit_transform(X).shape
    (500, 4)
    """

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        n_pretrain: int | None = None,
        standardize: bool = True,
        random_state: Seed = 0,
    ) -> None:
        self.n_components = n_components
        self.n_pretrain = n_pretrain
        self.standardize = standardize
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Learn W from the rows of `X`.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n, p)
        y : ignored

        Returns
        -------
        self : DiversifiedProjection
        """
        check_integer("n_components", self.n_components, 1, also=("auto",))
        check_integer("n_pretrain", self.n_pretrain, 2, also=(None,))
        seed = as_seed(self.random_state)
        values = self._checked(X, ensure_min_samples=2)
        n, p = values.shape
        moments: tuple[Array, Array] = (
            column_moments(values) if self.standardize else (np.zeros(p), np.ones(p))
        )
        self._center, self._inverse_scale = moments
        self.pretrain_indices_ = rows = pretraining_rows(n, self.n_pretrain, seed)
        Z = standardise(values if rows is None else values[rows], self._center, self._inverse_scale)
        self.eigenvalues_, vectors = leading_eigenpairs(Z, self.n_components, seed, at_least=1)
        self.n_components_ = self._n_features_out = vectors.shape[1]
        self.components_ = (vectors * np.sqrt(self.eigenvalues_[: self.n_components_])).T
        return self

    def transform(self, X: ArrayLike) -> Array:
        """Estimate the factors of some rows.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (rows, p)
            With the columns that were fitted.

        Returns
        -------
        factors : ndarray of shape (rows, factors)
        """
        check_is_fitted(self)
        values = self._checked(X, reset=False)
        weights = (self.components_ * self._inverse_scale).T / values.shape[1]
        ones = np.ones(values.shape[1])
        centred = (standardise(values[rows], self._center, ones, dtype=float) for rows in blocks_of(values))
        return np.vstack([block.matvec(weights) for block in centred])

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _checked(self, X: ArrayLike, **options: Any) -> Any:
        return as_rows(validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], **options))
