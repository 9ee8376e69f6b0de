"""The shell of every self-contained HTML page. Templates extend `page.html`, and escape all they are given."""

import base64
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from inp_lightning.reporting import wording

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#444444", "#7a5195")
STYLE = {
    "text.parse_math": False,  # a name such as "cost_$" is text
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "font.size": 10,
    "legend.frameon": False,
    "figure.constrained_layout.use": True,
}

_templates = Environment(
    loader=PackageLoader("inp_lightning.reporting"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.filters.update(
    number=wording.number,
    percent=wording.percent,
    counted=wording.counted,
    duration=wording.duration,
    scenario=wording.scenario,
)


def render_page(template: str, **context: Any) -> str:
    return _templates.get_template(template).render(**context)


@contextmanager
def figure_style() -> Iterator[None]:
    """Draw and save figures inside this. It has no mathtext, so log axes need a plain formatter."""
    with matplotlib.style.context(["default", STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Glyph \d+|constrained_layout not applied")
        yield


def png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return content.getvalue()


def embed_figure(figure: Figure) -> str:
    """The figure as a data address, for an image's `src`."""
    return "data:image/png;base64," + base64.b64encode(png(figure)).decode()
