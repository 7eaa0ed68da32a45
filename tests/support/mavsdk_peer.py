"""Runs MAVSDK as a ground station in a separate process.

Usage: mavsdk_peer.py CONNECTION_URL OUTPUT_PATH

Each callback is appended to OUTPUT_PATH as a JSON line. Each line on standard input is the id of a component whose
metadata is to be requested; MAVSDK requests only the autopilot's automatically.
"""

import json
import sys

from mavsdk import ComponentType, Configuration, Mavsdk
from mavsdk.plugins.component_metadata import ComponentMetadata
from mavsdk.plugins.events import Events


def write_record(**fields):
    with open(sys.argv[2], "a") as file:
        print(json.dumps(fields), file=file)


def on_event(event, _):
    write_record(kind="event", component=event.compid, message=event.message)


def on_metadata(update, _):
    write_record(kind="metadata", component=update.compid)


def on_report(report, _):
    mode = report.current_mode_intention
    write_record(kind="report", can_arm=mode.can_arm_or_run, problems=[problem.message for problem in mode.problems])


sdk = Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION))
sdk.add_any_connection(sys.argv[1])
write_record(kind="listening")
system = sdk.first_autopilot(60)
events = Events(system)
metadata = ComponentMetadata(system)
events.subscribe_events(on_event)
metadata.subscribe_metadata_available(on_metadata)
events.subscribe_health_and_arming_checks(on_report)
write_record(kind="subscribed")
for line in sys.stdin:
    metadata.request_component(int(line))
