"""The benchmark's own machinery: resuming, and writing into the manual."""

import pandas as pd
import pytest

from ray_jobs import benchmark
from ray_jobs.benchmarks import pages, tasks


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
