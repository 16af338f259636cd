"""`fiddle-econml estimate`: read, fit, and write the results."""

from __future__ import annotations

import io
import json
import re
import sys
import tempfile
import warnings
from argparse import Namespace
from contextlib import redirect_stdout
from typing import TYPE_CHECKING

from fiddle_econml._cli.arguments import Study, read_study
from fiddle_econml._io.names import split_list
from fiddle_econml._utils.atomic import write_atomically
from fiddle_econml._utils.checks import check_integer, check_number
from fiddle_econml._utils.warning import FiddleWarning

if TYPE_CHECKING:
    from fiddle_econml._data.parameters import Parameters
    from fiddle_econml._result.result import Result

_PLOT_FORMATS = (".png", ".svg", ".pdf")
_NEED_ARMS: dict[str, str | None] = {"target": "ate", "scale": "difference"}
_NEED_ARMS |= dict.fromkeys(("control", "treated", "propensity"))
_NEEDED_BY = {
    "status": ("horizon", "cause", "at"),
    "policy": ("cost", "budget", "minimize"),
    "plot": ("panels", "labels"),
}
_AS_OPTIONS = {
    "set discrete_treatment=False": "give --dose",
    "set discrete_treatment=True": "leave out --dose",
    "set treatment_featurizer='spline'": "give --curve",
    "column_kinds": "--kinds",
    "storage_path must": "--storage-path must",
    "num_workers=": "--workers ",
    "Try horizon=": "Try --horizon ",
    "A Survival outcome needs a horizon": "--status needs --horizon",
    "A Survival outcome": "--status",
    "as at=": "as --at",
    "pass them as groups": "give them to --groups",
}


def run(options: Namespace) -> None:
    options.dose |= options.curve
    options.horizon, options.at = map(_read_time, (options.horizon, options.at))
    _check_options(options)
    panels = [name for text in options.panels or [] for name in split_list(text)]
    labels = _read_labels(options.labels or [])
    notes: list[str] = []
    _progress(f"Reading {options.data}")
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(sys.stderr):
        warnings.simplefilter("always", FiddleWarning)
        study = read_study(options, notes)
        try:
            parameters, result = _fit(study, options)
        except ValueError as error:
            raise ValueError(_in_options(str(error))) from None
    notes += [str(warning.message) for warning in caught if warning.category is FiddleWarning]
    result.warnings = list(dict.fromkeys(map(_in_options, notes + result.warnings)))

    from fiddle_econml._cli.outputs import balance_as_csv, effects_by_row, record
    from fiddle_econml._cli.report import Report

    try:
        report = Report.of(result, study, options)
    except ValueError as error:
        raise ValueError(_in_options(str(error))) from None
    shown = {"target": options.target, "scale": options.scale, "alpha": options.alpha}
    text = json.dumps(record(report, study) | shown) if options.json else report.as_text()
    if options.plot:
        picture = io.BytesIO()
        report.plot(panels, labels).savefig(picture, format=options.plot.suffix[1:].lower(), dpi=110)
        write_atomically(options.plot, picture.getvalue())
    if options.balance:
        write_atomically(options.balance, balance_as_csv(report.balance_table()).encode())
    if options.effects:
        write_atomically(options.effects, effects_by_row(result, study).encode())
    if options.save:
        from fiddle_econml._estimator.storage import write

        write(parameters, result, options.save, learners=True)
    print(text)
    for message in report.warnings if options.json else ():
        print("warning:", "".join(filter(str.isprintable, message)), file=sys.stderr)


def _read_labels(given: list[str]) -> dict[str, str]:
    labels = {}
    for item in (item for text in given for item in split_list(text)):
        name, equals, label = item.partition("=")
        if not equals:
            raise ValueError(f"--labels has {item!r}. Give each name with its label, as in aps=APACHE score.")
        labels[name.strip()] = label.strip()
    return labels


def _read_time(text: str | None) -> float | str | None:
    """Anything but a number is taken for a duration, such as 180d."""
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


def _in_options(message: str) -> str:
    return re.sub("|".join(_AS_OPTIONS), lambda match: _AS_OPTIONS[match[0]], message)


