"""Every name that a release offered stays where it was."""

from importlib import import_module

import pytest

ERRORS = (
    "BusyError DivergedError JobCanceledError JobNotFinishedError JobNotFoundError LimitError ProxflowError "
    "RequestError ServiceError SolveError UnauthorizedError UnavailableError UnreachableError"
)
RELEASED = {
    "proxflow": f"AsyncClient Client Limits Request Result propagate propagate_many validate warm_up {ERRORS}",
    "proxflow.errors": ERRORS,
    "proxflow.result": "CsvTable Estimate History Marginal Mixture Result",
    "proxflow.solve": "propagate validate",
    "proxflow.client": "AsyncClient Client",
    "proxflow.examples": "example example_names",
    "proxflow.plots": "figure png",
    "proxflow.stonesoup": "SdePredictor",
    "service.app": "create_app",
    "service.cli": "app main",
    "service.settings": "Settings load_settings",
}


@pytest.mark.parametrize("module", RELEASED)
def test_a_released_name_can_be_imported(module):
    assert [name for name in RELEASED[module].split() if not hasattr(import_module(module), name)] == []
