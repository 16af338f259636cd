"""Small studies with known answers, and ways to run the product in a new process."""

import copy
import os
import re
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from fiddle_econml import FIDDLE
from fiddle_econml._utils.shards import Workers, spread_over

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"
PYTHONPATH = os.pathsep.join(map(str, (ROOT, ROOT / "tests" / "startup")))


def simulate(n=1500, seed=0):
    """The effect is 2 + age, and older units are treated more often, so ATC < ATE = 2 < ATT."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 4)), columns=["age", "w0", "w1", "w2"])
    propensity = expit(0.7 * frame.age + 0.5 * frame.w0)
    frame["t"] = (rng.random(n) < propensity).astype(int)
    frame["y"] = frame.age + 2 * frame.w0 - frame.w1 + frame.t * (2 + frame.age) + rng.normal(size=n)
    return SimpleNamespace(
        frame=frame,
        Y=frame.y,
        T=frame.t,
        X=frame[["age"]],
        W=frame[["w0", "w1", "w2"]],
        covariates=frame[["age", "w0", "w1", "w2"]],
        propensity=propensity,
    )


def with_poor_overlap(n=3000, shift=0.0, seed=0):
    """The effect is 1 + x, and x all but decides the arm of many rows."""
    rng = np.random.default_rng(seed)
    W = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    propensity = expit(2.5 * W.x + shift)
    T = (rng.random(n) < propensity).astype(int)
    return SimpleNamespace(Y=W.x + T * (1 + W.x) + rng.normal(size=n), T=T, W=W, propensity=propensity)


def with_dose(n=1500, response=lambda t, age: (2 + age) * t, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["age", "w0", "w1"])
    frame["t"] = 10 + frame.w0 + rng.normal(size=n)
    frame["y"] = response(frame.t - 10, frame.age) + 3 * frame.w0 - frame.w1 + rng.normal(size=n)
    covariates = frame[["age", "w0", "w1"]]
    return SimpleNamespace(
        frame=frame, Y=frame.y, T=frame.t, X=frame[["age"]], W=frame[["w0", "w1"]], covariates=covariates
    )


def with_losses(study, seed=0):
    """The outcome is lost mostly among the old, whose effect is largest."""
    return study.Y.where(np.random.default_rng(seed).random(len(study.Y)) < expit(1 - 1.2 * study.X.age))


def linear_models():
    return {"model_regression": LinearRegression(), "model_propensity": LogisticRegression(tol=1e-10)}


def linear(**options):
    return FIDDLE(**linear_models() | options)


def pair(estimator, *args, **options):
    effect = estimator.average_effect(*args, **options)
    return effect.value, effect.stderr


def assert_within_four_errors(effect, truth):
    """A sound estimate fails this once in 16,000 draws. Coverage is checked in test_coverage.py."""
    assert effect.value == pytest.approx(truth, abs=4 * effect.stderr)


def recording(patch, module, name):
    """Return a record of a function's next call, which runs as usual."""
    record = SimpleNamespace()
    function = getattr(module, name)

    def recorded(*arguments):
        record.arguments = arguments
        record.result = function(*arguments)
        return record.result

    patch.setattr(module, name, recorded)
    return record


def environment(**changes):
    return os.environ | {"PYTHONPATH": PYTHONPATH} | changes


def python(*arguments, cwd=ROOT, env=None):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(
        command, cwd=cwd, env=env or environment(), capture_output=True, text=True, timeout=600
    )
    assert done.returncode == 0, done.stderr[-4000:]
    return done.stdout


def code_blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def topics(n=1200, p=900, seed=0):
    """Word counts of documents that mix 60 topics of fading weight, so that the spectrum has no cliff."""
    rng = np.random.default_rng(seed)
    words = rng.dirichlet(np.full(p, 0.1), 60) * rng.lognormal(size=p)
    mixtures = rng.dirichlet(3 / np.arange(5, 65), n)
    return rng.poisson(40 * rng.lognormal(0, 0.3, (n, 1)) * mixtures @ words).astype(float)


def from_oracle(estimator, study):
    """The estimate's distance from the oracle's, in the oracle's standard errors."""
    scores = study.oracle_scores()
    return (estimator.ate() - scores.mean()) / scores.std() * np.sqrt(len(scores))


class Threads(Workers):
    """Workers that are threads of this process, for testing sharded code without Ray."""

    def __init__(self, rank, slots, barrier):
        self.rank, self.size, self._slots, self._barrier = rank, len(slots), slots, barrier

    def gather(self, item):
        self._slots[self.rank] = copy.deepcopy(item)
        self._barrier.wait(60)
        items = copy.deepcopy(self._slots)
        self._barrier.wait(60)
        return items

    def total(self, values):
        return np.sum(self.gather(values), axis=0)

    def average_gradient(self, gradient):
        gradient.copy_(sum(self.gather(gradient)) / self.size)


def on_threads(function, size=2):
    """Run `function(rank)` on each of several workers."""
    slots, barrier = [None] * size, threading.Barrier(size)

    def work(rank):
        with spread_over(Threads(rank, slots, barrier)):
            return function(rank)

    with ThreadPoolExecutor(size) as pool:
        return list(pool.map(work, range(size)))
