"""MAVLink FTP: the packet format, a download client and a read-only server. No I/O."""
