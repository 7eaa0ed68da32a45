"""The package's exports, its lazy imports, and the method signatures in docs/library.md."""

import inspect
import json
import re
import subprocess
import sys

import pytest

import mavevents
from mavevents import Arming, AsyncClient, Client
from support.rig import REPOSITORY_ROOT

LIBRARY_PAGE = (REPOSITORY_ROOT / "docs/library.md").read_text()
METHOD_TABLES = LIBRARY_PAGE[LIBRARY_PAGE.index("\n| ") :]


@pytest.mark.integration
@pytest.mark.parametrize(
    ("names", "forbidden_modules"),
    [
        ("AsyncClient, Client", {"pymavlink", "numpy", "redis", "mavevents_workers"}),
        ("load_definitions, read_log", {"redis", "hiredis", "asyncio", "mavevents_workers"}),
    ],
    ids=["client", "parser"],
)
def test_import_loads_no_unrelated_dependency(names, forbidden_modules):
    program = f"import sys; from mavevents import {names}; ({names}); print(*sys.modules)"
    loaded_modules = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert forbidden_modules.intersection(loaded_modules) == set()


def test_every_exported_name_resolves():
    assert [getattr(mavevents, name).__name__ for name in mavevents.__all__] == mavevents.__all__


@pytest.mark.parametrize("client_class", [AsyncClient, Client])
@pytest.mark.parametrize("method_name", [name for name in vars(AsyncClient) if not name.startswith("_")])
def test_method_has_documented_parameters(client_class, method_name):
    documented_signature = re.search(rf"`{method_name}\((.*?)\)`", METHOD_TABLES)[1]
    documented_names = re.findall(r"(?:^|, )\**(\w+)", documented_signature)
    parameters = inspect.signature(getattr(client_class, method_name)).parameters
    assert [name for name in parameters if name not in ("self", "of")] == documented_names  # `of` has its own section


@pytest.mark.parametrize(("can_arm", "expected_ready"), [("true", True), ("false", False), ("unknown", False)])
def test_arming_ready_is_derived_and_not_serialized(can_arm, expected_ready):
    arming = Arming(can_arm=can_arm, armed="false", mode="loiter", reasons=())
    assert arming.ready is expected_ready
    assert "ready" not in json.loads(arming.to_json())
