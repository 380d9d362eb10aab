"""Dynamic discrete choice estimation with neural utilities, as model training."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Loaded on first use, so that importing the package does not import torch.
_EXPORTS = {
    "estimate": "estimation.api",
    "Problem": "mdp.problem",
    "Panel": "mdp.panel",
    "DenseTransitions": "mdp.transitions",
    "SparseTransitions": "mdp.transitions",
    "FactoredTransitions": "mdp.factored",
    "Factor": "mdp.factored",
    "NestedLogit": "mdp.shocks",
    "solve_bellman": "mdp.bellman",
    "simulate_panel": "mdp.simulation",
    "LinearUtility": "utility.linear",
    "NetworkUtility": "utility.network",
    "ModuleUtility": "utility.module",
    "Architecture": "utility.architecture",
    "Result": "results.result",
    "MixtureResult": "results.mixture",
    "counterfactual": "results.counterfactual",
    "compare": "results.comparison",
    "simulate": "results.counterfactual",
    "EstimationModule": "training.module",
    "PanelDataModule": "data.base",
    "FirstStage": "first_stage.outcome",
    "InventoryDataModule": "data.inventory.module",
    "RustBusDataModule": "data.rust_bus",
    "DetergentDataModule": "data.detergent.module",
    "TableDataModule": "data.table.module",
    "InputError": "errors",
    "ConvergenceError": "errors",
    "EstimationWarning": "errors",
}
__all__ = list(_EXPORTS)


def __getattr__(name: str) -> Any:
    if name not in _EXPORTS:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_EXPORTS[name]}"), name)


def __dir__() -> list[str]:
    return __all__
