"""`jsem examples`."""

from pathlib import Path

from jsem.io.examples import catalogue, copy_example


def examples(name: str | None = None, folder: Path | None = None, /) -> None:
    """List the bundled examples, or copy one out to edit.

    Args:
        name: The example to copy.
        folder: Where to put it (a new folder of its name).
    """
    listed = catalogue()
    if name is None:
        for own, example in listed.items():
            print(f"{own} ({example['family']})\n    {example['about']}")
        print("\njsem examples NAME copies one out. A study also runs by name: jsem study NAME.")
        return
    folder = Path(name) if folder is None else folder
    copied = copy_example(name, folder)
    print(f"Copied {', '.join(path.name for path in copied)} to {folder}. In that folder, run:")
    print(f"    {listed[name]['command']}")
