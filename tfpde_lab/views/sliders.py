"""Pictures that follow sliders, and that are still pictures where there is no kernel."""

import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

import ipywidgets
import numpy as np

from ..support.errors import ConvergenceError
from .blitting import BlittedFigure
from .images import as_base64
from .live import MimeBundle, live_or_still
from .text import escape_html, escape_label

#: A value that a slider offers.
Choice: TypeAlias = float | str
#: The value to start at, the choices, and perhaps a label.
SliderSpec: TypeAlias = tuple[Choice, Iterable[Choice]] | tuple[Choice, Iterable[Choice], str]

# How the picture's title and the sliders' labels show the usual names.
_SYMBOLS = {"beta": "β", "beta_true": "β*", "beta_start": "β₀"}
_LABELS = {"beta": "order β", "beta_true": "true order β*", "beta_start": "first guess β₀"}
# The time that a frame of play lasts: a little more than a move may take.
_FRAME_MILLISECONDS = 120
# Choices are shown to these digits, unless two of them would then read the same.
_SHOWN_DIGITS = 6
# Choices are rounded to these digits, so that linspace's 0.30000000000000004 is 0.3.
_KEPT_DIGITS = 12


def explore(draw: Callable[..., object], /, **sliders: SliderSpec) -> "Panel":
    """Make a picture that follows sliders. Put the call last in its cell.

    Parameters
    ----------
    draw : callable
        ``draw(*axes, **values)``, in plain Matplotlib. Each of its arguments that is not a
        slider gets one Axes, left to right. Labels, scales and limits are kept from the first
        call, so set limits that suit every value. Lines, images, legends, `plot_field`'s
        colour bar and the titles of the Axes are drawn anew at each move. Warnings, and a
        `ConvergenceError` after a move, appear as a sentence under the picture.
    **sliders : (value, choices) or (value, choices, label)
        The value to start at, the numbers or strings to offer, and plain text that says what
        they are. The value is added to the choices if it is not among them. A slider named
        ``t`` gets a button that plays it.

    Returns
    -------
    Panel
        Shown as sliders in JupyterLab, and as the first picture where there is no kernel.

    Examples
    --------
    >>> t = np.linspace(0, 1, 50)
    >>> def power(ax, beta):
    ...     ax.plot(t, t**beta)
    ...     ax.set(xlabel="$t$", ylim=(0, 1))
    >>> explore(power, beta=(0.5, np.linspace(0.1, 0.9, 17))).values
    {'beta': 0.5}
    """
    return Panel(draw, {name: _slider(name, *spec) for name, spec in sliders.items()})


class Panel:
    """Sliders above a picture that follows them, and a line for messages; made by `explore`."""

    def __init__(
        self, draw: Callable[..., object], sliders: Mapping[str, ipywidgets.SelectionSlider]
    ) -> None:
        self.draw = draw
        self.sliders = sliders
        self._picture = BlittedFigure(_count_axes(draw, sliders))
        self.figure = self._picture.figure
        self.axes = self._picture.axes
        self.message = ipywidgets.HTML(layout={"min_height": "2em"})

        # Errors in this first call reach the cell, so that a headless run fails on them.
        self._call_draw()
        self._picture.freeze()
        width, _ = self._picture.canvas.get_width_height()
        self.image = ipywidgets.Image(value=self._picture.paint(), width=width)
        self._still = {
            "image/png": as_base64(self.image.value),
            "text/plain": f"Sliders at {self._picture.title.get_text()}",
        }
        rows = [*_controls(sliders), self.image, self.message]
        self._box = ipywidgets.VBox(rows, layout={"max_width": f"{width}px"})

        # The browser sends a slider's next value only once the kernel is idle, and drops the
        # values in between, so a fast drag needs no throttle here.
        for slider in sliders.values():
            slider.observe(self._on_move, "value")

    @property
    def values(self) -> dict[str, Choice]:
        """The sliders' current values."""
        return {name: slider.value for name, slider in self.sliders.items()}

    def _on_move(self, change: object) -> None:
        self._picture.clear()
        try:
            self._call_draw()
        except Exception as error:  # The user's function may raise anything, and it is shown.
            self._picture.clear()
            self.message.value = escape_html(f"No picture at these values: {error}")
            if not isinstance(error, ConvergenceError):
                raise
        finally:
            self.image.value = self._picture.paint()

    def _call_draw(self) -> None:
        """Draw at the current values, with those as the title and any warnings as the message."""
        settings = []
        for name, slider in self.sliders.items():
            # Not `slider.label`, which is empty in a slider that starts at its first choice.
            shown, _ = slider.options[slider.index]
            settings.append(f"{_SYMBOLS.get(name, name)} = {shown}")
        self._picture.title.set_text(escape_label(",  ".join(settings)))

        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            self.draw(*self.axes, **self.values)
        if len(self.figure.axes) != len(self.axes):
            raise ValueError("draw must not add Axes to the figure; use plot_field or inset_axes")
        distinct = dict.fromkeys(str(warning.message) for warning in caught)
        self.message.value = escape_html(" ".join(distinct))

    def _repr_mimebundle_(self, **options: object) -> MimeBundle:
        return live_or_still(self._box, self._still)


