import signal
import threading

import numpy as np
import pandas as pd
import pytest

from fiddle_econml import FIDDLE, FASTNNRegressor, FiddleWarning, Survival, datasets, load
from fiddle_econml.distributed import train, tune
from tests.aipw.test_instrument import judged
from tests.kinds.tables import mixed_study
from tests.on_ray.support import driver, own_workers, wait_for
from tests.support import linear, pair, simulate
from tests.survival.studies import censored

pytestmark = pytest.mark.xdist_group("ray")
STUDY = datasets.make_scenario("paper", n=3000, p=200, random_state=100)


def test_two_workers_from_parquet_match_a_local_fit(connected, tmp_path):
    table = pd.DataFrame(STUDY.X).add_prefix("x").assign(y=STUDY.Y, t=np.where(STUDY.T, "drug", "control"))
    table = table.assign(site=table.index % 300, kind=["a", "b", None] * 1000).sort_values(
        "t"
    )  # unlike shards
    (tmp_path / "table").mkdir()
    for k in range(4):
        table[750 * k : 750 * (k + 1)].to_parquet(tmp_path / "table" / f"{k}.parquet")
    W = table.drop(columns=["y", "t", "site", "x0"])
    local = FIDDLE().fit(table.y, table.t, X=table[["x0"]], W=W, groups=table.site)
    handler = signal.getsignal(signal.SIGINT)
    spread = train(
        FIDDLE(), "y", "t", X="x0", groups="site", data=tmp_path / "table", storage_path=tmp_path / "runs"
    )

    for target in ("ate", "att"):
        value, stderr = pair(local, target)
        assert pair(spread, target)[0] == pytest.approx(value, abs=stderr / 2)
        assert pair(spread, target)[1] == pytest.approx(stderr, rel=0.1)
    assert [worker["rows"] for worker in spread.train_run_["workers"]] == [1500, 1500]
    assert len({worker["node"] for worker in spread.train_run_["workers"]}) == 2
    balances = [estimator.diagnostics().balance["before"] for estimator in (spread, local)]
    np.testing.assert_allclose(*balances, atol=1e-7)  # the workers' shares are float32
    spread.save(tmp_path / "model")
    assert load(tmp_path / "model").train_run_ == spread.train_run_
    assert signal.getsignal(signal.SIGINT) is handler
    assert load(tmp_path / "model").effect(table[:3]) == pytest.approx(local.effect(table[:3]), abs=0.1)
    with pytest.raises(ValueError, match="leaves on the workers"):
        spread.robustness_value()


@pytest.mark.slow
def test_an_untidy_folder_gives_the_local_fit(connected, tmp_path):
    """Partitions by dose, a file with no suffix, a column that one file lacks, a README, and embeddings."""
    rng, folder = np.random.default_rng(0), tmp_path / "table"
    late, vectors = rng.normal(size=1200), rng.normal(size=(1200, 3))
    dose = np.where(rng.logistic(size=1200) < late + vectors[:, 0], 10, 5)
    table = pd.DataFrame({"y": dose / 5 + late + vectors[:, 0] + rng.normal(size=1200), "t": dose})
    table = table.assign(late=np.where(table.index < 20, np.nan, late), vector=list(vectors))
    table[20:].to_parquet(folder, partition_cols=["t"], index=False)
    for value, rows in table[:20].groupby("t"):
        rows.drop(columns=["t", "late"]).to_parquet(folder / f"t={value}" / "000000_0", index=False)
    (folder / "README.md").write_text("Doses in mg.")
    with pytest.warns(FiddleWarning, match="README.md|lack 'late'|Missing values"):
        spread = train(FIDDLE(), "y", "t", data=folder)
    value, stderr = pair(FIDDLE().fit(table.y, table.t, W=table[["late", "vector"]]))
    assert spread.ate() == pytest.approx(value, abs=stderr / 3)
    assert (spread.categories_, spread.average_effect().n) == ([5, 10], 1200)


