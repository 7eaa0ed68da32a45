"""Marks the `vehicle:` key of a dead bridge as stale, for readers that use Redis directly."""

from mavevents.bus.storage import routes
from mavevents.bus.storage.session import Session

# Returns the key's value, or nil if it has none. A changed link means that a bridge is writing, so nothing is changed.
# KEYS: the link and the vehicle. ARGV: the expected link.
_MARK_STALE_SCRIPT = """
local link = redis.pcall('GET', KEYS[1])
local vehicle = redis.pcall('GET', KEYS[2])
if (type(link) == 'string' and link or '') ~= ARGV[1] or type(vehicle) ~= 'string' then return false end
local stale_vehicle, replacement_count = string.gsub(vehicle, '"stale":false', '"stale":true')
if replacement_count > 0 then
  redis.call('SET', KEYS[2], stale_vehicle)
  redis.pcall('PUBLISH', KEYS[2], stale_vehicle)
end
return stale_vehicle
"""


async def mark_vehicle_stale(session: Session, drone_id: str, expected_link: bytes | None) -> bytes | None:
    """Mark the key if the `link:` key still holds `expected_link`, and return its value. Otherwise return None."""
    keys = [session.build_key(route, drone_id) for route in (routes.LINK, routes.VEHICLE)]
    value: bytes | None = await session.connection.execute(
        "EVAL", _MARK_STALE_SCRIPT, len(keys), *keys, expected_link or b""
    )
    return value
