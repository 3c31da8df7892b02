"""What to do about each reason for which a record is dropped. A measurement may add its own."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpu_coda.common.arrays import Array
from gpu_coda.formats.channel_problems import ANOTHER_SENSOR, DUPLICATE
from gpu_coda.measure.measurement import OK
from gpu_coda.methods.table import known_measurements
from gpu_coda.report.causes import Cause

# Any measurement can meet another event, and the coda's keys do nothing for the others.
_SHORTEN = "lower this measurement's min_length_s, or else its length_s"

REMEDIES = {
    "file is empty": "Fetch it again, or remove it.",
    "file is cut short": "Fetch it again, or remove it.",
    "file cannot be read": "Check its permissions, or fetch it again.",
    "file has no samples": "Fetch it again, or remove it.",
    "not a waveform file": "Narrow data.waveforms with a glob, or ignore it.",
    "ASDF is read only with pyasdf": 'Install it, as with pip install ".[asdf]".',
    "not an evenly sampled seismogram": "Resample it, or remove it.",
    "no event position": "List the event in data.events, or set SAC's evla, evlo and evdp.",
    "no station position": "List the station in data.stations, or set SAC's stla and stlo.",
    "no event in its time span": "Add its event to data.events, or ignore it.",
    "a travel time but no origin time": "Give the event a time in data.events, or the pick a time of day.",
    "no instrument response": "Add it to data.stations, or turn off data.remove_response.",
    "instrument response cannot be evaluated": "Mend it in data.stations, or turn off data.remove_response.",
    "instrument response is not in units of ground motion": "Give it input units such as m, m/s or m/s**2.",
    "instrument response contradicts its sensitivity": "Check its poles, normalisation, gains and units.",
    "instrument response lacks poles": "Add them, or fetch the response again.",
    "instrument response ends in volts": "Add the digitiser's stage, since the samples are counts.",
    "station is dead": "Nothing: it missed an event that it should have heard. gain_periods.csv has the dates.",
    "declustered": "Nothing: a better record from nearly the same path is used.",
    "no residuals in this band": "Nothing.",
    "impossible position": "Check for swapped latitude and longitude, depths in metres, and data.depth_unit.",
    "component not chosen": "Add it to data.components to use it.",
    "a component is missing": "Ask for fewer data.components.",
    "sensor is neither vertical nor horizontal": 'Set data.components to "ZNE", which sums its three axes.',
    "SEG-Y has extended trace headers": "Save it as revision 1.",
    DUPLICATE: "Nothing: the other copy is used.",
    ANOTHER_SENSOR: "Nothing, or narrow data.waveforms to the sensor that you prefer.",
    "no origin time and no pick": "Set data.p_header or data.s_header, or give data.events or data.picks.",
    "picks imply an impossible speed": "Check the picks, the origin time, the positions and [velocity].",
    "dead trace": "Nothing: the sensor recorded no signal.",
    "band reaches Nyquist": "Choose lower measure.bands_hz.",
    "trace does not cover the coda": "Cut longer traces, or lower coda.min_length_s or coda.start_factor.",
    "coda is clipped": "Use a low-gain channel, or raise coda.length_s.",
    "coda has gaps": "Lower coda.min_length_s.",
    "coda is too near the noise": "Try another band, or lower coda.min_length_s or coda.min_signal_to_noise.",
    "another event in the coda": f"Nothing, or use the part before it: {_SHORTEN}.",
    "another event dominates": f"Nothing, or use the event's own part: {_SHORTEN}.",
    "coda is shorter than its smoothing": "Lower coda.smooth_s.",
    "coda does not decay": "Raise coda.start_factor or coda.length_s, or try another coda.decay.",
    "decay fits poorly": "Raise coda.length_s, or lower coda.min_correlation.",
}


def explain_causes(statuses: Array, files: Sequence[str] | Array) -> list[Cause]:
    """The commonest first."""
    remedies = dict(REMEDIES)
    for measurement in known_measurements():
        remedies |= measurement.remedies
    examples = dict(zip(statuses[::-1], files[::-1], strict=True))
    counts = Counter(statuses[statuses != OK]).most_common()
    # A status may go on, after a colon, to say what a file is.
    return [Cause(status, count, examples[status], remedies.get(status.split(": ")[0], "")) for status, count in counts]


def nothing_usable(study_path: Path, statuses: Sequence[str] | Array, files: Sequence[str]) -> str:
    causes = explain_causes(np.array(statuses, object), files)
    lines = [f"  {cause.count} × {cause.status}, such as {cause.example}. {cause.remedy}" for cause in causes]
    return "\n".join([f"{study_path}: no usable record in [data].", *lines])
