"""SEG-Y as recorders and processing systems write it."""

import struct

import numpy as np
import pytest

from tests.surveys import records_of


def write_segy(path, traces, extended=b"", count=0):
    """Each trace is (record, source x, group x, trace code), with any coordinate unit and scalar after them."""
    content = bytearray(b" " * 3200 + bytes(400))
    struct.pack_into(">hhhhh", content, 3216, 1000, 0, 100, 0, 5)
    struct.pack_into(">hhh", content, 3500, 256, 1, count)
    content += extended
    for number, (record, source_x, group_x, code, *frame) in enumerate(traces, 1):
        unit, scalar = frame or (1, 1)
        header = bytearray(240)
        struct.pack_into(">ii", header, 8, record, number)
        struct.pack_into(">h", header, 28, code)
        struct.pack_into(">hiiiih", header, 70, scalar, source_x, 0, group_x, 0, unit)
        struct.pack_into(">hh", header, 114, 100, 1000)
        content += header + (number + np.arange(100)).astype(">f4").tobytes()
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)


def spread(record=1, source_x=-5, code=1):
    return [(record, source_x, group_x, code) for group_x in (20, 30)]


def usable(folder, **data):
    return [record for record in records_of(folder, **data) if not record.problem]


@pytest.mark.parametrize(
    ("files", "events"),
    [
        ({"a.001": spread(), "a.002": spread(1, -9)}, ["a.001", "a.002"]),
        ({"a.001": spread(), "a.002": spread()}, ["a.001", "a.002"]),
        ({"a.sgy": spread() + spread(1, -9)}, ["a:1", "a:1 (2)"]),
        ({"a.sgy": spread(7) + spread(8), "b.sgy": spread(7, 3)}, ["a:7", "a:8", "b"]),
        ({"a.sgy": spread(), "a.segy": spread()}, ["a"]),
    ],
    ids=["numbered files", "a second blow", "one number for two shots", "records", "a copy"],
)
def test_shots_are_told_apart(tmp_path, files, events):
    for name, traces in files.items():
        write_segy(tmp_path / "data" / name, traces)
    assert sorted(record.event for record in usable(tmp_path)) == sorted(2 * events)


def test_a_shot_with_a_file_for_each_component_is_one(tmp_path):
    for code in (12, 13, 14):
        write_segy(tmp_path / "data" / f"{code}.sgy", spread(code=code))
    assert [len(record.channels) for record in usable(tmp_path, components="ZNE")] == [3, 3]


def test_only_the_geophone_is_vertical(tmp_path):
    write_segy(tmp_path / "data" / "a.sgy", [*spread(code=11), *spread(code=12), (1, 0, 15, 19)])
    assert [(record.event, record.lead.read(0, 1).samples[0]) for record in usable(tmp_path)] == [("a", 3), ("a", 4)]


@pytest.mark.parametrize(("unit", "scalar", "value"), [(2, -10, -271_800), (3, -100, -755), (4, -100, -7_330_000)])
def test_coordinates_in_seconds_degrees_and_dms(tmp_path, unit, scalar, value):
    write_segy(tmp_path / "data" / "a.sgy", [(1, value, value + step, 1, unit, scalar) for step in (0, -1)])
    source = usable(tmp_path)[0].lead.source
    assert (source.second, source.local) == (pytest.approx(-7.55), False)


@pytest.mark.parametrize(("count", "encoding"), [(2, "ascii"), (-1, "cp500")])
def test_extended_headers_are_skipped(tmp_path, count, encoding):
    text = "((SEG: Location Data))".ljust(3200) + "((SEG: EndText))".ljust(3200)
    write_segy(tmp_path / "data" / "a.sgy", spread(), text.encode(encoding), count)
    assert [record.lead.read(0, 1).samples[-1] for record in usable(tmp_path)] == [100, 101]
