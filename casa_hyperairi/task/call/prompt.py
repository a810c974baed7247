"""The task as CASA's prompt wants it, for inp, go, default, tget and tput."""

import ast
import functools
import inspect
import itertools
import shutil
import sys
import textwrap
from collections import ChainMap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from casa_hyperairi.errors import ParameterError
from casa_hyperairi.task.call.parameter import Parameter, plain
from casa_hyperairi.task.call.parameters import PARAMETERS, TITLE
from casa_hyperairi.task.call.wrapper import thyperairi

_NAME = "thyperairi"
_COMMANDS = ("inp", "go", "default", "tget", "tput")
_NAME_WIDTH, _VALUE_WIDTH = 23, 23
_PARENT, _CHILD, _CHANGED, _INVALID = "\x1b[1m\x1b[47m", "\x1b[92m", "\x1b[34m", "\x1b[91m"
_PLAIN = "\x1b[0m"
_PARENTS = {when[0] for entry in PARAMETERS.values() for when in entry.shown_when or ()}


class PromptTask:
    """Called with arguments it is the plain task; with none it reads the prompt's variables."""

    _info_group_ = "imaging"
    _info_desc_ = TITLE

    def __init__(self) -> None:
        functools.update_wrapper(self, thyperairi)

    def __repr__(self) -> str:
        return f"<CASA task {_NAME}>"

    def __call__(self, *arguments: Any, **keywords: Any) -> dict[str, Any]:
        given = inspect.signature(thyperairi).bind(*arguments, **keywords).arguments
        values = _values(given or _prompt_variables())
        try:
            _save(values, Path(f"{_NAME}.last"))
        except OSError as error:
            print(f"{_NAME}.last was not saved: {error.strerror}", file=sys.stderr)
        return thyperairi(**values)

    def inp(self) -> None:
        """Show the inputs, each sub-parameter under the value that it belongs to."""
        print(f"# {_NAME} -- {TITLE}")
        values = _values(_prompt_variables())
        for parameter, is_child in _shown(values):
            print(_line(parameter, values[parameter.name], is_child))

    def set_global_defaults(self) -> None:
        """Forget the prompt's variables that are parameters of the task."""
        for variables, name in itertools.product(_namespaces(), PARAMETERS):
            variables.pop(name, None)

    def tget(self, savefile: str | None = None) -> None:
        """Set the prompt's variables from a saved file, by default thyperairi.last."""
        names = [savefile] if savefile else [f"{_NAME}.last", f"{_NAME}.saved"]
        if found := next((Path(name) for name in names if Path(name).is_file()), None):
            for variables in _namespaces():
                variables.update(_load(found))
        else:
            print(f"could not find last file: {names[0]}\nsetting defaults instead...")
            self.set_global_defaults()

    def tput(self, outfile: str | None = None) -> bool:
        """Save the inputs, by default in thyperairi.last."""
        _save(_values(_prompt_variables()), Path(outfile or f"{_NAME}.last"))
        return True


def _namespaces() -> list[dict[str, Any]]:
    """Return the global variables of casashell, or of the main script outside it.

    A script run by `casa -c` has a copy of the shell's variables, which then comes first.
    """
    found, frame = [], inspect.currentframe()
    while frame is not None:
        if "__casashell_state__" in frame.f_globals and frame.f_code.co_name not in _COMMANDS:
            found.append(frame.f_globals)
        frame = frame.f_back
    return found or [vars(sys.modules["__main__"])]


def _prompt_variables() -> Mapping[str, Any]:
    return ChainMap(*_namespaces())


def _values(variables: Mapping[str, Any]) -> dict[str, Any]:
    return {name: plain(variables.get(name, entry.default)) for name, entry in PARAMETERS.items()}


def _shown(values: dict[str, Any]) -> Iterator[tuple[Parameter, bool]]:
    """Yield the parameters to list, and whether each is a sub-parameter.

    One that is out of place but has been set is listed last, since it still takes effect.
    """
    left = dict(PARAMETERS)
    for parent in (entry for entry in PARAMETERS.values() if entry.shown_when is None):
        yield left.pop(parent.name), False
        for child in list(left.values()):
            if any(
                name == parent.name and (values[name] == value) == equal
                for name, equal, value in child.shown_when or ()
            ):
                yield left.pop(child.name), True
    yield from ((entry, False) for name, entry in left.items() if values[name] != entry.default)


def _line(parameter: Parameter, value: Any, is_child: bool) -> str:
    name = f"{'   ' * is_child + parameter.name:<{_NAME_WIDTH}} ="
    text = f"{value!r:<{_VALUE_WIDTH}}"
    indent = " " * (_NAME_WIDTH + _VALUE_WIDTH + 4)
    width = max(20, shutil.get_terminal_size().columns - len(indent) - 2)
    comment = f"\n{indent}# ".join(textwrap.wrap(parameter.title, width))
    gap = " " if len(text) == _VALUE_WIDTH else f"\n{indent}"
    name_style = _CHILD if is_child else _PARENT * (parameter.name in _PARENTS)
    return f"{_paint(name, name_style)} {_paint(text, _style(parameter, value))}{gap}# {comment}"


def _style(parameter: Parameter, value: Any) -> str:
    try:
        parameter.checked(value)
    except ParameterError:
        return _INVALID
    return "" if value == parameter.default else _CHANGED


def _paint(text: str, style: str) -> str:
    return f"{style}{text}{_PLAIN}" if style else text


def _save(values: dict[str, Any], path: Path) -> None:
    texts = {name: _literal(value) for name, value in values.items()}
    lines = [f"{name:<20} = {text}" for name, text in texts.items()]
    call = ",".join(f"{name}={text}" for name, text in texts.items())
    path.write_text("\n".join([*lines, f"#{_NAME}( {call} )", ""]), "utf-8")


def _literal(value: Any) -> str:
    try:
        ast.literal_eval(repr(value))
    except (ValueError, SyntaxError):
        return "None"
    return repr(value)


def _load(path: Path) -> dict[str, Any]:
    """Read a saved file as data, so that one from someone else runs no code."""
    values = {}
    try:
        for statement in ast.parse(path.read_bytes()).body:
            match statement:
                case ast.Assign(targets=[ast.Name(id=name)], value=value):
                    values[name] = ast.literal_eval(value)
                case _:
                    raise ValueError(f"line {statement.lineno} is not name = value")
    except (ValueError, SyntaxError) as error:
        raise ParameterError(f"{path} is not a file of saved inputs: {error}") from error
    return {name: value for name, value in values.items() if name in PARAMETERS}
