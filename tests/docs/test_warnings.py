"""docs/warnings.md has an entry for every warning in the source, and for no other.

An entry is the words in bold that begin a row. They must stand unbroken in the message.
"""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/warnings.md").read_text()
CELLS = re.findall(r"^\| (\*\*.*?) \|", PAGE, re.MULTILINE)
ENTRIES = [entry for cell in CELLS for entry in re.findall(r"\*\*(.+?)\*\*", cell)]
RELAYS = {
    "engine/imaging/reconstruct.py",
    "task/run/outcome.py",
    "task/run/fields.py",
    "task/run/dish.py",
}
"""These log messages that are worded elsewhere, as in the functions named `..._warning`."""


def text_of(node):
    strings = (n.value for n in ast.walk(node) if isinstance(n, ast.Constant))
    return " ".join(string for string in strings if isinstance(string, str))


def has_words(text):
    return len(re.findall(r"[A-Za-z]{2,}", text)) > 2


def warnings_in(source, relay=False):
    """Yield the line and the text of each warning. One that is pieced together has all the strings
    of its function."""
    for function in ast.walk(ast.parse(source)):
        if not isinstance(function, ast.FunctionDef):
            continue
        calls = {node.func: node for node in ast.walk(function) if isinstance(node, ast.Call)}
        for node in ast.walk(function):
            call = calls.get(node)
            logged = isinstance(node, ast.Attribute) and node.attr in ("warning", "warn")
            posted = call and ast.unparse(node) == "post" and "'WARN'" in ast.unparse(call)
            if logged or posted:
                text = text_of(call.args[0]) if call else ""
                if has_words(text) or not relay:
                    yield node.lineno, text if has_words(text) else text_of(function)
            returned = isinstance(node, ast.Return) and function.name.endswith("_warning")
            if returned and has_words(text := text_of(node)):
                yield node.lineno, text


def every_warning():
    package = ROOT / "casa_hyperairi"
    files = {str(path.relative_to(package)): path for path in package.rglob("*.py")}
    return {
        f"{name}:{line}": text
        for name, path in files.items()
        for line, text in warnings_in(path.read_text(), name in RELAYS)
    }


def test_warnings_and_entries_match():
    found = every_warning()
    unlisted = {at: text for at, text in found.items() if not any(e in text for e in ENTRIES)}
    assert unlisted == {}, "Give each of these a row in docs/warnings.md."
    assert [entry for entry in ENTRIES if not any(entry in text for text in found.values())] == []


def test_every_way_of_warning_is_seen():
    source = """
def check():
    log.warning("The first is %s here.", name)
    post(f"The second {name} too.", "WARN")
    post("This is no warning.")
def _sky_warning():
    return f"The third, of {name} Jy."
def choose():
    say = log.info if quiet else log.warning
    say("The fourth of them.")
"""
    seen = [re.search(r"The (\w+)", text)[1] for _, text in warnings_in(source)]
    assert sorted(seen) == ["first", "fourth", "second", "third"]


def test_the_causes_of_a_bad_residual_are_quoted_exactly():
    source = text_of(ast.parse((ROOT / "casa_hyperairi/engine/diagnosis/residual.py").read_text()))
    quoted = re.findall(r'^\| "(.+?)" \|', PAGE, re.MULTILINE)
    assert quoted and [words for words in quoted if words not in source] == []
