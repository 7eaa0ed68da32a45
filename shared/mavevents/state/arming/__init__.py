"""The arming verdict: health reports, pre-arm texts, refused attempts and calibrations."""
