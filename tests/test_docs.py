"""The examples, and the code in the README and docs, run as written."""

import re
import runpy
import shlex

import numpy as np
import pytest
import yaml
from causaldata import nhefs

import fiddle_econml
from fiddle_econml import datasets, distributed
from fiddle_econml._cli.main import main, parser
from ray_jobs.benchmark import IN_THE_MANUAL, ON_A_CLUSTER
from tests.support import ROOT, code_blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "pattern", "low", "high"),
    [
        ("nhefs", r"changes weight by (\S+) kg", 3, 4),
        ("econml_nuisances", r"LinearDRLearner, FAST-NN +(\S+)", 1.9, 2.1),
        ("many_covariates", r", FIDDLE (\S+)", 4.9, 5.1),
        ("raw_table", r"FIDDLE finds (\S+),", -8, -2),
        ("survival", r"risk of death by (\S+)", -0.04, 0.03),
        ("whom_to_pay", r"a voucher to (\d+) in 100", 90, 101),
        ("full_study", r"Reloaded estimate: (\S+)", 3, 4),
    ],
)
def test_examples(name, pattern, low, high, capsys):
    runpy.run_path(ROOT / "examples" / f"{name}.py", run_name="__main__")
    assert low < float(re.search(pattern, capsys.readouterr().out)[1]) < high


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [p for p in PAGES if p.name not in ("ray.md", "long-table.md") and code_blocks(p, "python")],
    ids=lambda page: page.name,
)
def test_python_blocks(page, capsys):
    if page.name == "tutorial.md":  # it reads the file that this example writes
        runpy.run_path(ROOT / "examples" / "raw_table.py")
        capsys.readouterr()
    blocks = [block for block in code_blocks(page, "python") if ".distributed" not in block]  # see on_ray/
    exec("\n".join(blocks), {})
    assert re.search(r"\d\.\d", capsys.readouterr().out)


@pytest.mark.slow
def test_the_walk_through_gives_the_figures_that_it_quotes(data_file, monkeypatch):
    page, names = ROOT / "docs" / "long-table.md", {}
    monkeypatch.chdir(data_file("long/flights.csv.zip").parent)
    exec("\n".join(code_blocks(page, "python")), names)
    effect = names["est"].average_effect("overlap")
    pattern = r"by (\S+) percentage points \(95% interval (\S+) to (\S+)\)"
    quoted = re.search(pattern, page.read_text()).groups()
    fewer = [-100 * value for value in (effect.value, *effect.conf_int[::-1])]
    value, lower, upper = map(float, quoted)
    assert value == pytest.approx(fewer[0], abs=1)  # it moves with the processor, as the page says
    assert [value - lower, upper - value] == pytest.approx(np.diff(np.sort(fewer)), abs=0.25)


def test_the_tutorial_gives_the_figures_that_it_quotes():
    est = runpy.run_path(ROOT / "examples" / "raw_table.py")["est"]
    text = (ROOT / "docs" / "tutorial.md").read_text()
    quoted = re.search(r"by (\S+) hours \(95% interval (\S+) to (\S+)\)", text).groups()
    saved = [-value for value in (est.ate(), *est.ate_interval()[::-1])]
    assert list(map(float, quoted)) == pytest.approx(saved, abs=0.1)
    assert float(re.search(r"explain (\d+)%", text)[1]) == pytest.approx(100 * est.robustness_value(), abs=1)
    assert est.diagnostics().warnings == []


def test_the_page_on_decisions_ends_with_its_own_rule():
    page, names = ROOT / "docs" / "decisions.md", {}
    exec("\n".join(code_blocks(page, "python")), names)
    rule, X = names["rule"], names["X"]
    assert (rule.predict(X) == "coupon").tolist() == (X["months away"] > 6).tolist()
    quoted = re.search(r"earns (\S+) more .*interval (\S+) to (\S+)\)", page.read_text()).groups()
    assert list(map(float, quoted)) == pytest.approx([rule.gain.value, *rule.gain.conf_int], abs=0.02)
    assert names["est"].policy_value(names["plan"], cost=2).gain.conf_int[1] < 0


def test_the_reference_has_every_public_name():
    listed = re.findall(
        r"^\.\. (?:auto\w+|data):: (\w+)", (ROOT / "docs" / "api.rst").read_text(), re.MULTILINE
    )
    assert sorted(listed) == sorted(fiddle_econml.__all__ + datasets.__all__ + distributed.__all__)


def test_the_citation_is_of_this_version():
    assert yaml.safe_load((ROOT / "CITATION.cff").read_text())["version"] == fiddle_econml.__version__


def test_command_lines(capsys):
    nhefs.load_pandas().data.to_csv("nhefs.csv", index=False)
    text = "\n".join(block for page in PAGES for block in code_blocks(page, "sh")).replace("\\\n", " ")
    commands = [shlex.split(line)[1:] for line in text.splitlines() if line.startswith("fiddle-econml ")]
    assert commands
    assert [main(command) for command in commands] == [0] * len(commands), capsys.readouterr().err


def test_every_option_is_documented(capsys):
    with pytest.raises(SystemExit):
        parser().parse_args(["estimate", "--help"])
    options = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert options <= set(re.findall(r"--[a-z-]+", (ROOT / "docs" / "command-line.md").read_text()))


def test_links_lead_somewhere():
    links = [
        page.parent / target
        for page in PAGES
        for target in re.findall(r"\]\((?!http)([^)# ]+)[)#]", page.read_text())
    ]
    assert links
    assert [link for link in links if not link.exists()] == []


def test_the_benchmark_writes_every_table_and_picture_that_it_is_said_to():
    text = "".join(page.read_text() for page in PAGES)
    tables, pictures = re.findall(r"<!-- (\S+) -->\n\|", text), re.findall(r"\(([a-z-]+)\.png\)", text)
    assert sorted(tables + pictures) == sorted(IN_THE_MANUAL | ON_A_CLUSTER)
