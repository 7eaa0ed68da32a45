"""Imports run one way. See docs/architecture.md."""

import ast
import functools
import re

import pytest

from mavevents.bus.storage.routes import WORKERS
from support.rig import REPOSITORY_ROOT

LIBRARY_ROOT = REPOSITORY_ROOT / "shared/mavevents"
WORKERS_ROOT = REPOSITORY_ROOT / "workers/mavevents_workers"
SOURCE_FILES = {
    ".".join(file.relative_to(root.parent).with_suffix("").parts): file
    for root in (LIBRARY_ROOT, WORKERS_ROOT)
    for file in root.rglob("*.py")
}
# Each layer may import only those before it.
LAYERS = [
    "models",
    "definitions",
    "mavlink",
    "autopilots",
    "events",
    "vehicles",
    "state",
    "history",
    "logs",
    "presentation",
    "bus",
    "client",
]


@functools.cache
def get_imports(file):
    """Return the dotted name of everything that `file` imports."""
    names = set()
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Import):
            names.update(alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            names.update(f"{node.module}.{alias.name}" for alias in node.names)
    return names


def find_imports(directory, packages):
    """Return what the files below `directory` import from `packages`."""
    files = list(directory.rglob("*.py"))
    assert files
    pattern = re.compile(rf"({'|'.join(map(re.escape, packages))})\b")
    return sorted({name for file in files for name in get_imports(file) if pattern.match(name)})


def list_packages(root):
    return sorted(path.parent.name for path in root.glob("*/__init__.py"))


def test_every_library_package_is_a_layer():
    assert list_packages(LIBRARY_ROOT) == sorted(LAYERS)


def test_every_worker_module_is_in_a_package():
    assert sorted(path.name for path in WORKERS_ROOT.glob("*.py")) == ["__init__.py", "__main__.py"]


@pytest.mark.parametrize("layer", LAYERS)
def test_layer_imports_only_earlier_layers(layer):
    later_layers = [f"mavevents.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]]
    assert find_imports(LIBRARY_ROOT / layer, ["mavevents_workers", *later_layers]) == []


@pytest.mark.parametrize("layer", LAYERS[: LAYERS.index("bus")])
def test_logic_layer_imports_no_network_library(layer):
    assert find_imports(LIBRARY_ROOT / layer, ["asyncio", "redis", "socket"]) == []


@pytest.mark.parametrize("package", [*WORKERS, "runtime"])
def test_worker_imports_only_library_and_runtime(package):
    other_packages = set(list_packages(WORKERS_ROOT)) - {package, "runtime"}
    assert find_imports(WORKERS_ROOT / package, [f"mavevents_workers.{name}" for name in other_packages]) == []


def test_presentation_imports_no_log_format_internals():
    log_formats = [f"mavevents.logs.{name}" for name in ("tlog", "ulog", "dataflash")]
    assert find_imports(LIBRARY_ROOT / "presentation", log_formats) == []


def test_no_two_modules_import_each_other():
    dependencies = {}
    for module, file in SOURCE_FILES.items():
        names = get_imports(file)
        dependencies[module] = SOURCE_FILES.keys() & {*names, *(name.rpartition(".")[0] for name in names)}
    cycles = [
        (module, other) for module in SOURCE_FILES for other in dependencies[module] if module in dependencies[other]
    ]
    assert cycles == []


def test_only_firmware_specific_packages_name_an_autopilot():
    exempt_modules = "autopilots simulator testing ulog dataflash logs.correlation mavlink.messages storage.legacy"
    exempt = re.compile(rf"\.({'|'.join(exempt_modules.split())})\b")
    autopilot_import = re.compile(r"\b(PX4|ARDUPILOT)$|autopilots\.(px4|ardupilot)")
    offenders = [
        module
        for module, file in SOURCE_FILES.items()
        if not exempt.search(module)
        and (
            any(map(autopilot_import.search, get_imports(file))) or re.search(r"\.(PX4|ARDUPILOT)\b", file.read_text())
        )
    ]
    assert offenders == []
