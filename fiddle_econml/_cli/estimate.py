"""`fiddle-econml estimate`: read, fit, and write the results."""

from __future__ import annotations

import io
import json
import sys
import tempfile
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import TYPE_CHECKING, Any

from fiddle_econml._base.atomic import write_atomically
from fiddle_econml._base.checks import check_integer, check_number
from fiddle_econml._base.warning import FiddleWarning
from fiddle_econml._cli.arguments import Study, read_study

if TYPE_CHECKING:
    from fiddle_econml._estimator.core import Core

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def run(options: Namespace) -> None:
    _check_options(options)
    notes: list[str] = []
    _progress(f"Reading {options.data}")
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", FiddleWarning)
        study = read_study(options, notes)
        _progress("Fitting")
        fitted = _fit(study, options)
    notes += [str(warning.message) for warning in caught if warning.category is FiddleWarning]
    fitted._result.warnings = list(dict.fromkeys(notes + fitted._result.warnings))

    shown = {"target": options.target, "scale": options.scale, "alpha": options.alpha}
    text = json.dumps(_record(fitted, study, shown)) if options.json else fitted._page(**shown).as_text()
    if options.plot:
        picture = io.BytesIO()
        fitted.plot(**shown).savefig(picture, format=options.plot.suffix[1:].lower(), dpi=110)
        write_atomically(options.plot, picture.getvalue())
    if options.save:
        fitted.save(options.save)
    print(text)
    for message in fitted._result.warnings if options.json else ():
        print("warning:", "".join(filter(str.isprintable, message)), file=sys.stderr)


def _check_options(options: Namespace) -> None:
    check_number("--alpha", options.alpha, 0, 1)
    check_integer("--seed", options.seed, 0)
    check_integer("--cv", options.cv, 1)
    if options.tune is not None:
        check_integer("--tune", options.tune, 1)
    elif options.address or options.storage_path:
        raise ValueError("--address and --storage-path are for tuning. Add --tune, or leave them out.")
    if options.plot and options.plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {options.plot} must end in one of {', '.join(_PLOT_FORMATS)}.")
    taken = [options.data.resolve()]
    for option, path in (("--plot", options.plot), ("--save", options.save)):
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{option} {path} must be a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(f"{option} {path} would overwrite the data or the plot. Choose another name.")
        try:
            tempfile.TemporaryFile(dir=path.parent).close()
        except OSError as error:
            raise ValueError(
                f"{option} {path} cannot be written ({error.strerror}). Choose another place."
            ) from None
        taken.append(path.resolve())


def _progress(message: str) -> None:
    if sys.stderr.isatty():
        print(f"{message} ...", file=sys.stderr)


def _fit(study: Study, options: Namespace) -> Core:
    if options.scale == "odds_ratio" and not study.discrete_outcome:
        raise ValueError("--scale odds_ratio needs an outcome of 0 and 1, or two values with --event.")
    from fiddle_econml._estimator.core import Core
    from fiddle_econml._fastnn.estimators import FASTNNClassifier, FASTNNRegressor

    verbose = sys.stderr.isatty()
    estimator = Core(
        model_regression=(FASTNNClassifier if study.discrete_outcome else FASTNNRegressor)(verbose=verbose),
        model_propensity=FASTNNClassifier(verbose=verbose),
        cv=options.cv,
        discrete_outcome=study.discrete_outcome,
        device=options.device,
        random_state=options.seed,
    )
    if options.tune is None:
        return estimator.fit(**study.arguments)
    from fiddle_econml._estimator.fiddle import FIDDLE
    from fiddle_econml.distributed import tune

    return tune(
        **study.arguments,
        estimator=FIDDLE(**estimator.get_params(deep=False)),
        num_samples=options.tune,
        gpus_per_trial=0.25 * options.device.startswith("cuda"),
        storage_path=options.storage_path,
        address=options.address,
        verbose=verbose,
    ).estimator


def _record(fitted: Core, study: Study, shown: dict[str, Any]) -> dict[str, Any]:
    from fiddle_econml._estimator.report import effect_row

    control, *arms = fitted.categories_
    effects = []
    for arm in arms:
        effect = fitted.average_effect(**shown, T0=control, T1=arm)
        means = dict(zip(("mean_control", "mean_treated"), effect.arm_means or (), strict=True))
        effects.append(effect_row(effect) | {"treated": _plain(arm), "control": _plain(control)} | means)
    return {
        **effects[0 if study.treated is None else arms.index(study.treated)],
        "n": len(study.arguments["Y"]),
        "n_dropped": study.n_dropped,
        **shown,
        "effects": effects,
        "warnings": fitted._result.warnings,
    }


def _plain(label: Any) -> Any:
    return label if isinstance(label, bool | int | float | str) else str(label)
