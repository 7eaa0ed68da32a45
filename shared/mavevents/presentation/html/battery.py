"""Renders a flight's battery curves, on the time axis of its strip."""

from itertools import groupby
from operator import attrgetter

from mavevents.models.history import BatteryPoint, FlightRecord
from mavevents.presentation.html.markup import Element, create_element

_MARGIN_PERCENT = 3
_MIN_VOLTAGE_RANGE_V = 1.0  # so that noise does not fill the chart


def render_battery_charts(flight: FlightRecord, axis_duration_s: float) -> list[Element]:
    """Return one chart for each battery, with a solid line for the charge and a dashed one for the voltage."""
    curves = {battery_id: list(points) for battery_id, points in groupby(flight.battery, attrgetter("id"))}
    return [
        _render_chart(f"Battery {battery_id + 1}: " if len(curves) > 1 else "", curve, axis_duration_s)
        for battery_id, curve in curves.items()
    ]


def _render_chart(caption_prefix: str, curve: list[BatteryPoint], axis_duration_s: float) -> Element:
    charges = [(point.at, float(point.percent)) for point in curve if point.percent is not None]
    voltages = [(point.at, point.voltage) for point in curve if point.voltage is not None]
    captions = []
    lines = []
    if charges:
        captions.append(f"{charges[0][1]:.0f}% to {charges[-1][1]:.0f}%")
        lines.append(_render_line("charge", charges, axis_duration_s, 0, 100))
    if voltages:
        lowest_v = min(voltage for _, voltage in voltages)
        highest_v = max(voltage for _, voltage in voltages)
        bottom_v = min(lowest_v, highest_v - _MIN_VOLTAGE_RANGE_V)
        captions.append(f"between {highest_v:.1f} V and {lowest_v:.1f} V (dashed)")
        lines.append(_render_line("voltage", voltages, axis_duration_s, bottom_v, highest_v))
    caption = caption_prefix + ", ".join(captions)
    chart = create_element("svg", "", *lines, viewBox="0 0 100 100", preserveAspectRatio="none", role="img")
    chart["attributes"]["aria-label"] = caption
    return create_element("div", "height battery-chart", create_element("span", "", caption), chart)


def _render_line(
    class_name: str, samples: list[tuple[float, float]], axis_duration_s: float, bottom: float, top: float
) -> Element:
    """A curve has a point only where its value changes, so the last value extends to the end of the axis."""
    vertices = []
    for flight_time, value in (*samples, (axis_duration_s, samples[-1][1])):
        x = min(100.0, 100 * flight_time / axis_duration_s)
        y = _MARGIN_PERCENT + (100 - 2 * _MARGIN_PERCENT) * (top - value) / (top - bottom)
        vertices.append(f"{x:.2f},{y:.2f}")
    return create_element("polyline", class_name, points=" ".join(vertices))
