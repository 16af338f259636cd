"""The builder of the data folder, on packages that the tests make and serve themselves."""

import hashlib
import io
import tarfile
import threading
import zipfile
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pyarrow as pa
import pytest
from scipy.io import savemat

from ray_jobs.data import __main__ as command
from ray_jobs.data import recipes
from ray_jobs.data.build import digest
from ray_jobs.data.sources import SOURCES, Source
from tests.support import ROOT

TABLE = b"a,b\n1,2\n"


def zipped(name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(name, content)
    return buffer.getvalue()


def tarred(compression, files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=f"w:{compression}") as archive:
        for name, content in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


def package(suffix):
    files = {"../../usr/table.csv": TABLE, "usr/other.txt": b"other"}
    if suffix == "whl":
        return zipped("../../usr/table.csv", TABLE)
    if suffix == "conda":
        return zipped("pkg-table.tar.zst", pa.compress(tarred("", files), "zstd", asbytes=True))
    if suffix == "deb":
        parts = {"control.tar.xz": b"odd", "data.tar.xz": tarred("xz", files)}
        entries = [f"{k:<48}{len(v):<10}`\n".encode() + v + b"\n" * (len(v) % 2) for k, v in parts.items()]
        return b"!<arch>\n" + b"".join(entries)
    return tarred("gz", files)


@pytest.fixture
def offer(tmp_path, monkeypatch):
    """Return a function that serves a package on loopback, and makes it one of the command's sources."""
    served = tmp_path / "served"
    served.mkdir()
    sources = {}
    monkeypatch.setattr(command, "SOURCES", sources)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    server = ThreadingHTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=served))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()

    def offer(name, suffix="whl", published=None, expected=TABLE):
        content = package(suffix)
        (served / f"{name}.{suffix}").write_bytes(content)
        address = f"http://127.0.0.1:{server.server_port}/{name}.{suffix}"
        checksum = hashlib.sha256(published or content).hexdigest()
        recipe = recipes.unpacked(name, "*/table.csv")
        sources[name] = Source(
            "Its makers", {address: checksum}, recipe, digest({f"{name}/table.csv": expected})
        )
        return served / f"{name}.{suffix}"

    yield offer
    server.shutdown()
    server.server_close()


@pytest.mark.parametrize("suffix", ["whl", "tar.gz", "deb", "conda"])
def test_a_table_is_taken_out_of_each_kind_of_package_and_credited(suffix, offer, tmp_path, capsys):
    served = offer("long", suffix)
    folder = tmp_path / "data"
    assert command.main([str(folder)]) == 0
    assert {path.name: path.read_bytes() for path in (folder / "long").iterdir()} == {"table.csv": TABLE}
    assert "- `long`: Its makers." in (folder / "CREDITS.md").read_text()
    assert "equals the manual's copy" in capsys.readouterr().out
    served.unlink()
    assert command.main([str(folder)]) == 0  # from the download that was kept


def test_a_wrong_or_missing_download_is_refused_and_the_others_are_built(offer, tmp_path, capsys):
    offer("changed", published=b"another package")
    offer("gone").unlink()
    offer("sound")
    assert command.main([str(tmp_path / "data")]) == 1
    assert [path.parent.name for path in (tmp_path / "data").glob("*/table.csv")] == ["sound"]
    errors = capsys.readouterr().err
    assert "changed: not built. SHA256" in errors
    assert "gone: not built. 404" in errors


def test_contents_that_are_not_the_manuals_are_reported(offer, tmp_path, capsys):
    offer("long", expected=b"a,b\n1,3\n")
    command.main([str(tmp_path / "data")])
    assert "DIFFERS" in capsys.readouterr().out


def test_a_short_table_is_shuffled_with_its_labels(tmp_path):
    labels = np.repeat([3, 7], 20)
    savemat(tmp_path / "letters.mat", {"X": np.column_stack([labels, np.arange(40)]), "Y": labels[:, None]})
    table = recipes.speech(tmp_path / "letters.mat")["wide/speech.npz"]
    np.testing.assert_array_equal(table["label"], table["X"][:, 0] == 7)
    assert table["X"][:, 1].tolist() != sorted(table["X"][:, 1]) == list(range(40))


def test_the_manual_says_of_each_source_whether_it_was_tested():
    tested, untested = (ROOT / "docs" / "data.md").read_text().split("## From repositories")
    for name, source in SOURCES.items():
        assert f"| `{name}` |" in (tested if source.is_tested else untested)
