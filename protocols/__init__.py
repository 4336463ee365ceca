"""Experiment steps as data, how each drives a rig, and current profiles."""
