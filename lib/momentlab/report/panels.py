"""A figure with sliders, or an ordinary figure if the notebook is not being run interactively."""

import inspect
import warnings
from base64 import b64encode
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from html import escape
from importlib.util import find_spec
from typing import Any
from uuid import uuid4

import matplotlib.pyplot as plt
from IPython.display import display

from momentlab.errors import AccuracyWarning, ClosureWarning, ModelError
from momentlab.files import markdown
from momentlab.parameters import has_front_end

from . import pictures
from .tables import plain

SLIDER_STEPS = 50  # of a slider over decimals that was given no step
# Sliders live in the kernel that made them. Where that is gone, JupyterLab shows an error, which this style replaces.
STALE_SLIDERS_STYLE = """<style class="momentlab-panel">
.jp-OutputArea-child:has(.momentlab-panel) + div > .jupyter-widgets { font-size: 0; }
.jp-OutputArea-child:has(.momentlab-panel) + div > .jupyter-widgets::after {
  content: "Run the notebook to get the sliders."; font-size: var(--jp-content-font-size1);
}
</style>"""
# An ordinary output is saved with the notebook, but is no longer updated once the page has been reloaded. A widget is
# the opposite. So the picture is sent in both forms, and while the widget exists, this style shows only the widget.
LIVE_PICTURE_STYLE = """<style>
.jp-OutputArea-child .momentlab-picture { display: block !important; }
.jp-OutputArea-child:has(.momentlab-picture) + .jp-OutputArea-child { display: none; }
</style>"""


@dataclass
class Frame:
    """What the panel shows at one position of its sliders. A refusal leaves no picture."""

    png: bytes = b""
    width: int = 0
    remarks: str = ""


def show(draw: Callable[..., Any], sliders: Mapping[str, Any]) -> None:
    """See `Report.panel`."""
    start = {name: _initial_value(draw, name, choices) for name, choices in sliders.items()}
    frame = _frame(draw, start)
    if is_live():
        _show_live(draw, sliders, start, frame)
        return
    if frame.png:
        display(_picture(frame, start), metadata={"image/png": {"width": frame.width}}, raw=True)
    if frame.remarks:
        display({"text/markdown": f"> {markdown.escaped(frame.remarks)}"}, raw=True)


def _picture(frame: Frame, values: Mapping[str, Any]) -> dict[str, Any]:
    return {"text/plain": _in_words(values), "image/png": frame.png} if frame.png else {"text/plain": ""}


def _in_words(values: Mapping[str, Any]) -> str:
    """A slider's steps leave rounding in its value, as in 0.30000000000000004."""
    return ", ".join(f"{name} = {plain(value, 6)}" for name, value in values.items())


def is_live() -> bool:
    return has_front_end() and find_spec("ipywidgets") is not None


def _initial_value(draw: Callable[..., Any], name: str, choices: Any) -> Any:
    is_range = isinstance(choices, tuple) and len(choices) in (2, 3)
    if not is_range and not (isinstance(choices, list) and choices):
        raise ModelError(f"The slider {name} needs (low, high), (low, high, step) or a list of choices.")
    parameter = inspect.signature(draw).parameters.get(name)
    if parameter is None or parameter.default is parameter.empty:
        return choices[0]
    return parameter.default


def _frame(draw: Callable[..., Any], values: Mapping[str, Any]) -> Frame:
    frame = Frame()
    remarks = []
    before = set(plt.get_fignums())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ClosureWarning)
        warnings.simplefilter("always", AccuracyWarning)
        try:
            drawn = draw(**values)
            figure = plt.gcf() if drawn is None else pictures.whole_figure(drawn)
            # A saved notebook keeps the last picture and not the sliders, so the picture must say what it shows.
            label = filter(None, [figure.get_supxlabel(), _in_words(values)])
            figure.supxlabel("\n".join(label), fontsize="small", wrap=True)
            frame = Frame(pictures.rendered(figure, "png"), round(pictures.PIXELS_PER_INCH * figure.get_figwidth()))
        except ModelError as refusal:
            remarks.append(str(refusal))
        finally:
            for number in set(plt.get_fignums()) - before:
                plt.close(number)
    remarks += [str(warning.message) for warning in caught]
    frame.remarks = " ".join(dict.fromkeys(remarks))
    return frame


def _control(name: str, choices: Any, start: Any) -> Any:
    """A slider that includes its starting value, even one outside the range given."""
    import ipywidgets

    common = {"value": start, "description": name, "style": {"description_width": "7em"}}
    if isinstance(choices, list):
        # Each choice is given its label, or ipywidgets would read a choice that is a pair as a label and a value.
        options = [(str(choice), choice) for choice in (choices if start in choices else [start, *choices])]
        return ipywidgets.Dropdown(options=options, **common)
    low, high, *step = choices
    common |= {"min": min(low, start), "max": max(high, start), "continuous_update": False}
    if all(isinstance(number, int) for number in [*choices, start]):
        return ipywidgets.IntSlider(step=step[0] if step else 1, **common)
    return ipywidgets.FloatSlider(step=step[0] if step else (high - low) / SLIDER_STEPS, readout_format=".3g", **common)


def _show_live(draw: Callable[..., Any], sliders: Mapping[str, Any], start: Mapping[str, Any], first: Frame) -> None:
    import ipywidgets

    controls = {name: _control(name, choices, start[name]) for name, choices in sliders.items()}
    remarks = ipywidgets.HTML()
    live_picture = ipywidgets.HTML(layout={"display": "none"}).add_class("momentlab-picture")

    def show_in_widgets(frame: Frame) -> None:
        remarks.value = escape(frame.remarks)
        source = f"data:image/png;base64,{b64encode(frame.png).decode()}"
        picture = f'<img src="{source}" width="{frame.width}" style="max-width: 100%">'
        live_picture.value = LIVE_PICTURE_STYLE + (picture if frame.png else "")

    show_in_widgets(first)
    box = ipywidgets.VBox([*controls.values(), remarks, live_picture])
    display({"text/html": STALE_SLIDERS_STYLE, "text/plain": ""}, raw=True)
    # display(box) would store the picture a second time, as text. This form suits ipywidgets 8, and Colab's 7 too.
    view = {"version_major": 2, "version_minor": 0, "model_id": box.model_id}
    display({"application/vnd.jupyter.widget-view+json": view, "text/plain": ""}, raw=True)
    display_options = {"display_id": uuid4().hex, "raw": True}
    display(_picture(first, start), metadata={"image/png": {"width": first.width}}, **display_options)

    def redraw(change: Any) -> None:
        values = {name: control.value for name, control in controls.items()}
        try:
            frame = _frame(draw, values)
        except Exception as error:  # JupyterLab would hide it in its log, and leave the last picture standing
            frame = Frame(remarks=f"{type(error).__name__}: {error}")
        show_in_widgets(frame)
        display(_picture(frame, values), metadata={"image/png": {"width": frame.width}}, update=True, **display_options)

    for control in controls.values():
        control.observe(redraw, names="value")
