"""The strict validation of metadata."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mavevents import load_definitions, validate_definitions
from mavevents.definitions.builtin import build_common_component
from mavevents.definitions.codegen import generate_module
from mavevents_workers.simulator.px4_events import build_metadata_json, compute_sub_id
from support.samples import SPRAY_METADATA, encode_json, make_enum_definition

COMPONENT = "/components/1"
PLAIN_EVENT_NAME = "commander_landing_detected"


def get_event_path(name, group="default"):
    return f"{COMPONENT}/event_groups/{group}/events/{compute_sub_id(name)}"


PLAIN_EVENT = get_event_path(PLAIN_EVENT_NAME)
APPEND_EVENT = get_event_path("commander_failsafe_enter_generic")
SUMMARY_EVENT = get_event_path("commander_arming_check_summary", "arming_check")
CHECK_EVENT = get_event_path("check_modes_mission", "arming_check")


def modify_metadata(*assignments):
    """Return the simulator's valid metadata after applying each (JSON path, value)."""
    document = json.loads(build_metadata_json())
    for path, value in assignments:
        *parent_keys, last_key = path[1:].split("/")
        node = document
        for key in parent_keys:
            node = node[int(key) if isinstance(node, list) else key]
        node[int(last_key) if isinstance(node, list) else last_key] = value
    return json.dumps(document).encode()


def iter_json_paths(node, path=""):
    if not isinstance(node, dict | list):
        return
    for key, child in node.items() if isinstance(node, dict) else enumerate(node):
        yield f"{path}/{key}"
        yield from iter_json_paths(child, f"{path}/{key}")


@pytest.mark.parametrize(
    "content",
    [
        pytest.param(build_metadata_json(), id="simulator"),
        pytest.param(encode_json(SPRAY_METADATA), id="sample"),
        pytest.param(encode_json({"version": 2, "components": {"0": build_common_component()}}), id="common"),
    ],
)
def test_bundled_definitions_are_valid(content):
    assert validate_definitions(content) == []


