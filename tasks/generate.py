"""Generate the task's signature, parameter table and manual page from xml/thyperairi.xml.

Run `python tasks/generate.py` after changing the XML. `--check` only reports stale files.
"""

import argparse
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

ROOT = Path(__file__).resolve().parents[1]
NOTICE = "Generated from xml/thyperairi.xml by tasks/generate.py. Do not edit."
PYTHON_HEADER = f"# {NOTICE}\n# fmt: off\n"
SCALARS: dict[str, Any] = {"bool": "True".__eq__, "int": int, "double": float, "string": str}
ANNOTATIONS = {"bool": "bool", "int": "int", "double": "float", "string": "str"}
TCLEAN_DEFAULTS = {"specmode": "mfs", "gridder": "standard", "deconvolver": "hogbom", "niter": 0}
LAST_OF_TCLEAN = "parallel"
DROPIN_HELP = """Make tclean's images and dictionary, with HyperAIRI in the place of CLEAN.

    The parameters and their defaults are tclean's. A niter that would let CLEAN work runs to
    threshold, to nsigma or to convergence. docs/dropin.md has what else differs.
    """


@dataclass(frozen=True)
class Task:
    """What the XML says. Each parameter is the keywords of a task.parameter.Parameter."""

    title: str
    description: str
    example: str
    parameters: list[dict[str, Any]]


def read_task(path: Path) -> Task:
    root = ElementTree.parse(path).getroot()
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
    (task,) = root.findall("task")
    return Task(
        title=words(task, "shortdescription"),
        description=words(task, "description"),
        example=textwrap.dedent(task.findtext("example", "")).strip(),
        parameters=[read_parameter(param, task) for param in task.findall("input/param")],
    )


def read_parameter(param: Element, task: Element) -> dict[str, Any]:
    name, kind = param.attrib["name"], param.attrib["type"]
    (default,) = param.findall("value")
    fields = {
        "name": name,
        "types": tuple(entry.text for entry in param.findall("type")) or (kind,),
        "default": read_value(default),
        "title": words(param, "shortdescription"),
        "description": words(param, "description"),
    }
    if choices := param.findall("allowed[@kind='enum']/value"):
        fields["choices"] = tuple(choice.text for choice in choices)
    for limit in param.findall("allowed[@kind='range']/value"):
        fields[limit.attrib["range"] + "imum"] = SCALARS[kind](limit.text)
    if param.get("subparam") == "true":
        fields["shown_when"] = read_conditions(name, task)
    return fields


def read_value(value: Element) -> Any:
    kind = value.attrib["type"]
    convert = SCALARS[kind.removesuffix("Vec")]
    if kind.endswith("Vec"):
        return [convert(item.text or "") for item in value]
    return convert(value.text or "")


def read_conditions(name: str, task: Element) -> tuple[tuple[str, bool, Any], ...]:
    conditions = []
    for when in task.findall("input/constraints/when"):
        for test in when.findall(f"*/default[@param='{name}']/.."):
            kind = test.attrib["type"]
            value = [] if kind.endswith("Vec") else SCALARS[kind](test.attrib["value"])
            conditions.append((when.attrib["param"], test.tag == "equals", value))
    return tuple(conditions)


def words(element: Element, tag: str) -> str:
    return " ".join(element.findtext(tag, "").split())


def table_module(task: Task) -> str:
    rows = [", ".join(f"{key}={value!r}" for key, value in p.items()) for p in task.parameters]
    return (
        f"{PYTHON_HEADER}# ruff: noqa: E501\n"
        '"""Every parameter of the task, in the order of its signature."""\n\n'
        "from casa_hyperairi.task.call.parameter import Parameter\n\n"
        f"TITLE = {task.title!r}\n\n"
        "PARAMETERS = {parameter.name: parameter for parameter in (\n"
        + "".join(f"    Parameter({row}),\n" for row in rows)
        + ")}\n"
    )


