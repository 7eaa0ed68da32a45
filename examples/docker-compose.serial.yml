# Gives the bridge a serial device. Copy it to docker-compose.override.yml, beside docker-compose.yml.
services:
  bridge:
    # The host's device, then its name in the container. For the first, prefer its entry in /dev/serial/by-id.
    devices: ["/dev/ttyUSB0:/dev/ttyUSB0"]
    group_add: ["20"]  # the device's group, as `stat -c %g /dev/ttyUSB0` prints it
    environment:
      MAVEVENTS_LINKS: serial:/dev/ttyUSB0:57600
