"""The text of a user's file, and TOML documents."""

import codecs
import tomllib
import unicodedata
from collections.abc import Collection
from pathlib import Path
from typing import Any

from jsem.errors import InputError, require_choice

_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: Path) -> str:
    """UTF-8, or the encoding that a byte-order mark names. Other encodings are not guessed."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    encoding = next((e for marks, e in _MARKED_ENCODINGS if content.startswith(marks)), "utf-8-sig")
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: this is not UTF-8 text. Save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8")
    # Some systems store an accent apart from its letter; both spellings are one name.
    return unicodedata.normalize("NFC", text)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None


def require_keys(
    where: str, table: object, required: Collection[str], optional: Collection[str] = ()
) -> None:
    if not isinstance(table, dict):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}")
    for key in table:
        require_choice(f"key in {where}:", key, [*required, *optional])
    for key in required:
        if key not in table:
            raise InputError(f"{where} lacks the key {key!r}")
