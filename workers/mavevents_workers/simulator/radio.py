"""Connects a simulated vehicle to a real link, and runs it in real time."""

import asyncio
import random
import time

from mavevents.events.component import REQUEST_MESSAGE_IDS
from mavevents.mavlink.frames import FrameWriter
from mavevents.mavlink.messages import HEARTBEAT, PARAM_REQUEST_READ
from mavevents_workers.bridge.links.address import LinkAddress
from mavevents_workers.bridge.links.link import FrameBatch, Link, PeerPath
from mavevents_workers.bridge.links.transports import create_link
from mavevents_workers.runtime.runner import wait_for_first
from mavevents_workers.simulator.scenarios import DEFAULT_SCENARIO, run_scenario, validate_scenario
from mavevents_workers.simulator.vehicles import Px4, SimulatedVehicle, make_vehicle

_POWER_OFF_DURATION_S = 2.0
_FAILSAFE_DELAY_S = 2.0
_RECEIVED_MESSAGE_IDS = REQUEST_MESSAGE_IDS | {HEARTBEAT, PARAM_REQUEST_READ}


class Radio:
    """Sends to the link's remote address, or else to the peer that sent last.

    `loss` is the probability that a frame is dropped, in each direction. Nothing is streamed before `boot`.
    """

    def __init__(
        self, vehicle: SimulatedVehicle, address: LinkAddress, loss: float = 0.0, seed: int | None = None
    ) -> None:
        self.vehicle = vehicle
        self.loss = loss
        self._link = create_link(address, _RECEIVED_MESSAGE_IDS, self._on_frames)
        self._writer = FrameWriter(vehicle.system, 1)
        self._rng = random.Random(seed)
        self._last_peer: PeerPath | None = None
        self._has_booted = asyncio.Event()

    async def run(self) -> None:
        """Open the link, and run the vehicle's timers until cancelled."""
        await self._link.open()
        try:
            await wait_for_first(self._link.keep_open(), self._run_timers())
        finally:
            self._link.close()

    async def wait_until_connected(self) -> None:
        while self._destination is None:
            await asyncio.sleep(0.01)

    def boot(self, uptime: float = 0.5) -> None:
        """Boot the vehicle, drop its unsent packets, and restart the frame sequence at 0."""
        self._writer = FrameWriter(self.vehicle.system, 1)
        self.vehicle.outgoing.clear()
        self.vehicle.boot(time.monotonic(), uptime)
        self._has_booted.set()

    def flush(self) -> None:
        """Send the vehicle's outgoing packets."""
        for packet in self.vehicle.take_outgoing():
            frame = self._writer.build_frame(packet)
            if self._destination and self._rng.random() >= self.loss:
                self._destination.send(frame)

    @property
    def _destination(self) -> PeerPath | None:
        return self._link.remote_path or self._last_peer

    async def _run_timers(self) -> None:
        await self.wait_until_connected()
        await self._has_booted.wait()
        while True:
            self.vehicle.on_timer(time.monotonic())
            self.flush()
            await asyncio.sleep(self.vehicle.deadline - time.monotonic())

    def _on_frames(self, _: Link, batch: FrameBatch) -> None:
        for peer, frames in batch:
            self._last_peer = peer
            for frame in frames:
                if self._rng.random() >= self.loss:
                    self.vehicle.on_frame(frame, time.monotonic())
        self.flush()


async def run_simulation(
    address: LinkAddress,
    system: int,
    autopilot: str = "px4",
    speed: float = 1,
    loss: float = 0,
    story: str = DEFAULT_SCENARIO,
) -> None:
    """Repeat the scenario `story` at `speed` times real time, with a power cycle after each run, until cancelled."""
    vehicle = make_vehicle(autopilot, system, time.monotonic())
    validate_scenario(vehicle, story)
    vehicle.time_scale = speed
    if isinstance(vehicle, Px4):
        vehicle.failsafe_delay = _FAILSAFE_DELAY_S / speed
    radio = Radio(vehicle, address, loss)
    await wait_for_first(radio.run(), _repeat_scenario(radio, story, speed))


async def _repeat_scenario(radio: Radio, scenario: str, speed: float) -> None:
    vehicle = radio.vehicle
    normal_loss = radio.loss
    await radio.wait_until_connected()
    while True:
        radio.boot()
        for delay in run_scenario(vehicle, scenario):
            if speed > 1:  # the firmware's reporting delays would outlast the shortened steps
                vehicle.send_state()
            radio.flush()
            await asyncio.sleep(delay / speed)
            vehicle.on_timer(time.monotonic())
        radio.loss = 1.0
        await asyncio.sleep(_POWER_OFF_DURATION_S)
        radio.loss = normal_loss
