"""Long runs and timings: scripts/soak and scripts/bench. They read /proc, so they need Linux."""
