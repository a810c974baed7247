"""An MkDocs hook that typesets equations as MathML, which browsers draw without any script."""

import html
import logging
import re

from latex2mathml.converter import convert

log = logging.getLogger("mkdocs.hooks.mathml")

_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_page_content(content, page, **_):
    def typeset(match):
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        if "\\" in mathml:  # An unknown command is passed through as text.
            log.warning("%s: cannot typeset %s", page.file.src_uri, latex)
        return mathml

    return _EQUATION.sub(typeset, content)
