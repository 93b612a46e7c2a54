"""Structural econometrics in JAX: estimators and samplers, thousands of replicates at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsem import bayes, blocks, bounds, gb2, linear, study
    from jsem.blocks.front import reduced_form
    from jsem.engine.status import Status
    from jsem.errors import InputError, MixingWarning, PrecisionWarning, ReadingWarning
    from jsem.fitting import fit
    from jsem.io.model_file import read_model
    from jsem.io.panel_file import read_panel_study
    from jsem.io.saved import load
    from jsem.io.study_file import read_coverage_study, read_study
    from jsem.io.tables import read_table
    from jsem.linear.diagnosis import diagnose
    from jsem.report.comparison import compare
    from jsem.study.coverage_study import CoverageStudy
    from jsem.study.custom import replicate
    from jsem.study.panel_study import PanelStudy
    from jsem.study.regressors import NormalRegressors
    from jsem.study.scenario import Scenario
    from jsem.study.study import Study
    from jsem.system.system import System

__version__ = "0.1.0"

__all__ = [
    "CoverageStudy",
    "InputError",
    "MixingWarning",
    "NormalRegressors",
    "PanelStudy",
    "PrecisionWarning",
    "ReadingWarning",
    "Scenario",
    "Status",
    "Study",
    "System",
    "bayes",
    "blocks",
    "bounds",
    "compare",
    "diagnose",
    "fit",
    "gb2",
    "linear",
    "load",
    "read_coverage_study",
    "read_model",
    "read_panel_study",
    "read_study",
    "read_table",
    "reduced_form",
    "replicate",
    "study",
]

# Names load on first use, so that the command line can answer, and set up devices, before JAX
# loads.
_HOMES = {
    "CoverageStudy": "study.coverage_study",
    "InputError": "errors",
    "MixingWarning": "errors",
    "NormalRegressors": "study.regressors",
    "PanelStudy": "study.panel_study",
    "PrecisionWarning": "errors",
    "ReadingWarning": "errors",
    "Scenario": "study.scenario",
    "Status": "engine.status",
    "Study": "study.study",
    "System": "system.system",
    "compare": "report.comparison",
    "diagnose": "linear.diagnosis",
    "fit": "fitting",
    "load": "io.saved",
    "read_coverage_study": "io.study_file",
    "read_model": "io.model_file",
    "read_panel_study": "io.panel_file",
    "read_study": "io.study_file",
    "read_table": "io.tables",
    "reduced_form": "blocks.front",
    "replicate": "study.custom",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jsem.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jsem.{name}")
    raise AttributeError(f"module 'jsem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
