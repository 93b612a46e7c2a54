"""The examples that come with jsem."""

import shutil
import tomllib
from pathlib import Path
from typing import Any

from jsem.errors import InputError, require_choice, suggest

EXAMPLES = Path(__file__).parents[1] / "examples"


def catalogue() -> dict[str, dict[str, Any]]:
    """Each example's `family`, `about`, `command` and `files`."""
    return tomllib.loads((EXAMPLES / "catalogue.toml").read_text(encoding="utf-8"))


def copy_example(name: str, folder: Path) -> list[Path]:
    """Copy an example's files into a folder, none of whose files is replaced."""
    require_choice("example", name, examples := catalogue())
    sources = [EXAMPLES / file for file in examples[name]["files"]]
    for source in sources:
        if (folder / source.name).exists():
            raise InputError(f"{folder / source.name} exists already. Choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        return [Path(shutil.copyfile(source, folder / source.name)) for source in sources]
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None


def study_path(design: Any, command: str) -> Path:
    """The file of this name, or else the bundled study of a command such as "gb2 study"."""
    path = Path(design)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    bundled = {
        name: EXAMPLES / example["files"][0]
        for name, example in catalogue().items()
        if example["command"].startswith(f"jsem {command} ")
    }
    if path.name not in bundled:
        raise InputError(
            f"no file or bundled study is named {path.name!r}. {suggest(path, bundled)}"
        )
    return bundled[path.name]
