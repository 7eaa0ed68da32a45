"""The MAVLink protocol: frames, messages, signing, FTP and STATUSTEXT. No I/O."""
