"""Collects a worker's timing report, and schedules periodic work without drift."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from mavevents.models.workers import InputTiming, OutputTiming, Statistic, TimingReport


def compute_next_cycle(due: float, period: float, now: float) -> float:
    """Return the first time after `now` that is a whole number of periods after `due`. Missed cycles are skipped."""
    elapsed_periods = max(0.0, now - due) // period
    return due + (elapsed_periods + 1) * period


async def iterate_cycles(period: float) -> AsyncIterator[float]:
    """Yield immediately and then once per `period` seconds. Each value is the delay after the due time, in seconds."""
    loop = asyncio.get_running_loop()
    due = loop.time()
    while True:
        yield max(0.0, loop.time() - due)
        due = compute_next_cycle(due, period, loop.time())
        await asyncio.sleep(due - loop.time())


class _DurationSamples:
    """Running statistics of durations, in constant memory."""

    def __init__(self) -> None:
        self._count = 0
        self._sum = 0.0
        self._sum_of_squares = 0.0
        self._min = math.inf
        self._max = 0.0

    def add(self, duration_s: float) -> None:
        self._count += 1
        self._sum += duration_s
        self._sum_of_squares += duration_s * duration_s
        if duration_s < self._min:
            self._min = duration_s
        if duration_s > self._max:
            self._max = duration_s

    def to_statistic(self) -> Statistic | None:
        if not self._count:
            return None
        # Rounding errors can put the mean outside the range, and make the variance negative.
        mean = min(max(self._sum / self._count, self._min), self._max)
        variance = max(0.0, self._sum_of_squares / self._count - mean * mean)
        return Statistic(
            min=_round_to_three_digits(self._min),
            mean=_round_to_three_digits(mean),
            max=_round_to_three_digits(self._max),
            deviation=_round_to_three_digits(math.sqrt(variance)),
        )


def _round_to_three_digits(value: float) -> float:
    """Further digits are noise, and the report may be sent over a modem each second."""
    return float(f"{value:.3g}")


@dataclass(slots=True)
class _InputCounters:
    count: int = 0
    latency: _DurationSamples = field(default_factory=_DurationSamples)
    handler_time: _DurationSamples = field(default_factory=_DurationSamples)


@dataclass(slots=True)
class _OutputCounters:
    count: int = 0
    size: int = 0
    error_count: int = 0


class TimingCollector:
    """Accumulates the measurements between two reports. The worker sets `backlogs` and `counters` directly."""

    def __init__(self) -> None:
        self._inputs: dict[str, _InputCounters] = defaultdict(_InputCounters)
        self._outputs: dict[str, _OutputCounters] = defaultdict(_OutputCounters)
        self.backlogs: dict[str, int] = {}
        self.counters: dict[str, int] = {}

    def record_input(self, name: str, count: int, duration_s: float, latency_s: float | None = None) -> None:
        """Record a wake-up that handled `count` items of the input `name` in a total of `duration_s`."""
        counters = self._inputs[name]
        counters.count += count
        counters.handler_time.add(duration_s / max(count, 1))
        if latency_s is not None:
            counters.latency.add(max(0.0, latency_s))

    def record_output(self, name: str, size: int, *, failed: bool = False) -> None:
        """Record a write of `size` bytes to the output `name`. A failed write counts only as an error."""
        counters = self._outputs[name]
        if failed:
            counters.error_count += 1
        else:
            counters.count += 1
            counters.size += size

    def take_report(self, worker: str) -> TimingReport:
        """Return the report and reset the measurements. Later reports keep every name, with zero counts."""
        inputs = {}
        for name in dict.fromkeys([*self._inputs, *self.backlogs]):
            counters = self._inputs[name]
            inputs[name] = InputTiming(
                count=counters.count,
                latency=counters.latency.to_statistic(),
                handler=counters.handler_time.to_statistic(),
                backlog=self.backlogs.get(name, 0),
            )
            self._inputs[name] = _InputCounters()
        outputs = {}
        for name, output in self._outputs.items():
            outputs[name] = OutputTiming(count=output.count, size=output.size, errors=output.error_count)
            self._outputs[name] = _OutputCounters()
        return TimingReport(
            worker_id=worker, timestamp=time.time(), inputs=inputs, outputs=outputs, counters=self.counters
        )
