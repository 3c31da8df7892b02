"""Every released command, argument and flag is parsed as it was."""

import pytest
from typer.main import get_command

import gpu_coda as gc
from gpu_coda.cli.main import app
from tests.compatibility.released import COMMANDS


@pytest.fixture(scope="module")
def parsers():
    return get_command(app).commands


def parsed(parser, words, flag):
    """What a command line gives a flag, or with no flag the argument, as a list of texts."""
    (name,) = [one.name for one in parser.params if (flag in one.opts if flag else one.param_type_name == "argument")]
    value = parser.make_context(parser.name, list(words)).params[name]
    values = value if isinstance(value, list | tuple) else [value]
    return [str(one) for one in values if one is not None]


@pytest.mark.parametrize("name", COMMANDS)
def test_arguments_and_flags_keep_their_spellings_and_defaults(parsers, name):
    parser = parsers[name]
    required = ["needed" for parameter in COMMANDS[name] if parameter["required"]]
    for parameter in COMMANDS[name]:
        values = ["1", "2"] if parameter["many"] else ["1"]
        default = [] if parameter["default"] is None else [str(parameter["default"])]
        if not parameter["flags"]:
            assert parsed(parser, values, None) == values
        for flag in parameter["flags"]:
            words = [word for value in values for word in (flag, value)]
            assert parsed(parser, required + words, flag) == values
        if not parameter["required"]:
            assert parsed(parser, required, next(iter(parameter["flags"]), None)) == default


@pytest.mark.parametrize("flag", ["-h", "--help"])
def test_help(command, flag):
    status, printed, _ = command(flag)
    assert status == 0
    assert set(COMMANDS) <= set(printed.split())
    assert command("run", flag)[0] == 0


def test_version(command):
    assert command("--version")[:2] == (0, f"gpu-coda {gc.__version__}\n")
