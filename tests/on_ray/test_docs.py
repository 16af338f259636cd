import re

import pytest

from tests.support import ROOT, code_blocks, environment, python


@pytest.mark.slow
@pytest.mark.xdist_group("ray")
def test_train_inside_tune(cluster, tmp_path):
    script = ROOT / "examples" / "train_inside_tune.py"
    output = python(script, "32", cwd=tmp_path, env=environment(RAY_ADDRESS=cluster.address))
    [error] = re.findall(r"test error (\S+)", output)
    assert float(error) < 0.2  # the target's variance is above 1


@pytest.mark.xdist_group("ray")
def test_the_readmes_cluster(connected, capsys):
    first, *others = code_blocks(ROOT / "README.md", "python")
    exec("\n".join([first, *(block for block in others if ".distributed" in block)]), {})
    [estimate] = re.findall(r"ATE of 1 against 0 \(difference\): ([\d.]+)", capsys.readouterr().out)
    assert float(estimate) == pytest.approx(5, abs=0.2)


@pytest.mark.slow
@pytest.mark.xdist_group("embedded")
def test_python_blocks_on_an_embedded_ray(tmp_path):
    output = python("-c", "\n".join(code_blocks(ROOT / "docs" / "ray.md", "python")), cwd=tmp_path)
    estimates = [float(value) for value in re.findall(r"\(difference\): ([\d.]+)", output)]
    assert estimates == pytest.approx([5] * 3, abs=0.2)
