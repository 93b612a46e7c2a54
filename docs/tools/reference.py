"""The reference pages, as Markdown: Python's from the docstrings, and the commands' from help."""

import enum
import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any

from cyclopts import App

from docs.tools import interface
from jsem.cli import app

_LINE = 80
_IMPORTS = (
    "The examples assume `import jsem`, `import numpy as np` and "
    "`from importlib.resources import files`."
)


def pages() -> dict[str, str]:
    """The text of each page, by its file's name."""
    found: dict[str, list[str]] = {}
    links = {kind.__name__: f"results.md#{kind.__name__}" for kind in interface.results()}
    for path, value in sorted(interface.exported(), key=lambda pair: _rank(pair[1])):
        module = path.rpartition(".")[0]
        if isinstance(value, ModuleType):
            found[path] = [f"# {path}", inspect.getdoc(value) or ""]
            if module in found:
                found[module].append(f"- [`{path}`]({path}.md)")
        else:
            found[module] += _entry(path, value)
            links[path] = f"{module}.md#{path}"
    found["jsem"].insert(2, _IMPORTS)
    found["results"] = ["# Results", "Functions return these. They are not made by hand."]
    for kind in interface.results():
        found["results"] += _entry(kind.__name__, kind)
    found["commands"] = ["# The command line", "`--help` prints the same.", *_commands("jsem", app)]
    return {f"{name}.md": _linked("\n\n".join(parts), links) for name, parts in found.items()}


def _rank(value: Any) -> int:
    """Modules, functions, classes, and then exceptions."""
    if inspect.isclass(value):
        return 2 + issubclass(value, BaseException)
    return int(callable(value))


def _linked(page: str, links: dict[str, str]) -> str:
    def link(found: re.Match[str]) -> str:
        return f"[{found[0]}]({links[found[1]]})" if found[1] in links else found[0]

    return re.sub(r"`([\w.]+)`(?! \{#)", link, page) + "\n"


def _entry(path: str, value: Any, depth: int = 2) -> Iterator[str]:
    yield f"{'#' * depth} `{path.rpartition('.')[2]}` {{#{path}}}"
    if _is_called(path, value):
        yield _signature(path, value)
    for title, body in interface.sections(value).items():
        yield from [f"**{title}**"] if title else []
        yield _section(title, body)
    for base in getattr(value, "__bases__", ()):
        yield from [f"It has everything of `{base.__name__}`."] * (base in interface.results())
    if inspect.isclass(value) and issubclass(value, enum.Enum):
        yield ", ".join(f"`{member.name}` = {member.value}" for member in value)
    elif inspect.isclass(value):
        for name, member in interface.members(value).items():
            yield from _entry(f"{path}.{name}", member, depth + 1)


def _is_called(path: str, value: Any) -> bool:
    if inspect.isclass(value):
        return path.startswith("jsem.") and not issubclass(value, BaseException | enum.Enum)
    return callable(value)


def _signature(path: str, value: Any) -> str:
    plain = [own.replace(annotation=own.empty) for own in interface.parameters(value)]
    listed = str(inspect.Signature(plain))[1:-1]
    if len(path) + len(listed) > _LINE:
        lines = re.findall(rf"\S.{{0,{_LINE}}}(?:,(?= )|$)", listed)
        listed = "".join(f"\n    {line}" for line in lines) + "\n"
    return f"```python\n{path}({listed})\n```"


def _section(title: str, body: str) -> str:
    if title == "Examples":
        return f"```pycon\n{body}\n```"
    if title in ("", "Returns"):
        return body
    return "\n".join(
        f"- {', '.join(f'`{name}`' for name in names)}: {meaning}"
        for names, meaning in interface.entries(body)
    )


def _commands(path: str, command: App) -> Iterator[str]:
    if command.default_command is not None:
        arguments = command.assemble_argument_collection(parse_docstring=True)
        shown = [own for own in arguments if own.show]
        places = [own.name for own in shown if own.index is not None]
        yield f"## {path}"
        yield f"```text\n{' '.join([path, *places])} [OPTIONS]\n```"
        yield interface.sections(command.default_command)[""]
        yield "\n".join(["| Argument | Meaning |", "|---|---|", *map(_row, shown)])
    for name in command:
        if not name.startswith("-"):
            yield from _commands(f"{path} {name}", command[name])


def _row(argument: Any) -> str:
    words = [" ".join((argument.parameter.help or "").split())]
    if choices := argument.get_choices():
        words.append(f"One of {', '.join(f'`{choice}`' for choice in choices)}.")
    if argument.required:
        words.append("Required.")
    elif (default := argument.field_info.default) or type(default) is int:
        words.append(f"Default: `{default}`.")
    return f"| `{argument.name}` | {' '.join(words).replace('|', '&#124;')} |"