@pytest.mark.parametrize(
    ("path", "value", "path_suffix", "expected"),
    [
        ("/version", 1, "", "must be 2"),
        ("/extra", 1, "", "unknown property"),
        ("/components/256", {"namespace": "x"}, "", "from 0 to 255"),
        ("/components/2", {"namespace": "px4"}, "/namespace", "already used"),
        ("/components/2", {"namespace": "Big"}, "/namespace", "lower-case"),
        ("/components/2", {}, "", "'namespace' is missing"),
        (f"{COMPONENT}/supported_protocols/0", "magic", "", "must be one of"),
        (f"{COMPONENT}/navigation_mode_groups/groups/3", [-1], "", "custom_mode"),
        (f"{COMPONENT}/enums/colour", {"type": "uint8_t"}, "", "ends in _t"),
        (f"{COMPONENT}/enums/x_t", {"type": "float"}, "/type", "not an integer type"),
        (f"{COMPONENT}/enums/x_t", make_enum_definition("uint8_t", {256: "x"}), "/entries/256", "from 0 to 255"),
        (
            f"{COMPONENT}/enums/x_t",
            make_enum_definition("uint8_t", {3: "x"}, is_bitfield=True),
            "/entries/3",
            "single bit",
        ),
        (f"{COMPONENT}/enums/failsafe_action_t/entries/0/name", "Up", "", "lower-case"),
        (f"{COMPONENT}/event_groups/Other", {"events": {}}, "", "lower-case"),
        (
            f"{COMPONENT}/event_groups/z",
            {"events": {str(compute_sub_id(PLAIN_EVENT_NAME)): {"name": "x", "message": "m"}}},
            f"/events/{compute_sub_id(PLAIN_EVENT_NAME)}",
            f"sub id {compute_sub_id(PLAIN_EVENT_NAME)}",
        ),
        (
            f"{COMPONENT}/event_groups/z",
            {"events": {"9": {"name": PLAIN_EVENT_NAME, "message": "m"}}},
            "/events/9/name",
            "already used",
        ),
        (
            f"{COMPONENT}/event_groups/z",
            {"events": {"16777216": {"name": "x", "message": "m"}}},
            "/events/16777216",
            "16777215",
        ),
        (f"{PLAIN_EVENT}/name", "a b", "", "identifier"),
        (f"{PLAIN_EVENT}/message", "", "", "1 to 120"),
        (f"{PLAIN_EVENT}/message", "x" * 121, "", "1 to 120"),
        (f"{PLAIN_EVENT}/message", "a\nb", "", "one line"),
        (f"{PLAIN_EVENT}/message", 3, "", "must be a string"),
        (f"{PLAIN_EVENT}/instance_arg_index", 0, "", "names no argument"),
        (f"{PLAIN_EVENT}/arguments", [{"name": "a", "type": "gone_t"}], "/0/type", "known enum"),
        (
            f"{PLAIN_EVENT}/arguments",
            [{"name": name, "type": "uint64_t"} for name in "abcd"],
            "",
            "32 bytes; the limit is 25",
        ),
        (f"{PLAIN_EVENT}/type", "summary", "", "only in the groups"),
        (f"{PLAIN_EVENT}/type", "other", "", "must be 'summary' or"),
        (f"{CHECK_EVENT}/type", "append_health_and_arming_messages", "", "only in the group default"),
        (f"{APPEND_EVENT}/arguments", [{"name": name, "type": "uint8_t"} for name in "ab"], "", "a uint32_t"),
        (f"{SUMMARY_EVENT}/arguments", [], "", "takes chunk_idx"),
        (f"{CHECK_EVENT}/arguments", [], "", "health_component_index"),
        (f"{APPEND_EVENT}/description", "<b>x</b>", "", "unknown tag"),
        (f"{APPEND_EVENT}/description", '<profile name="x">y</profile>', "", "needs a name"),
        (f"{APPEND_EVENT}/description", "<a><a>x</a></a>", "", "nested"),
        (f"{APPEND_EVENT}/description", "<param>x", "", "never closed"),
        (f"{APPEND_EVENT}/description", "x</param>", "", "has no opening tag"),
        (f"{APPEND_EVENT}/description", "<a><param>x</a></param>", "", "comes before </param>"),
        (f"{APPEND_EVENT}/description", "a > b", "", "stray '>'"),
        (f"{APPEND_EVENT}/description", "a { b", "", "stray '{'"),
        (f"{APPEND_EVENT}/description", "{3}", "", "names no argument"),
        (f"{APPEND_EVENT}/description", "{1km}", "", "unknown unit 'km'"),
        (f"{APPEND_EVENT}/description", "see https://e.org", "", "bare URL"),
    ],
)
def test_violation_is_reported_at_its_path(path, value, path_suffix, expected):
    (fault,) = validate_definitions(modify_metadata((path, value)))
    assert fault.path == path + path_suffix
    assert expected in fault.message


def test_all_faults_are_reported_together_including_duplicate_keys():
    content = modify_metadata(("/version", 3), (f"{SUMMARY_EVENT}/arguments/1/type", "navigation_mode_group_t"))
    content = content.replace(b'"name": "commander_armed_by"', b'"name": "x", "name": "commander_armed_by"')
    paths = [fault.path for fault in validate_definitions(content)]
    assert paths[:3] == [f"{get_event_path('commander_armed_by')}/name", "/version", f"{SUMMARY_EVENT}/arguments"]


def test_higher_max_argument_bytes_accepts_larger_arguments():
    content = modify_metadata((f"{PLAIN_EVENT}/arguments", [{"name": name, "type": "uint64_t"} for name in "abcd"]))
    assert validate_definitions(content, max_argument_bytes=40) == []


@pytest.mark.integration
@settings(max_examples=100)
@given(
    path=st.sampled_from(list(iter_json_paths(json.loads(build_metadata_json())))[2:]),
    value=st.sampled_from([None, 7, -1.5, True, "x", [], [[]], {}, {"a": {}}]),
)
def test_any_invalid_value_is_a_fault_if_the_loader_skips_it_and_crashes_no_tool(path, value):
    content = modify_metadata((path, value))
    definitions = load_definitions(content)
    assert validate_definitions(content) or not definitions.warnings
    compile(generate_module(definitions), "generated", "exec")
