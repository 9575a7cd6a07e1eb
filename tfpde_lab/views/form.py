"""A form that takes a file of measurements, previews it, fits it and offers the report.

This module holds the widgets and what they do. The values behind them are in `form_values`, and
the HTML that they show is in `form_html`.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import ipywidgets
import pandas as pd

from ..experiments.analyse import analyse
from ..experiments.record import prepare
from ..experiments.report import Report
from ..experiments.settings import DEFINITIONS, Settings, read_setting
from ..experiments.sources import read_files
from ..support.errors import ConvergenceError
from .export import OUTPUT_VARIABLE
from .form_html import alert_html, preview_html, result_html
from .form_values import FormValues, Values, store_upload
from .live import MimeBundle, is_live, live_or_still
from .text import escape_html
from .upload import FilePicker

#: The names of all settings, which are the parameters of the notebook with the form.
SETTINGS = tuple(DEFINITIONS)
_COLUMN_SETTINGS = [name for name in SETTINGS if name.endswith("_column")]
# These describe one file, so choosing another resets them.
_FILE_SETTINGS = [*_COLUMN_SETTINGS, "select", "time_zero", "window"]
# After a change of these, the file must be read again.
_READING_SETTINGS = ("data_file", "read_options")
_FROM_TABLES_KEYWORDS = (
    "time_column",
    "value_column",
    "position_column",
    "sigma_column",
    "time_scale",
    "time_power",
    "frame_interval",
    "distance",
)
_SET_UP_KEYWORDS = ("shape", "size", "rate")
# What a wrong file or setting raises. The form shows these as a sentence.
_INPUT_ERRORS = (OSError, ValueError, ConvergenceError, MemoryError)
# A line scan may have thousands of columns, which no menu can offer.
_MOST_HEADINGS = 200


class Mistake(ValueError):
    """An error that a notebook shows as one sentence."""

    def _render_traceback_(self) -> list[str]:
        return [str(self)]


class ExperimentForm:
    """A file picker and a field for each setting, which start at a notebook's parameters.

    In a live notebook it keeps its file and its fields when its cell is run again, until the
    parameters change. With nobody to fill it in, as under papermill, it hands them on unchanged.

    Parameters
    ----------
    data_file, experiment, read_options, **settings
        The settings of `analyse`. Only those that are given get a field.
    """

    def __init__(
        self,
        data_file: str,
        experiment: str,
        read_options: Mapping[str, object],
        **settings: object,
    ) -> None:
        self._values = FormValues(
            {
                "data_file": data_file,
                "experiment": experiment,
                **settings,
                "read_options": read_options,
            }
        )
        self._live = is_live()
        if self._live:
            self._values.recall()
        self._report: Report | None = None
        # True while the form sets its own fields, so that this does not count as typing.
        self._is_filling = False
        self._make_widgets()
        self._read_file()
        self._show()

    @property
    def data_file(self) -> str:
        """The chosen file."""
        return self._values.current["data_file"]

    @property
    def experiment(self) -> str:
        """The chosen kind of experiment."""
        return self._values.current["experiment"]

    @property
    def columns(self) -> Values:
        """The keywords of `from_tables`."""
        return self._values.checked(_FROM_TABLES_KEYWORDS)

    @property
    def apparatus(self) -> Values:
        """The keywords of `set_up`."""
        return self._values.checked(_SET_UP_KEYWORDS)

    def analyse(self) -> Report:
        """Return the report on what the form holds. A mistake is shown without a traceback."""
        if self._report is None:
            try:
                self._report = analyse(self.data_file, **self._values.checked(SETTINGS))
            except _INPUT_ERRORS as error:
                raise Mistake(str(error)) from None
        return self._report

    def _repr_mimebundle_(self, **options: object) -> MimeBundle:
        still = {"text/plain": "In JupyterLab, a file picker, fields and a preview appear here."}
        return live_or_still(self._box, still)

    def _make_widgets(self) -> None:
        picker = FilePicker(self._on_upload)
        self.picker = picker.button
        self.fields = {name: self._make_field(name) for name in self._values.current}
        self.message = ipywidgets.HTML()
        self._preview = ipywidgets.HTML()
        self._result = ipywidgets.HTML()
        fit = ipywidgets.Button(description="Fit", button_style="primary")
        fit.on_click(self._on_fit)
        reset = ipywidgets.Button(description="Reset", tooltip="Back to the notebook's parameters")
        reset.on_click(self._on_reset)

        fields = ipywidgets.HBox(list(self.fields.values()), layout={"flex_flow": "row wrap"})
        buttons = ipywidgets.HBox([fit, reset])
        rows = [picker.box, fields, self.message, self._preview, buttons, self._result]
        self._box = ipywidgets.VBox(rows)

    def _make_field(self, name: str) -> ipywidgets.ValueWidget:
        """Return a menu for a column or a choice, and a line of text for any other setting."""
        definition = DEFINITIONS.get(name)
        look = {
            "description": name,
            "tooltip": definition.about if definition else None,
            "style": {"description_width": "130px"},
            "layout": {"width": "300px"},
        }
        if definition is None:  # An unknown name, which is shown but never used.
            field = ipywidgets.Text(continuous_update=False, **look)
        elif definition.options or name in _COLUMN_SETTINGS:
            field = ipywidgets.Dropdown(**look)
        else:
            hint = "the simulated sample" if name == "data_file" else definition.example
            field = ipywidgets.Text(placeholder=hint, continuous_update=False, **look)
        field.observe(lambda change: self._on_edit(name, change.new), "value")
        return field

    def _on_upload(self, name: str, content: bytes) -> None:
        with _showing_input_errors(self.message):
            self._on_edit("data_file", str(store_upload(name, content)))

    def _on_edit(self, name: str, value: object) -> None:
        if self._is_filling:
            return
        changes = {name: value}
        if name == "data_file":
            for setting in self.fields.keys() & _FILE_SETTINGS:
                changes[setting] = DEFINITIONS[setting].default
        self._update(changes, read_file=name in _READING_SETTINGS)

    def _on_reset(self, button: ipywidgets.Button) -> None:
        self._update(self._values.given, read_file=True)

    def _on_fit(self, button: ipywidgets.Button) -> None:
        self._result.value = "Fitting…"
        with _showing_input_errors(self._result):
            self._result.value = result_html(self.analyse())

    def _update(self, changes: Values, *, read_file: bool) -> None:
        """Take new values, and drop the report on the old ones."""
        self._values.current.update(changes)
        self._report = None
        self._result.value = ""
        if read_file:
            self._read_file()
        self._show()
        if self._live:
            with _showing_input_errors(self._result):
                self._values.save()

    def _read_file(self) -> None:
        self._tables: dict[str, pd.DataFrame] = {}
        self._headings: list[str] = []
        try:
            options = read_setting("read_options", self._values.current["read_options"])
            self._tables = read_files(read_setting("data_file", self.data_file), **options)
        except _INPUT_ERRORS as error:
            self._about_file = f"The file cannot be read: {error}"
            return
        name, table = next(iter(self._tables.items()))
        row_count, column_count = table.shape
        self._headings = [str(heading) for heading in table.columns[:_MOST_HEADINGS]]
        self._about_file = f"{name} has {row_count} rows and {column_count} columns."

    def _show(self) -> None:
        """Fill the fields from the values, and preview what a fit would take."""
        self._is_filling = True
        for name, field in self.fields.items():
            value = self._values.current[name]
            field.layout.display = None if self._values.is_used(name) else "none"
            if isinstance(field, ipywidgets.Text):
                field.value = _as_typed(name, value)
            else:
                self._fill_menu(field, name, value)
        self._is_filling = False

        self.message.value = escape_html(self._about_file)
        self._preview.value = ""
        if self._tables and self._live:
            with _showing_input_errors(self._preview):
                settings = Settings.of(self._values.checked(SETTINGS))
                self._preview.value = preview_html(prepare(self._tables, settings))

    def _fill_menu(self, menu: ipywidgets.Dropdown, name: str, value: object) -> None:
        """Offer the setting's choices or the file's headings, and `value` in any case."""
        if isinstance(value, list):
            value = tuple(value)  # A list cannot be a key.
        offered = DEFINITIONS[name].options or ["", *self._headings]
        distinct = dict.fromkeys([*offered, value])
        blank = "(none)" if name == "sigma_column" else "(automatic)"
        menu.options = [(str(choice) or blank, choice) for choice in distinct]
        menu.value = value


def publish_report(report: Report, name: str) -> None:
    """Save a report below the output folder of ``tfpde-lab figures``, if that is running."""
    folder = os.environ.get(OUTPUT_VARIABLE)
    if folder:
        report.save(Path(folder, name))


def _as_typed(name: str, value: object) -> str:
    """Return the text that a user would type for a setting's value."""
    if name == "data_file" and isinstance(value, list):
        return ";".join(value)
    if value in (None, {}):
        return ""
    return str(value)


@contextlib.contextmanager
def _showing_input_errors(where: ipywidgets.HTML) -> Iterator[None]:
    try:
        yield
    except _INPUT_ERRORS as error:
        where.value = alert_html(error)
