"""The benchmark's own machinery: resuming, and writing into the manual."""

import numpy as np
import pandas as pd
import pytest

from ray_jobs import benchmark, peers
from ray_jobs.benchmarks import cases, fits, long_tables, pages, stored_peers, tasks
from ray_jobs.benchmarks.censored_studies import CensoredStudy
from ray_jobs.benchmarks.narrow import narrow_study
from ray_jobs.studies.cells import Draw
from ray_jobs.studies.methods import METHODS


def test_an_interrupted_run_repeats_no_finished_draw(tmp_path, monkeypatch):
    calls = []

    def draw(k):
        calls.append(k)
        if calls == [0, 1]:
            raise KeyboardInterrupt
        return k**2

    def part():
        return pd.DataFrame({"square": [tasks.alone(draw, k) for k in range(3)]})

    monkeypatch.setitem(benchmark.ON_REQUEST, "squares", part)
    with pytest.raises(KeyboardInterrupt):
        benchmark.main(["squares", "--out", str(tmp_path)])
    assert benchmark.main(["squares", "--out", str(tmp_path)]) == 0
    assert calls == [0, 1, 1, 2]
    assert (tmp_path / "squares.md").read_text() == "| square |\n|---|\n| 0 |\n| 1 |\n| 4 |\n"


def test_a_part_whose_data_are_missing_is_named_and_the_others_run(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(benchmark.ON_REQUEST, "reads", lambda folder: pd.read_csv(folder / "absent.csv"))
    monkeypatch.setitem(benchmark.ON_REQUEST, "other", lambda: pd.DataFrame({"a": [1]}))
    assert benchmark.main(["reads", "other", "--data", str(tmp_path), "--out", str(tmp_path)]) == 1
    assert "absent.csv is missing" in capsys.readouterr().err
    assert [path.name for path in tmp_path.glob("*.md")] == ["other.md"]


def test_a_peer_is_stored_once_and_shown_only_beside_the_same_draw(tmp_path, capsys):
    arguments = ["doubleml_lightgbm", "--data", str(tmp_path), "--out", str(tmp_path), "--tables", "stores"]
    for draws in ("1", "2"):
        assert peers.main([*arguments, "--draws", draws]) == 0
    chosen = [case for case in cases.raw(cases.SEED) if case.table == "stores"][:3]
    assert stored_peers.read("doubleml_lightgbm", tmp_path)["case"].tolist() == list(map(repr, chosen[:2]))

    own = pd.DataFrame(fits.identify(case) | fits.describe(cases.make(case, tmp_path)) for case in chosen)
    assert stored_peers.on_draws("doubleml_lightgbm", own, tmp_path)["replication"].tolist() == [0, 1]
    own.loc[0, "unadjusted"] += own.loc[0, "oracle_stderr"]
    assert stored_peers.on_draws("doubleml_lightgbm", own, tmp_path)["replication"].tolist() == [1]
    assert "other data in 1 draws" in capsys.readouterr().out


@pytest.mark.parametrize("peer", [*fits.PEERS.values(), *fits.UNTUNED_PEERS.values()])
def test_every_stored_fit_is_of_one_of_the_benchmarks_draws(peer):
    stored = stored_peers.read(peer)["case"]
    assert stored.is_unique
    assert set() < set(stored) <= set(map(repr, peers.plan(cases.SEED)))


def test_the_better_of_a_peers_two_forms_is_shown(monkeypatch):
    own = pd.DataFrame({"case": ["a", "b"], "table": "", "variant": "", "replication": 0, "rows": 9})
    own = own.assign(truth=0.0, unadjusted=0.0, oracle_estimate=0.0, oracle_stderr=1.0)

    def shown(tuned, untuned):
        def read(method, folder):
            estimates = untuned if method.endswith("untuned") else tuned
            return own[: len(estimates)][["case", "unadjusted"]].assign(estimate=estimates, stderr=1.0)

        monkeypatch.setattr(stored_peers, "read", read)
        return fits.peer_fits(fits.LASSO, own)["estimate"].tolist()

    assert shown([3, 3], [1, 2]) == [1, 2]
    assert shown([1, 2], [3, 3]) == [1, 2]
    assert shown([3, 3], [1]) == [3, 3]


def test_words_that_tie_are_kept_in_alphabetical_order():
    words = [f"w{k:03}" for k in range(300)]
    common = words[::3]
    texts = [*words, " ".join(common)]  # the first 300 texts each hold one word, and so name the columns

    counts = long_tables.commonest_words(texts, 150).toarray()

    tied = [word for word in words if word not in common]
    assert [words[row] for row in counts[:300].argmax(axis=0)] == sorted(common + tied[:50])


def test_the_survival_oracle_is_unbiased_and_its_error_is_right():
    z = []
    for seed in range(40):
        study = CensoredStudy.on(narrow_study(500, seed), seed)
        effect, risks = study.truth()
        errors = np.array(study.oracle_scores()) - [[effect], [risks[-1] @ [-1, 1]]]
        z.append(errors.mean(axis=1) / errors.std(axis=1) * np.sqrt(500))
    assert np.mean(z, axis=0) == pytest.approx(0, abs=0.6)
    assert np.std(z, axis=0) == pytest.approx(1, abs=0.4)


def test_the_lasso_finds_a_confounder_whatever_its_units():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1000, 10))
    T = (rng.logistic(size=1000) < X[:, 0]).astype(int)
    draw = Draw(T + 2 * X[:, 0] + rng.normal(size=1000), T, X * np.append(1e-3, np.full(9, 1e3)), 1.0)
    estimate, stderr = METHODS["doubleml_lasso"](draw, 0)
    assert estimate == pytest.approx(1, abs=4 * stderr)
    assert METHODS["doubleml_lasso_untuned"](draw, 0)[0] > 2


def test_a_table_replaces_only_its_own(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("<!-- long -->\n| old |\n|---|\n\nText\n\n<!-- long-in-all -->\n| other |\n")
    pages.splice([page], "long", pages.markdown(pd.DataFrame({"a|b": [0.12345, 12345.0]})))
    assert page.read_text() == (
        "<!-- long -->\n| a\\|b |\n|---|\n| 0.123 |\n| 12,345 |\n\nText\n\n<!-- long-in-all -->\n| other |\n"
    )


@pytest.mark.parametrize(("arguments", "message"), [(["long"], "needed by long"), (["lung"], "not one of")])
def test_wrong_usage_is_refused_at_once(arguments, message, capsys):
    with pytest.raises(SystemExit):
        benchmark.main(arguments)
    assert message in capsys.readouterr().err