def _check_options(options: Namespace) -> None:
    check_number("--alpha", options.alpha, 0, 1)
    check_integer("--seed", options.seed, 0)
    check_integer("--cv", options.cv, 1)
    if options.tune is not None:
        check_integer("--tune", options.tune, 1)
    if options.workers is not None:
        check_integer("--workers", options.workers, 1)
        if options.cv != 1:
            raise ValueError("--workers fits all rows at once. Leave out --cv.")
    if (options.address or options.storage_path) and options.tune is None and options.workers is None:
        raise ValueError(
            "--address and --storage-path are for tuning or training. Add --tune or --workers, or leave "
            "them out."
        )
    if options.instrument and (options.tune or options.target != "ate" or options.scale != "difference"):
        raise ValueError(
            "--instrument gives one difference, for compliers. Leave out --target, --scale and --tune."
        )
    for needed, names in _NEEDED_BY.items():
        for name in (name for name in names if getattr(options, name) and not getattr(options, needed)):
            raise ValueError(f"--{name} needs --{needed}. Add that, or leave it out.")
    if options.policy and (options.dose or options.instrument or not options.modifiers):
        raise ValueError(
            "--policy needs arms, no instrument, and the columns that it may read as --modifiers."
        )
    if options.budget is not None and options.budget != 1:
        check_number("--budget", options.budget, 0, 1)
    if options.balance and options.dose:
        raise ValueError("--balance needs arms, and --dose has none. Leave one out.")
    if options.effects and options.at is not None:
        raise ValueError("--effects are on the restricted mean, and not on a risk. Leave out --at.")
    if options.effects and not options.modifiers and options.model_final != "flexible":
        raise ValueError("--effects needs an effect that varies. Add --modifiers or --model-final flexible.")
    for name, usual in _NEED_ARMS.items() if options.dose else ():
        if (value := getattr(options, name)) != usual:
            raise ValueError(
                f"--{name.replace('_', '-')} {value} needs arms, and --dose has none. Leave one out."
            )
    if options.plot and options.plot.suffix.lower() not in _PLOT_FORMATS:
        raise ValueError(f"--plot {options.plot} must end in one of {', '.join(_PLOT_FORMATS)}.")
    taken = [options.data.resolve()]
    for name in ("plot", "save", "effects", "balance"):
        option = f"--{name}"
        path = getattr(options, name)
        if path is None:
            continue
        if path.is_dir() or not path.parent.is_dir():
            raise ValueError(f"{option} {path} must be a file in a folder that exists.")
        if path.resolve() in taken:
            raise ValueError(
                f"{option} {path} would overwrite the data or another output. Choose another name."
            )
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


def _fit(study: Study, options: Namespace) -> tuple[Parameters, Result]:
    """The libraries are imported only here, so that a bad option or file fails at once."""
    if options.scale == "odds_ratio" and not study.discrete_outcome and options.at is None:
        raise ValueError("--scale odds_ratio needs an outcome of 0 and 1, or two values with --event.")
    from fiddle_econml._data.parameters import Parameters
    from fiddle_econml._estimator.fitting import fit_study
    from fiddle_econml._sklearn.estimators import FASTNNClassifier, FASTNNRegressor

    models_event = study.discrete_outcome and not options.dose
    parameters = Parameters(
        model_regression=FASTNNClassifier() if models_event else FASTNNRegressor(),
        model_propensity=FASTNNRegressor() if options.dose else FASTNNClassifier(),
        model_final=options.model_final,
        treatment_featurizer="spline" if options.curve else None,
        discrete_treatment=not options.dose,
        missing_outcome=options.missing_outcome,
        horizon=options.horizon,
        cv=options.cv,
        discrete_outcome=study.discrete_outcome,
        column_kinds=study.column_kinds or None,
        device=options.device,
        random_state=options.seed,
    )
    if options.tune is None and options.workers is None:
        return parameters, fit_study(parameters, **study.arguments)
    return _fit_on_ray(parameters, study, options)


def _fit_on_ray(parameters: Parameters, study: Study, options: Namespace) -> tuple[Parameters, Result]:
    from fiddle_econml._data.parameters import Parameters
    from fiddle_econml._estimator.fiddle import FIDDLE
    from fiddle_econml.distributed import session
    from fiddle_econml.distributed._in_turn import fit_on_ray

    on_gpu = options.device.startswith("cuda")
    where = {"storage_path": options.storage_path}
    on_ray = {}
    if options.tune is not None:
        search = {"num_samples": options.tune, "gpus_per_trial": 0.25 if on_gpu else 0.0}
        on_ray["tune"] = where | search | {"verbose": sys.stderr.isatty()}
    if options.workers is not None:
        on_ray["train"] = where | {"num_workers": options.workers, "use_gpu": on_gpu}
    with session(options.address):
        estimator = fit_on_ray(FIDDLE(**vars(parameters)), study.arguments, on_ray)
    return Parameters.of(estimator), estimator._fitted
