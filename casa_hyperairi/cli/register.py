"""`casa-hyperairi register`: load the task whenever CASA starts."""

import argparse
import importlib
import re
import shutil
from pathlib import Path

_BEGIN, _END = b"# >>> casa-hyperairi >>>\n", b"# <<< casa-hyperairi <<<\n"
SNIPPET = b"""\
try:
    from casa_hyperairi.gotasks import thyperairi
except ImportError as error:
    print("thyperairi is not available in this CASA:", error)
"""
_BLOCK = re.compile(
    rb"^%s\r?\n((?:(?!%s).)*?)^%s\r?$\n?" % (_BEGIN.strip(), _BEGIN.strip(), _END.strip()),
    re.S | re.M,
)


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="casa-hyperairi register", description="Add thyperairi to CASA's startup.py, once."
    )
    parser.add_argument("--undo", action="store_true", help="take it out again")
    parser.add_argument("--startupfile", type=Path, help="default: the one that CASA reads")
    options = parser.parse_args(argv)
    path = (options.startupfile or _configured_startup_file()).expanduser().resolve()
    old = path.read_bytes() if path.exists() else b""
    new = _BLOCK.sub(_users_lines, old) if options.undo else _with_block(old)
    if new == old:
        print(f"thyperairi is {'not' if options.undo else 'already'} in {path}.")
    else:
        _replace(path, new)
        print(f"thyperairi was {'taken out of' if options.undo else 'added to'} {path}.")
    return 0


def _configured_startup_file() -> Path:
    config = importlib.import_module("casaconfig.config")
    return Path(config.startupfile or "~/.casa/startup.py")


def _users_lines(block: re.Match[bytes]) -> bytes:
    """Return what the user has added between the marks."""
    snippet = rb"\r?\n".join(map(re.escape, SNIPPET.split(b"\n")))
    return re.sub(snippet, b"", block[1])


def _with_block(text: bytes) -> bytes:
    if _BLOCK.search(text):
        return text
    ended = not text or text.endswith(b"\n")
    return text + b"\n" * (not ended) + _BEGIN + SNIPPET + _END


def _replace(path: Path, text: bytes) -> None:
    """Swap in the new text whole, so that a full disk cannot cut the user's file short."""
    if not text:
        path.unlink()
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f"{path.name}.casa-hyperairi")
    try:
        draft.write_bytes(text)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