def signature(parameters: list[dict[str, Any]]) -> str:
    return "".join(
        f"    {p['name']}: {ANNOTATIONS.get('|'.join(p['types']), 'Any')} = {p['default']!r},\n"
        for p in parameters
    )


def wrapper_module(task: Task) -> str:
    return (
        f'{PYTHON_HEADER}# ruff: noqa: B006\n"""The task as a Python function."""\n\n'
        "from typing import Any\n\nfrom casa_hyperairi.task.call.entry import call\n\n\n"
        f"def thyperairi(\n{signature(task.parameters)}) -> dict[str, Any]:\n"
        f'    """{textwrap.indent(help_text(task), "    ").lstrip()}\n    """\n'
        "    return call(dict(locals()))\n"
    )


def dropin_module(task: Task) -> str:
    count = [p["name"] for p in task.parameters].index(LAST_OF_TCLEAN) + 1
    parameters = [
        p | {"default": TCLEAN_DEFAULTS.get(p["name"], p["default"])}
        for p in task.parameters[:count]
    ]
    return (
        f"{PYTHON_HEADER}# ruff: noqa: B006\n"
        '"""tclean, for a script that changes only its import."""\n\n'
        "from typing import Any\n\nfrom casa_hyperairi.task.call.entry import call_as_tclean\n\n"
        '__all__ = ["tclean"]\n\n\n'
        f"def tclean(\n{signature(parameters)}) -> dict[str, Any]:\n"
        f'    """{DROPIN_HELP}"""\n'
        "    return call_as_tclean(dict(locals()))\n"
    )


def help_text(task: Task) -> str:
    lines = [f"{task.title}.", "", textwrap.fill(task.description, 92), "", "Parameters", "-" * 10]
    for p in task.parameters:
        lines.append(f"{p['name']} = {p['default']!r}")
        lines.append(textwrap.indent(textwrap.fill(meaning(p), 88), "    "))
    return "\n".join([*lines, "", "Example", "-" * 7, task.example])


def meaning(p: dict[str, Any]) -> str:
    title = p["title"] + "."
    text = p["description"] if p["description"].startswith(p["title"]) else None
    text = text or f"{title} {p['description']}"
    choices = p.get("choices", ())
    if len(choices) > 1 and not all(repr(choice) in text for choice in choices):
        text += " Options: " + ", ".join(map(repr, choices)) + "."
    return text


def manual_page(task: Task) -> str:
    shown = [p for p in task.parameters if p.get("shown_when") != ()]
    rows = [
        f"| `{p['name']}` | `{p['default']!r}` | {escape_markdown(meaning(p))} |\n" for p in shown
    ]
    return (
        f"<!-- {NOTICE} -->\n# Parameters\n\n{textwrap.fill(task.description, 100)}\n\n"
        "tclean's other parameters are in [Coming from tclean](tclean.md).\n\n"
        "| Parameter | Default | Meaning |\n|---|---|---|\n" + "".join(rows)
    )


def escape_markdown(text: str) -> str:
    return text.replace("*", r"\*").replace("~", r"\~").replace("|", r"\|")


def generate(root: Path) -> dict[Path, str]:
    """Return the text that each generated file should have."""
    task = read_task(root / "xml/thyperairi.xml")
    return {
        root / "casa_hyperairi/task/call/parameters.py": table_module(task),
        root / "casa_hyperairi/task/call/wrapper.py": wrapper_module(task),
        root / "casa_hyperairi/dropin.py": dropin_module(task),
        root / "docs/parameters.md": manual_page(task),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--check", action="store_true", help="fail if a file is out of date")
    check = parser.parse_args().check
    stale = {
        path: text
        for path, text in generate(ROOT).items()
        if not path.exists() or path.read_text("utf-8") != text
    }
    for path, text in stale.items():
        print(f"{path.relative_to(ROOT)} {'is out of date' if check else 'was written'}")
        if not check:
            path.write_text(text, "utf-8")
    return int(check and bool(stale))


if __name__ == "__main__":
    sys.exit(main())
