"""Write a rule to a file, and read it again. `docs/new-rows.md` describes the format."""

import hashlib
import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

from balancing.errors import DataError
from balancing.rules.kinds import Reader, Writer
from balancing.rules.rule import Rule
from balancing.support.options import check_choice

FORMAT, VERSION = "balancing rule", 1


def save(rule: Rule, path: str | os.PathLike[str]) -> None:
    writer = Writer()
    content = {"rule": writer.write(rule), "parts": writer.parts}
    text = json.dumps({"format": FORMAT, "version": VERSION, "checksum": _checksum(content), **content}, indent=1)
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")  # beside it, since only then is the renaming one step
    try:
        with draft.open("x", encoding="utf-8") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(f"{text}\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], trust: bool = False) -> Rule:
    """Read a rule that `Fit.save` wrote. Its `predict` is that of the fit.

    Args:
        path: The file.
        trust: Whether the Python in a formula, such as `I(age**2)`, may run. It can do whatever your own code can.
            Without it, a file that holds any is refused.

    Raises:
        DataError: The file is damaged, is of a later version, or holds code that is not trusted.
    """
    check_choice("trust", trust, (True, False))
    name = repr(os.fspath(path))
    try:
        found = json.loads(Path(path).read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(f"{name} is damaged, or is no saved rule: it is not valid JSON ({error}).") from None
    if not (isinstance(found, dict) and found.get("format") == FORMAT):
        raise DataError(f"{name} is no rule that fit.save() wrote, or is damaged: it lacks the format {FORMAT!r}.")
    version = found.get("version")
    if type(version) is int and version > VERSION:
        raise DataError(
            f"{name} has version {version} of the format, and this release reads up to version {VERSION}. Upgrade "
            "balancing to open it."
        )
    content = {key: found.get(key) for key in ("rule", "parts")}
    if type(version) is not int or version < 1 or found.get("checksum") != _checksum(content):
        raise DataError(f"{name} is damaged: it is not as fit.save() wrote it. Save the fit again.")
    try:
        return Reader(trust).rule(**content)
    except DataError:
        raise
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise DataError(f"{name} is damaged: it does not describe a rule ({error!r}).") from None


def _checksum(content: Any) -> str:
    """Of the content alone, so that other spacing or line ends do not change it."""
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