def _count_axes(
    draw: Callable[..., object], sliders: Mapping[str, ipywidgets.SelectionSlider]
) -> int:
    """Return how many Axes `draw` takes: one for each required argument that is not a slider."""
    arguments = inspect.signature(draw).parameters
    unknown = [name for name in sliders if name not in arguments]
    if unknown:
        raise TypeError(f"draw has no argument for the sliders {unknown}")
    for_axes = [
        name
        for name, argument in arguments.items()
        if name not in sliders and argument.default is argument.empty
    ]
    if not for_axes:
        raise TypeError("draw needs an argument for its Axes, before those of the sliders")
    return len(for_axes)


def _slider(
    name: str, start: Choice, choices: Iterable[Choice], label: str | None = None
) -> ipywidgets.SelectionSlider:
    start = _rounded(start)
    choices = list(map(_rounded, choices))
    if start not in choices:
        choices.append(start)
    if all(isinstance(choice, numbers.Real) for choice in choices):
        choices.sort()

    # The widget cannot reach a choice that reads like another.
    for digits in _SHOWN_DIGITS, _KEPT_DIGITS:
        by_text = {_choice_text(choice, digits): choice for choice in choices}
        if len(by_text) == len(choices):
            break
    return ipywidgets.SelectionSlider(
        options=list(by_text.items()),
        value=start,
        description=label or _LABELS.get(name, name),
        layout={"width": "auto"},
    )


def _rounded(choice: Choice) -> Choice:
    """Return `choice` as a scalar of Python's, without the rounding errors of its last digits."""
    if isinstance(choice, np.generic):
        choice = choice.item()
    if isinstance(choice, float):
        return float(f"{choice:.{_KEPT_DIGITS}g}")
    return choice


def _choice_text(choice: Choice, digits: int) -> str:
    return f"{choice:.{digits}g}" if isinstance(choice, float) else str(choice)


def _controls(sliders: Mapping[str, ipywidgets.SelectionSlider]) -> list[ipywidgets.Widget]:
    """Return the rows above the picture: tracks that start in line, and time's play button."""
    rows = list(sliders.values())
    label_width = 1 + max((len(slider.description) for slider in rows), default=0)
    for slider in rows:
        slider.style.description_width = f"{label_width}ch"

    time = sliders.get("t")
    if time:
        last_frame = len(time.options) - 1
        play = ipywidgets.Play(value=time.index, max=last_frame, interval=_FRAME_MILLISECONDS)
        # Linked in the browser, so that frames are dropped when the kernel falls behind.
        ipywidgets.jslink((time, "index"), (play, "value"))
        rows.append(play)
    return rows
