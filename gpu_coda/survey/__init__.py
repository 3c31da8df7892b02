"""Matching events, stations, picks and traces into records."""
