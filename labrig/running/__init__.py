"""Runs protocols on a rig: acquisition, safety, and an orderly end whatever happens."""
