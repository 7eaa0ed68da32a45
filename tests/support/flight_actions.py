"""Flies a `UdpVehicle` through its simulated autopilot."""


def run_action(vehicle, method, *arguments):
    """Call a method of the simulated autopilot, and send the resulting state immediately."""
    with vehicle.control_model() as model:
        getattr(model, method)(*arguments)
        model.send_state()