@pytest.mark.slow
def test_workers_read_a_raw_table_as_one_process_does(connected, tmp_path):
    """The store numbers have more digits than float32 holds, and the codes are lists."""
    study = mixed_study(1500)
    W = study.X.assign(codes=study.X.codes.str.split(";"), store=10_001 * study.X.store)
    W.assign(y=study.Y, t=study.T).to_parquet(tmp_path / "raw.parquet")
    spread, local = (
        train(FIDDLE(), "y", "t", data=tmp_path / "raw.parquet"),
        FIDDLE().fit(study.Y, study.T, W=W),
    )
    assert spread.column_kinds_ == local.column_kinds_
    assert spread.ate() == pytest.approx(local.ate(), abs=pair(local)[1])
    assert abs(spread._result.schema.encode(None, W) - local._result.schema.encode(None, W)).max() < 1e-6
    assert np.std(spread.predict_nuisances(W=W)[0] - local.predict_nuisances(W=W)[0]) < 0.15
    tuned = tune(study.Y, study.T, W=W, num_samples=1, verbose=False).estimator
    assert pair(tuned) == pytest.approx(pair(local))


@pytest.mark.slow
def test_judges_as_an_instrument(connected, tmp_path):
    data = judged(0, spread=0.7)
    data.to_parquet(tmp_path / "a.parquet")
    estimator = FIDDLE(column_kinds={"judge": "category", "court": "category"})
    spread = train(estimator, "y", "t", Z="judge", data=tmp_path / "a.parquet")
    value, stderr = pair(estimator.fit(data.y, data.t, W=data[["age", "court"]], Z=data.judge))
    assert pair(spread) == pytest.approx((value, stderr), abs=stderr / 2)
    assert "First stage" in str(spread.summary())


@pytest.mark.slow
@pytest.mark.parametrize("source", ["arrays", "parquet"])
def test_a_censored_time(source, connected, tmp_path):
    study = censored(2000, competing=0.3)
    local = FIDDLE(horizon=2).fit(study.Y, study.T, X=study.W[["risk"]], W=study.W[["age", "noise"]])
    if source == "arrays":
        spread = train(FIDDLE(horizon=2), study.Y, study.T, X=study.W[["risk"]], W=study.W[["age", "noise"]])
        assert spread.scores(at=1)[1].corr(local.scores(at=1)[1]) > 0.99
        assert spread.learn_policy(maximize=False).shares[1] > 0.9
    else:
        study.frame.drop(columns="died").to_parquet(tmp_path / "a.parquet")
        Y = Survival("days", "status", cause="relapse")
        train(FIDDLE(horizon=2), Y, "t", X="risk", data=tmp_path / "a.parquet").save(tmp_path / "model")
        spread = load(tmp_path / "model")
        with pytest.warns(FiddleWarning, match="interpolated"):
            assert spread.average_effect(at=0.777).value == pytest.approx(pair(local, at=0.777)[0], abs=0.01)
    for at in (None, 1):
        value, stderr = pair(local, "att", at=at)
        assert pair(spread, "att", at=at) == pytest.approx((value, stderr), abs=stderr / 3)
    ends = [each.risk_curves().groupby("curve").last()[["band_lower", "at_risk"]] for each in (spread, local)]
    np.testing.assert_allclose(*ends, atol=0.02)
    assert "Risk of 'relapse' by time 2" in str(spread.summary())
    assert spread.plot().axes


@pytest.mark.slow
def test_several_outcomes_from_parquet(connected, tmp_path):
    frame = simulate().frame
    frame = frame.assign(other=frame.w0 + frame.t + np.random.default_rng(0).normal(size=len(frame)))
    frame.to_parquet(tmp_path / "a.parquet")
    spread = train(FIDDLE(), ["y", "other"], "t", data=tmp_path / "a.parquet")
    local = FIDDLE().fit(frame[["y", "other"]], frame.t, W=frame[["age", "w0", "w1", "w2"]])
    assert spread.ate() == pytest.approx(local.ate(), abs=0.03)
    with pytest.warns(FiddleWarning, match="taken to be independent"):
        assert spread.tidy(simultaneous=True).outcome.tolist() == ["y", "other"]


