"""Turns the manual's LaTeX into MathML, which browsers show with no script and no network."""

import html
import logging
import re

from latex2mathml.converter import convert

FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.DOTALL)
UNKNOWN_COMMAND = re.compile(r">(\\[A-Za-z]+)<")
BAR = re.compile(r'<mo(?: stretchy="false")?>(&#x0007C;|&#x02016;)</mo>')
"""Browsers would space an opening bar as a relation, and stretch only the closing one."""

log = logging.getLogger("mkdocs.hooks.mathematics")


def on_page_content(content, page, **_):
    """Replace each formula that the extension `arithmatex` has marked."""

    def render_formula(formula):
        tag, latex = formula.groups()
        mathml = convert(html.unescape(latex), display="block" if tag == "div" else "inline")
        for command in UNKNOWN_COMMAND.findall(mathml):
            log.warning("%s: the LaTeX command %s is not known", page.file.src_uri, command)
        mathml = BAR.sub(r'<mo stretchy="false" lspace="0" rspace="0">\1</mo>', mathml)
        return f'<{tag} class="formula">{mathml}</{tag}>'

    return FORMULA.sub(render_formula, content)
