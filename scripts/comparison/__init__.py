"""Runs Turnout and Open vSwitch through the same measurements."""
