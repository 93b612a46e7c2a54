"""Structural econometrics in JAX: estimators and samplers, thousands of replicates at a time."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jsem import bayes, gb2, linear, study
    from jsem.engine.status import Status
    from jsem.errors import InputError, MixingWarning
    from jsem.fitting import fit
    from jsem.io.model_file import read_model
    from jsem.io.panel_file import read_panel_study
    from jsem.io.study_file import read_study
    from jsem.study.panel_study import PanelStudy
    from jsem.study.scenario import NormalRegressors, Scenario
    from jsem.study.study import Study
    from jsem.system.system import System

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "MixingWarning",
    "NormalRegressors",
    "PanelStudy",
    "Scenario",
    "Status",
    "Study",
    "System",
    "bayes",
    "fit",
    "gb2",
    "linear",
    "read_model",
    "read_panel_study",
    "read_study",
    "study",
]

# Names load on first use, so that the command line can answer, and set up devices, before JAX
# loads.
_HOMES = {
    "InputError": "errors",
    "MixingWarning": "errors",
    "NormalRegressors": "study.scenario",
    "PanelStudy": "study.panel_study",
    "Scenario": "study.scenario",
    "Status": "engine.status",
    "Study": "study.study",
    "System": "system.system",
    "fit": "fitting",
    "read_model": "io.model_file",
    "read_panel_study": "io.panel_file",
    "read_study": "io.study_file",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"jsem.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"jsem.{name}")
    raise AttributeError(f"module 'jsem' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
