"""From a file to a report: fit the experiment and its rivals, and judge between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from typing import TYPE_CHECKING, TypeAlias

from ..inverse.fit import rank
from ..support.errors import ConvergenceError
from .assumptions import question_assumptions
from .catalogue import state_experiment
from .record import prepare
from .report import Report
from .selection import FRACTIONAL, ModelSelection
from .settings import Settings
from .sources import paths_of, read_files
from .tables import plain_frame
from .verdict import Verdict, judge, misfit_verdict

if TYPE_CHECKING:
    import pandas as pd

FilePath: TypeAlias = str | PathLike[str]


def analyse(
    data: FilePath | Sequence[FilePath] | pd.DataFrame | None = None,
    experiment: str = "uptake",
    **settings: object,
) -> Report:
    """Fit a standard experiment to a lab's file, and say whether its diffusion is fractional.

    Parameters
    ----------
    data : path, list of paths, or DataFrame
        Files are read by `read_table`. With None or "", a simulated sample is taken. An empty
        list is refused.
    experiment : str
        "uptake", "release", "recovery", "pumping", "spot", "permeation" or "breakthrough".
    **settings
        The columns (`time_column`, `value_column`, ...), the rows (`select`, `time_zero`,
        `window`), the apparatus (`shape`, `size`, `rate`, `distance`, `duration`), the values that
        are `fixed`, and the `noise`. ``tfpde-lab fit --help`` lists them all.

    Returns
    -------
    Report
        If the record plainly is not one step from time zero, the verdict is "undecided", and the
        report names the setting that mends it.

    Raises
    ------
    ValueError
        If a setting is wrong or missing, or it is unclear which columns to take.

    Examples
    --------
    >>> report = analyse(fixed={"offset": 120, "gain": 8})
    >>> report.verdict, round(report.fit.values["beta"], 2)
    ('fractional', 0.7)
    """
    import pandas as pd

    # In the settings.json of release 0.2.0, an empty list stands for the sample. Such a file is
    # known by naming settings that no experiment takes together.
    match settings:
        case {"data_file": [], "shape": _, "rate": _, "reference_column": _}:
            settings["data_file"] = ""

    frame = None
    if isinstance(data, pd.DataFrame):
        frame = plain_frame(data).copy()
    elif data is not None:
        settings["data_file"] = data
    checked = Settings.of({"experiment": experiment, **settings})
    if frame is None:
        # The current folder may be another by the time that the report is saved.
        paths = [str(path) for path in paths_of(checked.data_file)]
        checked = replace(checked, data_file=paths or "")
        tables = read_files(checked.data_file, **checked.read_options)
    else:
        tables = {"the table": frame}

    record = prepare(tables, checked)
    selection = ModelSelection(state_experiment(record, checked), record, checked)
    try:
        return _fit_and_judge(selection, frame)
    except ConvergenceError as error:
        message = " ".join(map(str, [*record.questions, f"The fit failed: {error}"]))
        raise ValueError(message) from error


def _fit_and_judge(selection: ModelSelection, frame: pd.DataFrame | None) -> Report:
    record = selection.record
    if not record.questions:
        selection.fit_all()
        question_assumptions(selection)
    if record.questions:
        finding = " ".join(map(str, ["No verdict until this is settled.", *record.questions]))
        unsettled = Verdict("undecided", finding, [FRACTIONAL])
        return _report_without_values(unsettled, None, selection, frame)

    ranking = rank(selection.fits, noise=selection.noise)
    misfit = misfit_verdict(selection, ranking)
    if misfit is not None:
        return _report_without_values(misfit, ranking, selection, frame)

    fractional = selection.refined(FRACTIONAL, selection.noise)
    verdict = judge(selection, fractional, ranking)
    fits = {**selection.fits, FRACTIONAL: fractional}
    for name in verdict.models:
        if name != FRACTIONAL:
            fits[name] = selection.refined(name, selection.noise)
    return Report(verdict, fits, ranking, selection, frame)


def _report_without_values(
    verdict: Verdict,
    ranking: pd.DataFrame | None,
    selection: ModelSelection,
    frame: pd.DataFrame | None,
) -> Report:
    # The fit is by least squares, since a noise model would only take the misfit for drift.
    fits = {**selection.fits, FRACTIONAL: selection.refined(FRACTIONAL, "independent")}
    return Report(verdict, fits, ranking, selection, frame)
