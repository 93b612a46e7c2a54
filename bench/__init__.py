"""Speed and calibration measurements. Run `scripts/bench` with nothing else on the machine."""
