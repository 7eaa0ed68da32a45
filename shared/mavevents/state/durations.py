"""Every duration on which the state machine decides, in seconds, each with its reason.

The state follows from the conditions that are active. These durations only bound how far one message can lag behind
another, and so how long a change stays pending. An emergency is never pending.
"""

# Flight

# Heartbeats are sent at 1 Hz, so the mode that belongs to a text is known this long after the text.
HEARTBEAT_DELAY_S = 1.2
# A text, a sensor bit and a mode change within this window have one cause. It allows for one lost message.
CORRELATION_WINDOW_S = 2.5
# The same window in an onboard log, which records a fault and its mode change together.
LOG_CORRELATION_WINDOW_S = 0.5
# PX4 holds for 5 s before it acts on a fault, and may announce nothing until then.
MAX_FAULT_LEAD_S = 7.5
# Texts that are sent together arrive within this time, such as a Plane's disarm and the crash that caused it.
TEXT_BURST_S = 0.3
# PX4 sends a report at most every 2 s. A failsafe without a cause waits this long for one.
REPORT_DELAY_S = 2.1
# Inputs closer than this are simultaneous. Two `failsafe` changes are kept this far apart, so that they have an order.
MIN_FAILSAFE_INTERVAL_S = 0.05
# A vehicle that was disarmed in the air falls at 10 m/s after this time. One that is still at rest is on a surface.
FALL_DETECTION_TIME_S = 1.0
# After a disarm without a landing, the wait for a position that distinguishes a roof from a fall.
POSITION_TIMEOUT_S = 3.0
# A dive that stops within this time may be an impact. It is slightly more than the interval between two positions.
MAX_IMPACT_DURATION_S = 1.1
# A plane slides after an impact, and can take this long to report that it is on the ground.
MAX_SLIDE_DURATION_S = 20.0
# A slow link can deliver a text this long after a fast link has delivered the heartbeat that it explains.
MAX_TEXT_DELAY_S = 20.0
# After an outage PX4 announces its newest event within 3 s, and the missed ones are fetched. Statuses wait for that.
EVENT_RECOVERY_TIMEOUT_S = 4.0
# A watchdog or a brownout restarts an autopilot in about 2 s. A landing and a battery change take far longer.
MAX_REBOOT_GAP_S = 10.0
# Without other streams a reboot shows only in TIMESYNC, which ArduPilot sends every 10 s.
MAX_REBOOT_DETECTION_DELAY_S = 15.0
# No message ends an unlisted warning. ArduPilot repeats one that still applies every 10 to 30 s.
WARNING_LIFETIME_S = 35.0
# A fix or a battery state at its threshold flaps within seconds. Its problem is cleared after this time without it.
READING_RECOVERY_S = 10.0

# Verdict

# ArduPilot runs its checks and sends SYS_STATUS at 1 Hz each, so a text can precede the pre-arm bit by this much.
MAX_TEXT_LEAD_S = 2.5
# ArduPilot repeats the text of a failing check every 30 s.
CHECK_TEXT_LIFETIME_S = 35.0
# The longest gap within one list of such texts, or within one report.
MAX_CHECK_LIST_GAP_S = 1.0
# `not_ready` and `arming_refused` wait this long for a report that PX4 delays, or for the requested texts.
REASON_TIMEOUT_S = 2.5
# The timeout for the answer to a request for the failing checks. After it, the reason is that no cause was reported.
CHECK_REQUEST_TIMEOUT_S = 5.0

# Refused commands and arming attempts

# The acknowledgement, the event and the texts of one attempt all arrive within this window.
ATTEMPT_WINDOW_S = 1.0
# Its cause, such as the throttle, may show nowhere else. The refusal overrules the verdict for this long.
REFUSAL_LIFETIME_S = 5.0

# Calibration

# The heartbeat and a second closing text follow the end of a calibration within this window.
CALIBRATION_END_WINDOW_S = 2.5

# Requests

# A message that is streamed at 1 Hz arrives within this time, even if one is lost.
STREAM_TIMEOUT_S = 2.5
# The same for SYS_STATUS, which the verdict needs sooner.
SYS_STATUS_TIMEOUT_S = 1.5
# A report that PX4 delays arrives within 2 s, so no other is requested before this.
REPORT_TIMEOUT_S = 3.0
# The delay between unanswered requests doubles from the initial value to the maximum.
INITIAL_RETRY_DELAY_S = 3.0
MAX_RETRY_DELAY_S = 60.0
# For values whose changes the vehicle does not send: a parameter, or ArduPilot's list of failing checks.
REFRESH_INTERVAL_S = 15.0


def are_correlated(first_time: float, second_time: float) -> bool:
    """Return whether inputs at these two times can have the same cause."""
    return abs(first_time - second_time) <= CORRELATION_WINDOW_S
