"""Turn downloads into the files that the benchmarks read. Each recipe returns contents by their paths."""

from __future__ import annotations

import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.io import loadmat

from ray_jobs.data.archives import lazy_r_object, member, members, r_objects

Files = dict[str, bytes | dict[str, Any]]
"""A file is its bytes, or the arrays of an npz file."""

Recipe = Callable[..., Files]

_GENES = 5000
_STAYS = 4000
_CODES = 725
_CIFAR_RECORD = 1 + 3 * 32 * 32  # bytes: the label, and then each colour's pixels


def unpacked(folder: str, *patterns: str) -> Recipe:
    """Copy an archive's files into `folder` as they are."""

    def recipe(archive: Path) -> Files:
        found = [members(archive, pattern) for pattern in patterns]
        return {f"{folder}/{name}": content for files in found for name, content in files.items()}

    return recipe


def returns(package: Path) -> Files:
    prices = np.asarray(r_objects(member(package, "*/data/stockdata.rda"))["stockdata"]["data"])
    return _short_table("returns", np.diff(np.log(prices), axis=0).astype(np.float32))


def genotypes(package: Path) -> Files:
    mice = r_objects(member(package, "*/data/mice.RData"))
    coat_colour = mice["mice.pheno"]["CoatColour"].astype(str)
    return _short_table("genotypes", np.asarray(mice["mice.X"]).astype(np.uint8), coat_colour)


def survey(package: Path) -> Files:
    answers = lazy_r_object(package, "spi")
    return _short_table("survey", answers.filter(regex="^q_").to_numpy(dtype=np.uint8), answers["sex"])


def aids_trial(package: Path) -> Files:
    return {"trials/actg175.csv": member(package, "*/ACTG175.csv")}


def schools(package: Path) -> Files:
    text = lazy_r_object(package, "schoolrct").to_csv(index=False, lineterminator="\n")
    return {"trials/brazil_schools.csv": text.encode()}


def speech(file: Path) -> Files:
    contents = loadmat(file)
    return _short_table("speech", contents["X"], contents["Y"].ravel())


def words(file: Path) -> Files:
    contents = loadmat(file)
    return _short_table("words", contents["X"].astype(np.uint8), contents["Y"].ravel())


def embeddings(*files: Path) -> Files:
    domains = [loadmat(file) for file in files]
    features = np.vstack([domain["fts"] for domain in domains]).astype(np.float32)
    return _short_table("embeddings", features, np.concatenate([d["labels"].ravel() for d in domains]))


def cells(repository: Path) -> Files:
    """The genes that are seen in the most cells."""
    study = r_objects(member(repository, "*/data/pbmc_facs.*"))["pbmc_facs"]
    stored = study["counts"]
    counts = sparse.csc_array((stored.x, stored.i, stored.p), shape=tuple(stored.Dim))
    genes = np.sort(np.argsort(-np.diff(counts.indptr), kind="stable")[:_GENES])
    chosen = counts[:, genes].toarray().clip(max=255).astype(np.uint8)
    return _short_table("cells", chosen, study["samples"]["celltype"].astype(str))


def codes(archive: Path) -> Files:
    """Counts of a stay's procedures and visits, and its commonest codes. The label is its main diagnosis."""
    stays = pd.read_csv(io.BytesIO(member(archive, "*diabetic_data.csv")), dtype=str, keep_default_na=False)
    stays = stays.sample(_STAYS, random_state=0)
    counts = stays.filter(regex="^(num_|number_|time_in)").astype(int)
    indicators = pd.get_dummies(stays.filter(regex="^(diag_|admission_|discharge_|medical_specialty)"))
    commonest = indicators.sum().nlargest(_CODES - counts.shape[1]).index
    table = pd.concat([counts, indicators[commonest]], axis=1)
    return _short_table("codes", table.to_numpy(dtype=np.uint8), stays["diag_1"].str.zfill(3).str[0])


def cifar(archive: Path) -> Files:
    """The first 4,000 training images and the first 1,000 test images."""
    batches = members(archive, "*_batch*.bin")
    records = b"".join(
        batches[name][: count * _CIFAR_RECORD]
        for name, count in (("data_batch_1.bin", 4000), ("test_batch.bin", 1000))
    )
    pixels = np.frombuffer(records, np.uint8).reshape(-1, _CIFAR_RECORD)[:, 1:]
    return {"cifar10_5000.npz": {"images": pixels.reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)}}


def ihdp(*files: Path) -> Files:
    """A file's columns are t, y, the other arm's y, the two mean outcomes, and then the covariates."""
    tables = np.stack([np.loadtxt(file) for file in files])
    effects = tables[:, :, 4] - tables[:, :, 3]
    arrays = {"X": tables[0, :, 5:], "t": tables[:, :, 0].astype(np.int8), "y": tables[:, :, 1]}
    return {"ihdp_100.npz": arrays | {"ate": effects.mean(axis=1)}}


def sipp(file: Path) -> Files:
    return {"sipp1991.csv": _as_csv(pd.read_stata(file))}


def pennsylvania(file: Path) -> Files:
    return {"penn_jae.csv": _as_csv(pd.read_csv(file, sep=r"\s+"))}


def catheters(file: Path) -> Files:
    return {"rhc.csv": file.read_bytes()}


def _as_csv(table: pd.DataFrame) -> bytes:
    return table.to_csv(index=False, lineterminator="\n").encode()


def _short_table(name: str, X: Any, labels: Any = None) -> Files:
    """The rows are shuffled, since most sources sort them by their label."""
    order = np.random.default_rng(0).permutation(len(X))
    arrays = {"X": X[order]}
    if labels is not None:
        arrays["label"] = pd.factorize(labels, sort=True)[0][order]
    return {f"wide/{name}.npz": arrays}