@pytest.mark.slow
def test_a_killed_worker_resumes_from_its_checkpoint(connected, tmp_path):
    options = {
        "name": "run",
        "storage_path": tmp_path,
        "checkpoint_interval": 0,
        "use_gpu": True,
        "backend": "gloo",
    }
    killed = []

    def kill_one():
        registered = tmp_path / "run" / "checkpoint_manager_snapshot.json"
        wait_for(lambda: registered.exists() and "held_out_loss" in registered.read_text())
        killed.append(own_workers("RayTrainWorker")[0])
        killed[0].kill()

    killer = threading.Thread(target=kill_one)
    killer.start()
    on_cpu = FIDDLE(device="cpu")  # the nodes' GPUs are only logical
    spread = train(on_cpu, STUDY.Y, STUDY.T, W=STUDY.X, **options)
    killer.join()

    workers = spread.train_run_["workers"]
    assert killed[0].pid not in [worker["pid"] for worker in workers]
    assert spread.train_run_["resumed_steps"] > 0
    assert [len(worker["gpus"]) for worker in workers] == [1, 1]
    value, stderr = pair(FIDDLE().fit(STUDY.Y, STUDY.T, W=STUDY.X))
    assert spread.ate() == pytest.approx(value, abs=stderr / 2)
    np.testing.assert_allclose(spread.predict_nuisances(W=STUDY.X)[0], spread.outcomes_, atol=1e-3)
    assert pair(spread, STUDY.T >= 0) == pytest.approx(pair(spread))
    with pytest.raises(ValueError, match="started with other data"):
        train(on_cpu, STUDY.Y + 1, STUDY.T, W=STUDY.X, **options)
    with pytest.raises(ValueError, match="started with other settings"):
        train(FIDDLE(per_arm=True), STUDY.Y, STUDY.T, W=STUDY.X, **options)


INTERRUPTED = """
import signal, sys
from fiddle_econml import FASTNNRegressor
from fiddle_econml.distributed import train
from tests.support import simulate
signal.signal(signal.SIGINT, signal.default_int_handler)
study, endless = simulate(), FASTNNRegressor(solver="dense", width=4, max_epochs=10**6)
try:
    train(endless, study.W, study.Y, num_workers=1, checkpoint_interval=0, name="run",
          storage_path=sys.argv[1], address=sys.argv[2])
except KeyboardInterrupt:
    sys.exit(42 if signal.getsignal(signal.SIGINT) is signal.default_int_handler else 1)
"""


@pytest.mark.slow
def test_ctrl_c_raises_keyboard_interrupt(cluster, tmp_path):
    with driver("-c", INTERRUPTED, tmp_path, cluster.address) as process:
        wait_for(lambda: list(tmp_path.glob("run/checkpoint_2*")), process)
        process.send_signal(signal.SIGINT)
        assert process.wait(120) == 42


@pytest.mark.slow
def test_bad_input_is_named(connected, tmp_path):
    with pytest.raises(ValueError, match="FAST-NN nuisances"):
        train(linear(), STUDY.Y, STUDY.T, W=STUDY.X)
    pd.DataFrame({"outcome": STUDY.Y, "x": STUDY.X[:, 0]}).to_parquet(tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="Did you mean 'outcome'"):
        train(FASTNNRegressor(), y="outcom", data=tmp_path / "a.parquet")
    with pytest.raises(ValueError, match="NaN"):  # in one worker's rows only
        train(FASTNNRegressor(), STUDY.X, np.append(STUDY.Y[1:], np.nan))
