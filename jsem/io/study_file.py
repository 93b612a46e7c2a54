"""Study files, and the studies that come with jsem."""

from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from jsem.errors import InputError, suggest
from jsem.io.files import read_toml, require_keys
from jsem.io.model_file import MODEL_KEYS, STUDY_KEYS, system_of
from jsem.io.tables import read_table
from jsem.study.scenario import NormalRegressors, Scenario
from jsem.study.study import Study

EXAMPLES = Path(__file__).parents[1] / "examples"


def read_study(design: str | PathLike[str]) -> Study:
    """The study in a file, or the bundled study of that name."""
    path = study_path(design, "linear")
    document = read_toml(path)
    required = ["equations", "coefficients", "scenarios", "sample_sizes", "estimators"]
    require_keys(str(path), document, required, MODEL_KEYS + STUDY_KEYS)
    options = {key: document[key] for key in STUDY_KEYS if key in document}
    if not isinstance(options["scenarios"], list):
        raise InputError(f"{path}: each scenario needs a [[scenarios]] heading, in double brackets")
    options["scenarios"] = [_scenario(entry, path.parent) for entry in options["scenarios"]]
    return Study(system_of(document), **options)


def study_path(design: str | PathLike[str], family: str) -> Path:
    path = Path(design)
    if path.is_file() or path.suffix or len(path.parts) > 1:
        return path
    bundled = {file.stem: file for file in sorted((EXAMPLES / family).glob("*.toml"))}
    if path.name not in bundled:
        raise InputError(
            f"no file or bundled study is named {path.name!r}. {suggest(path, bundled)}"
        )
    return bundled[path.name]


def _scenario(entry: Any, folder: Path) -> Scenario:
    require_keys("a scenario", entry, ["name", "errors", "exogenous"], ["coefficients"])
    where = f"scenario {entry['name']!r}"
    require_keys(f"the errors of {where}", entry["errors"], ["covariance"])
    return Scenario(
        str(entry["name"]),
        error_covariance=entry["errors"]["covariance"],
        exogenous=_exogenous(f"the exogenous table of {where}", entry["exogenous"], folder),
        coefficients=entry.get("coefficients"),
    )


def _exogenous(
    where: str, entry: Any, folder: Path
) -> NormalRegressors | pd.DataFrame | dict[int, pd.DataFrame]:
    if not isinstance(entry, dict) or "file" not in entry:
        require_keys(where, entry, ["names", "covariance"], ["mean", "redraw", "file"])
        return NormalRegressors(**entry)
    require_keys(where, entry, ["file"])
    files = entry["file"]
    if isinstance(files, str):
        return read_table(folder / files)
    if isinstance(files, dict) and all(
        n.isdecimal() and isinstance(f, str) for n, f in files.items()
    ):
        return {int(size): read_table(folder / name) for size, name in files.items()}
    raise InputError(f"{where}: 'file' must be a path, or a table from sample sizes to paths")
