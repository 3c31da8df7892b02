"""Statuses in records.csv that more than one module gives or looks for."""

CUT_SHORT = "file is cut short"
NO_SAMPLES = "file has no samples"
NOT_A_SEISMOGRAM = "not an evenly sampled seismogram"
NO_EVENT_POSITION = "no event position"
NO_STATION_POSITION = "no station position"
COMPONENT_NOT_CHOSEN = "component not chosen"
