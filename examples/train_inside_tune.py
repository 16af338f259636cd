"""Ray Train inside Ray Tune: each trial trains a FAST-NN data-parallel, and reports its test error.

A trial only waits for its workers, so it is given no CPU. Trials that held CPUs could leave none for
the workers, and would then wait forever. The widths to try may be given as arguments.
"""

import sys

import numpy as np
import ray
import ray.tune

from fiddle_econml import FASTNNRegressor, datasets
from fiddle_econml.distributed import session, train

WORKERS = 2


def trial(config: dict, X: np.ndarray, y: np.ndarray) -> None:
    model = train(FASTNNRegressor(**config, random_state=0), X[500:], y[500:], num_workers=WORKERS)
    ray.tune.report({"error": float(np.mean((model.predict(X[:500]) - y[:500]) ** 2))})


if __name__ == "__main__":
    widths = [int(width) for width in sys.argv[1:]] or [8, 32]
    study = datasets.make_scenario("curved", n=3000, p=200)
    with session():
        cpus = int(ray.cluster_resources()["CPU"])
        results = ray.tune.Tuner(
            ray.tune.with_resources(
                ray.tune.with_parameters(trial, X=study.X, y=study.mu0),
                ray.tune.PlacementGroupFactory([{"memory": 2**20}]),
            ),
            param_space={"width": ray.tune.grid_search(widths)},
            tune_config=ray.tune.TuneConfig(max_concurrent_trials=max(cpus // WORKERS, 1)),
            run_config=ray.tune.RunConfig(verbose=0),
        ).fit()
    for result in results:
        print(f"width {result.config['width']}: test error {result.metrics['error']:.3f}")
