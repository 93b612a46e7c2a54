"""Runs pure functions over replicates or chains: keys, chunks, devices and checkpoints."""
