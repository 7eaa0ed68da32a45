"""Frame scanning against pymavlink, and event rendering against libevents' Python parser, in one process."""

import io
import json
import lzma
import random
import sys
import timeit
from functools import partial

from pymavlink.dialects.v20 import all as dialect
from pyulog.libevents_parse.parser import Parser

from load.figures import Figure
from load.telemetry import generate_telemetry_frames
from mavevents import load_definitions
from mavevents.mavlink import messages
from mavevents.mavlink.frames import FrameReader, FrameWriter
from mavevents_workers.simulator.px4_events import build_metadata_json

_RENDERED_EVENT_COUNT = 20_000


def read_metadata(path):
    content = path.read_bytes()
    return lzma.decompress(content) if path.suffix == ".xz" else content


def _time_alternately(*functions):
    """Return the best of 15 run times of each function. They alternate, so that other load affects all alike."""
    rounds = [[timeit.timeit(function, number=1) for function in functions] for _ in range(15)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _parse_with_pymavlink(data):
    source = io.BytesIO(data)
    codec = dialect.MAVLink(None)
    codec.robust_parsing = True
    while chunk := source.read(4096):
        codec.parse_buffer(chunk)


def _find_events(data, prefix_size):
    return FrameReader({messages.EVENT}, prefix_size).feed(data)


def measure_scan(_, options):
    frames = generate_telemetry_frames(400)
    event_frame = FrameWriter(1, 1).build_frame(messages.pack_message(messages.Event(1, 1, 1)))
    frames[::100] = [event_frame] * len(frames[::100])
    tlog = options.tlog.read_bytes() if options.tlog else b"".join(bytes(8) + frame for frame in frames)
    stream = b"".join(frame.raw for frame in FrameReader(prefix_size=8).feed(tlog))
    if not stream:
        sys.exit(f"error: {options.tlog} contains no MAVLink frames")
    for name, data, prefix_size in (("stream", stream, 0), ("tlog", tlog, 8)):
        assert options.tlog or _find_events(data, prefix_size)  # a real tlog may contain no events
        peer_s, scan_s = _time_alternately(
            partial(_parse_with_pymavlink, stream), partial(_find_events, data, prefix_size)
        )
        result = f"{peer_s / scan_s:.1f}x faster: {len(data) / scan_s / 1e6:.0f} MB/s"
        yield Figure(f"scan {name}", result, peer_s >= 10 * scan_s)


def _encode_random_arguments(definition, rng):
    values = {}
    for argument in definition.arguments:
        if argument.enum:
            values[argument.name] = rng.choice(list(argument.enum.entries))
        elif argument.base_type == "float":
            values[argument.name] = rng.uniform(-100, 100)
        else:
            values[argument.name] = rng.randrange(100)
    return definition.encode(values).ljust(40, b"\0")


def _render_with_libevents(parser, events):
    for event_id, data in events:
        parsed = parser.parse(event_id, data)
        parsed.message()
        parsed.description()


def _render_with_definitions(definitions, events):
    for event_id, data in events:
        definition = definitions.events[event_id]
        definition.render(data)
        definition.unpack_values(data)


def measure_render(_, options):
    metadata = read_metadata(options.metadata) if options.metadata else build_metadata_json()
    definitions = load_definitions(metadata)
    parser = Parser()
    parser.load_definitions(json.loads(metadata))
    parser.set_profile("dev")
    rng = random.Random(1)
    all_events = [definition for definition in definitions if definition.namespace != "common"]
    with_arguments = [definition for definition in all_events if definition.arguments]
    for name, population in (("all", all_events), ("arguments", with_arguments)):
        sample = rng.choices(population, k=_RENDERED_EVENT_COUNT)
        events = [(definition.id, _encode_random_arguments(definition, rng)) for definition in sample]
        times = _time_alternately(
            partial(_render_with_libevents, parser, events), partial(_render_with_definitions, definitions, events)
        )
        peer_us, render_us = (seconds / len(events) * 1e6 for seconds in times)
        result = f"{peer_us / render_us:.1f}x faster: {render_us:.2f} µs an event against {peer_us:.1f} µs"
        yield Figure(f"render {name}", result, peer_us >= 12 * render_us)
