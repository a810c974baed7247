"""A Griffe extension that turns the docstrings' reStructuredText equations into Markdown's."""

import re

import griffe


class DocstringMath(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = re.sub(r"^\.\. math:: (.+)$", r"$$\1$$", obj.docstring.value, flags=re.MULTILINE)
            obj.docstring.value = re.sub(r":math:`([^`]+)`", r"$\1$", text)
