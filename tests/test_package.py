import logging
import os
import random

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from fiddle_econml import FIDDLE, datasets
from tests.support import python, topics


def test_import_and_help_load_nothing_heavy():
    output = python(
        "-c",
        "import sys, fiddle_econml\n"
        "from fiddle_econml._cli.main import main\n"
        "try: main(['estimate', '--help'])\n"
        "except SystemExit: print({'torch', 'ray', 'econml', 'dowhy', 'sklearn'} & set(sys.modules))",
    )
    assert "--treatment" in output
    assert output.endswith("set()\n")


def test_fit_leaves_the_process_and_the_data_as_they_were():
    study = datasets.make_scenario(n=400, p=60)
    study.X[0, 0] = np.nan

    def state():
        generators = random.getstate(), np.random.get_state()[1].tobytes(), torch.get_rng_state().tolist()  # noqa: NPY002
        logs = logging.root.level, list(logging.root.handlers)
        data = study.X.tobytes(), study.Y.tobytes(), study.T.tobytes()
        return generators, logs, data, torch.get_num_threads(), dict(os.environ)

    FIDDLE().fit(study.Y, study.T, W=study.X)  # torch's lazy imports set variables of their own
    threads = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        before = state()
        FIDDLE(random_state=1).fit(study.Y, study.T, W=study.X)
        assert state() == before
    finally:
        torch.set_num_threads(threads)


@pytest.mark.parametrize("name", datasets.SCENARIOS)
def test_scenarios_match_their_stated_truth(name):
    study = datasets.make_scenario(name, n=40_000, p=12, random_state=1)
    effect, scores = study.mu1 - study.mu0, study.oracle_scores()
    assert effect.mean() == pytest.approx(study.ate, abs=4 * effect.std() / 200 + 1e-12)
    assert scores.mean() == pytest.approx(study.ate, abs=4 * scores.std() / 200)
    assert study.T.mean() == pytest.approx(study.propensity.mean(), abs=0.01)
    naive = study.Y[study.T == 1].mean() - study.Y[study.T == 0].mean()
    assert abs(naive - study.ate) > 0.15


def test_image_scenario_uses_the_sample_mean_effect():
    images = np.random.default_rng(0).integers(0, 256, (300, 4, 4, 3), dtype=np.uint8)
    study = datasets.make_images(images, n=200)
    assert study.X.shape == (200, 48)
    assert study.ate == pytest.approx((study.mu1 - study.mu0).mean())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, lambda X: pd.DataFrame(X).assign(kind="a")])
def test_a_study_on_given_covariates_matches_its_truth(form):
    X = form(topics(3000, 60))
    study, again = (datasets.simulate_on(X, "components", random_state=3) for _ in range(2))
    scores = study.oracle_scores()
    assert study.X is X
    np.testing.assert_array_equal(study.Y, again.Y)
    assert scores.mean() == pytest.approx(study.ate, abs=4 * scores.std() / np.sqrt(3000))
    with pytest.raises(ValueError, match="confounding must be one of"):
        datasets.simulate_on(X, "dense")
    with pytest.raises(ValueError, match="at least 50 rows"):
        datasets.simulate_on(X[:20])
