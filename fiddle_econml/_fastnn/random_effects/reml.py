"""Step 4: the variance components of one response, by restricted maximum likelihood (REML).

    y = X beta + Z gamma + e,    Var(e_i) = noise / w_i,    gamma ~ N(0, noise D),
    D = sum_k s_k D_k + slab.

Write K_k = Z D_k Z', and let Py be the weighted residuals of the fit. The restricted likelihood has

    score_k        = (y'P K_k P y / noise - tr(P K_k)) / 2,
    information_kl = y'P K_k P K_l P y / (2 noise),

which is the average information of Gilmour, Thompson and Cullis (1995). The trace is the mean of y'P K_k P y
over responses that are simulated from the model, as in BOLT-REML (Loh et al. 2015). A 0/1 response is fitted
through its working response, which is penalised quasi-likelihood (Breslow and Clayton 1993).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from fiddle_econml import _tuned as tuned
from fiddle_econml._fastnn.design import Target
from fiddle_econml._fastnn.glm import MIN_DISPERSION, Working
from fiddle_econml._fastnn.random_effects.henderson import Henderson, Summary
from fiddle_econml._fastnn.random_effects.slab import updated_slab
from fiddle_econml._utils.arithmetic import ratio_or_zero
from fiddle_econml._utils.matrix import reciprocal
from fiddle_econml._utils.shards import Array, row_blocks, total, weighted_mean, workers

_SIMULATED = 8  # responses; their Monte Carlo error adds sqrt(1 + 1/8) - 1 = 6% to that of a variance
_TOLERANCE = 0.03  # of the solver, while the variances still move
_LARGEST_LOGIT_STEP = 1.0  # on average; Newton's method overshoots where classes nearly separate
_BARELY_SHRUNK = 100.0  # a feature's prior variance times its sum of squares: it keeps 99% of its effect
_LEAST_NOISE_FOR_SUMS = 1e-3  # below it, the residuals are lost in the rounding of the sums
_LEAST_INFORMATION = 1e-12  # about a component, so that one without any has a finite standard error


class _Solutions(NamedTuple):
    """For y, then the simulated responses, and then K_k P y for each component."""

    coefficients: Array  # (columns, responses)
    sums: Array  # (columns, responses): C'Pa for each response a
    products: Array  # (responses, responses): a'Pb
    fitted: Array  # (rows,), of y alone


class MixedModel:
    """The iteration of REML. Each `step` solves Henderson's equations, and then improves the variances.

    Attributes
    ----------
    fixed_variances : (fixed effects,)
        Their wide priors, on the response's scale. A zero leaves a column out.
    components : (components, features)
        The diagonal of each D_k.
    component_variances, component_errors : (components,)
        The s_k, and their standard errors.
    slab : (features,)
        The further variance of features whose effects are too large for their component.
    noise : float
    coefficients : (fixed effects + features,)
    predictor : (rows,)
        X beta + Z gamma.
    effective_dof : float
        Of the random effects: tr(P Z D Z').
    fixed_covariance : (fixed effects, fixed effects)
    """

    def __init__(
        self,
        equations: Henderson,
        target: Target,
        fixed_variances: Array,
        components: Array,
        component_variances: Array,
        predictor: Array,
        seed: int,
    ) -> None:
        n_features = components.shape[1]
        self.equations = equations
        self.target = target
        self.fixed_variances = fixed_variances
        self.components = components
        self.component_variances = component_variances
        self.component_errors = np.zeros(len(components))
        self.slab = np.zeros(n_features)
        self.predictor = predictor
        self.coefficients = np.zeros(equations.n_fixed + n_features)
        self.effective_dof = 0.0
        self.fixed_covariance = np.empty((0, 0))
        self.noise = 1.0
        if not target.n_classes:
            self.noise = max(weighted_mean((target.values - predictor) ** 2, target.weight), MIN_DISPERSION)
        self._seed = seed
        self._feature_scores = np.zeros(n_features)  # Z'Py at the last step
        self._last_solutions: Array | None = None  # from which the next solve starts
        self._summary: Summary | None = None  # of a numeric response, and of the simulated noise

    @property
    def variances(self) -> Array:
        """The prior variance of every coefficient, in units of the noise."""
        return np.append(
            self.fixed_variances / self.noise, self.component_variances @ self.components + self.slab
        )

    @property
    def selected_by_slab(self) -> Array:
        """Marks the features whose further variance lets them keep over half of their effect."""
        return self.slab * self.equations.sums_of_squares > 1

    @property
    def random_part(self) -> Array:
        """Z gamma, for each row."""
        equations = self.equations
        return self.predictor - equations.fixed.matvec(self.coefficients[: equations.n_fixed])

    def step(self, with_slab: bool) -> None:
        """Take one step of average-information REML."""
        equations = self.equations
        n_fixed = equations.n_fixed
        working = Working.at(self.predictor, self.target)
        variances = self.variances
        priors = variances[n_fixed:]
        if self._last_solutions is None:
            first = equations.solve(working.response[:, None], variances, 10 * _TOLERANCE)
            self._feature_scores = first.sums[n_fixed:, 0]
        elif self.target.n_classes:
            equations.reweigh(working.weight)

        # The responses are y, then the simulated ones, then K_k P y for each component.
        simulated = slice(1, 1 + _SIMULATED)
        by_component = slice(simulated.stop, None)
        solution = self._solve_all_responses(working, variances)
        products = solution.products
        self._last_solutions = solution.coefficients
        self.coefficients = solution.coefficients[:, 0]

        ypy = products[0, 0]
        information = products[by_component, by_component]
        if not self.target.n_classes:
            # The simulated responses have a noise of one. Profiling the noise out lowers the information.
            self.noise = max(ypy / np.diag(products)[simulated].mean(), MIN_DISPERSION)
            with_y = products[by_component, 0]
            information = information - ratio_or_zero(np.outer(with_y, with_y), ypy)

        # Summed with the weights D_k, these two give y'P K_k P y / noise and tr(P K_k).
        feature_scores = solution.sums[n_fixed:]
        observed = np.square(self._without_solver_error(feature_scores[:, 0], priors)) / self.noise
        expected = np.square(feature_scores[:, simulated]).mean(axis=1)

        self.effective_dof = float(priors @ expected)
        self.fixed_covariance = self._fixed_covariance(solution.coefficients[:n_fixed, simulated], variances)
        self.predictor = self._damped_predictor(working, solution.fitted)
        if with_slab:
            self.slab = updated_slab(
                self.slab,
                self.component_variances @ self.components,
                np.asarray(self.components.any(axis=0)),
                observed,
                expected,
                equations,
            )
        score = self.components @ (observed - expected) / 2
        self.component_variances, self.component_errors = _newton_step(
            self.component_variances, score, information / (2 * self.noise)
        )
        self._feature_scores = feature_scores[:, 0]

    def _solve_all_responses(self, working: Working, variances: Array) -> _Solutions:
        """Each response is a vector plus Z times some effects.

        The vectors are the same at every step for a numeric response. So a long table's are summed just once.
        """
        equations = self.equations
        effects = self._added_effects(variances)
        n_further = len(self.components)
        if equations.has_every_sum and not self.target.n_classes and self.noise > _LEAST_NOISE_FOR_SUMS:
            if self._summary is None:
                sums, products = equations.summarised(self._vectors(working, 0))
                self._summary = Summary(
                    np.pad(sums, [(0, 0), (0, n_further)]), np.pad(products, (0, n_further))
                )
            coefficients, sums, products = equations.solve_summarised(self._summary, effects, variances)
            return _Solutions(coefficients, sums, products, equations.predict(coefficients[:, 0]))

        vectors = self._vectors(working, n_further)
        solution = equations.solve(
            vectors, variances, _TOLERANCE, start=self._last_solutions, added_effects=effects
        )
        products = total(vectors.T @ solution.scores) + effects.T @ solution.sums[equations.n_fixed :]
        fitted = working.response - solution.residuals[:, 0]
        return _Solutions(solution.coefficients, solution.sums, products, fitted)

    def _vectors(self, working: Working, n_zeros: int) -> Array:
        """Return y, then the simulated noise, and then columns of zeros.

        The random numbers are the same at every step, so that the iteration converges.
        """
        vectors = np.zeros((len(self.predictor), 1 + _SIMULATED + n_zeros), dtype=np.float32)
        vectors[:, 0] = working.response
        rng = np.random.default_rng([self._seed, workers().rank + 1])
        deviations = reciprocal(np.sqrt(working.weight))
        for rows in row_blocks(*vectors.shape):
            standard_noise = rng.standard_normal((rows.stop - rows.start, _SIMULATED), dtype=np.float32)
            vectors[rows, 1 : 1 + _SIMULATED] = standard_noise * deviations[rows, None]
        return vectors

    def _added_effects(self, variances: Array) -> Array:
        """Return none for y, then simulated effects, and then D_k Z'Py for each component."""
        n_features = len(self.slab)
        standard = np.random.default_rng(self._seed).standard_normal((n_features, _SIMULATED), np.float32)
        simulated = standard * np.sqrt(variances[self.equations.n_fixed :, None])
        by_component = (self.components * self._feature_scores).T
        return np.hstack([np.zeros((n_features, 1)), simulated, by_component], dtype=np.float32)

    def _without_solver_error(self, feature_scores: Array, priors: Array) -> Array:
        """Bound the scores of features that are barely shrunk.

        Solved exactly, a feature's score Z'Py is its coefficient over its prior variance. Where that variance
        is large, a rough solver's score is mostly error, on which the variance would then feed.
        """
        implied = ratio_or_zero(np.abs(self.coefficients[self.equations.n_fixed :]), priors)
        is_barely_shrunk = priors * self.equations.sums_of_squares > _BARELY_SHRUNK
        return np.where(is_barely_shrunk, np.minimum(np.abs(feature_scores), 2 * implied), feature_scores)

    def _fixed_covariance(self, simulated_estimates: Array, variances: Array) -> Array:
        """Return the fixed effects' covariance on the response's scale.

        The iterative solver's covariance leaves most features out. The simulated responses have no fixed
        effects, so the spread of their (fixed effects, responses) estimates shows by what common factor it is
        too small.
        """
        covariance = self.equations.fixed_covariance(variances)
        nominal = np.diag(covariance)
        used = nominal > 0
        factor = max(float(np.mean(np.square(simulated_estimates[used]) / nominal[used, None])), 1.0)
        return covariance * self.noise * factor

    def _damped_predictor(self, working: Working, fitted: Array) -> Array:
        step = fitted - self.predictor
        if self.target.n_classes:
            length = np.sqrt(weighted_mean(step**2, working.weight))
            step = step / max(length / _LARGEST_LOGIT_STEP, 1)
        return self.predictor + step


def _newton_step(variances: Array, score: Array, information: Array) -> tuple[Array, Array]:
    """Return the components' next variances, and their standard errors.

    The step d maximises score'd - d'(information + damping)d / 2, while no variance falls below a fraction of
    itself. With R'R for the damped information, that is non-negative least squares in the distance above the
    lower bound. Each component is first scaled to an information of one.
    """
    scale = np.sqrt(np.maximum(np.diag(information), _LEAST_INFORMATION))
    eigenvalues, vectors = np.linalg.eigh((information + information.T) / 2 / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(eigenvalues, 0) + tuned.REML_DAMPING)

    lowest = variances / tuned.REML_LARGEST_FALL
    present = roots * (vectors.T @ (scale * (variances - lowest)))
    unconstrained = present + vectors.T @ (score / scale) / roots
    above_lowest, _ = nnls(roots[:, None] * vectors.T, unconstrained)
    proposal = lowest + above_lowest / scale

    errors = np.minimum(1 / scale, 1 + variances)
    highest = tuned.REML_LARGEST_RISE * variances + errors
    return np.minimum(proposal, highest), errors
