"""A Sphinx extension that turns equations into MathML, which a browser typesets with no script and no download."""

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util.logging import getLogger
from sphinx.writers.html5 import HTML5Translator

# The converter spaces the bars of an absolute value like relations, and the order of matrices like a variable.
_SPACING = {
    "<mo>&#x0007C;</mo>": '<mo stretchy="false" lspace="0" rspace="0">|</mo>',
    "<mi>&#x02AAF;</mi>": "<mo>&#x02AAF;</mo>",
    "<mi>&#x02AB0;</mi>": "<mo>&#x02AB0;</mo>",
}


def _write(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    mathml = convert(node.astext(), display="block" if is_block else "inline")
    for written, meant in _SPACING.items():
        mathml = mathml.replace(written, meant)
    if "\\" in mathml:  # the converter passes on a command that it does not know
        getLogger(__name__).warning("unknown command in the equation %s", node.astext(), location=node)
    translator.body.append(f'<div class="math">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write, None), (_write, None))
