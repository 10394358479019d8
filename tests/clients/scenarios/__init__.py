"""Importing this fills `stage.SCENARIOS`."""

from . import agents, errors, faults, files, messages, sessions, timers, tokens

__all__ = ["agents", "errors", "faults", "files", "messages", "sessions", "timers", "tokens"]
