"""The default beside the oracle on simulations, on fixed benchmark files, and in the paper's studies."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import pandas as pd

from ray_jobs.benchmarks import cases
from ray_jobs.benchmarks.cases import Block
from ray_jobs.benchmarks.fits import PEERS, oracle_fits, own_fits, peer_fits, same_draws
from ray_jobs.benchmarks.pages import percent, rms_with_error
from ray_jobs.studies.presets import DIMENSIONS, STRESS

_PUBLISHED = dict(zip(DIMENSIONS, (0.447, 0.130, 0.080, 0.036, 0.030, 0.027, 0.026), strict=True))
_PUBLISHED_ORACLE = dict(zip(DIMENSIONS, (0.025, 0.028, 0.029, 0.027, 0.026, 0.024, 0.025), strict=True))
_PUBLISHED_BY_ROWS = {1000: (0.509, 0.388, 0.356), 2000: (0.153, 0.156, 0.065), 10000: (0.068, 0.020, 0.021)}


def _fits_of(blocks: dict[Any, Block], seed: int, folder: Path = Path()) -> dict[Any, pd.DataFrame]:
    chosen = {key: cases.scenario(seed, *block) for key, block in blocks.items()}
    own = own_fits([case for block in chosen.values() for case in block], folder)
    return {key: own[own["case"].isin(list(map(repr, block)))] for key, block in chosen.items()}


def _measures(own: pd.DataFrame) -> dict[str, Any]:
    oracle = oracle_fits(own)["miss"]
    return {
        "Draws": len(own),
        "FIDDLE": rms_with_error(own["miss"]),
        "Oracle": rms_with_error(oracle) if oracle.notna().all() else "",
        "Covers": percent(own["covers"]),
    }


def accuracy(folder: Path, seed: int) -> pd.DataFrame:
    found = _fits_of(cases.SCENARIOS, seed, folder)
    return pd.DataFrame({"RMSE": label} | _measures(own) for label, own in found.items())


def acic_2019(folder: Path, seed: int) -> pd.DataFrame:
    """This is apart from the other scenarios, since `python -m ray_jobs.data` cannot make its file."""
    found = _fits_of({"ACIC 2019, model 4": ("acic2019_4", 2000, 178, 30)}, seed, folder)
    return pd.DataFrame({"RMSE": label} | _measures(own) for label, own in found.items())


def accuracy_of_peers(folder: Path, seed: int) -> pd.DataFrame:
    """Each peer beside the default, on exactly the draws that the peer saw."""
    rows = []
    for label, own in _fits_of(cases.SCENARIOS, seed, folder).items():
        for peer in PEERS:
            found = peer_fits(peer, own)
            if not found.empty:
                rows.append(
                    {
                        "Scenario": label,
                        "Peer": peer,
                        "Draws": len(found),
                        "Its RMSE": rms_with_error(found["miss"]),
                        "FIDDLE's, on those draws": rms_with_error(same_draws(own, found)["miss"]),
                        "Its seconds": found["seconds"].mean(),
                        "FIDDLE's seconds": same_draws(own, found)["seconds"].mean(),
                    }
                )
    return pd.DataFrame(rows)


def stress(seed: int) -> pd.DataFrame:
    blocks: dict[str, Block] = {f"`{name}`": (name, 5000, 1000, 6) for name in STRESS}
    blocks |= {f"`{name}`, n = 300, p = 5000": (name, 300, 5000, 20) for name in ("paper", "dense")}
    return pd.DataFrame(
        {"RMSE": label} | _measures(own) | {"Warns": percent(own["warnings"] != "")}
        for label, own in _fits_of(blocks, seed).items()
    )


def by_columns(seed: int) -> dict[int, pd.DataFrame]:
    return _fits_of({p: ("paper", 5000, p, 40 if p <= 1000 else 8) for p in DIMENSIONS}, seed)


def dimension(seed: int) -> pd.DataFrame:
    return pd.DataFrame(
        {"p": p}
        | _measures(own)
        | {
            "Warns of bias": percent(own["warnings"].str.contains("latent factors")),
            "The paper's FIDDLE": f"{_PUBLISHED[p]:.3f}",
            "The paper's oracle": f"{_PUBLISHED_ORACLE[p]:.3f}",
        }
        for p, own in by_columns(seed).items()
    )


def sample_size(seed: int) -> pd.DataFrame:
    columns = (100, 1000, 5000)
    own = _fits_of({(n, p): ("paper", n, p, 6) for n in _PUBLISHED_BY_ROWS for p in columns}, seed)
    return pd.DataFrame(
        {"n": n}
        | {
            f"p = {p}: ours; the paper's": f"{rms_with_error(own[n, p]['miss'])}; {value:.3f}"
            for p, value in zip(columns, published, strict=True)
        }
        for n, published in _PUBLISHED_BY_ROWS.items()
    )
