"""The command line of a validation that has several parts, and files that are worth keeping."""

import argparse
import tempfile
from contextlib import contextmanager
from pathlib import Path


def parser_of(description, parts, kept):
    """`kept` says what the work folder holds."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--work", type=Path, help=f"a folder in which to keep and reuse {kept}")
    return parser


@contextmanager
def chosen(parser, parts):
    """The options, with the chosen `parts` themselves and a `work` folder that exists."""
    options = parser.parse_args()
    if unknown := set(options.parts) - set(parts):
        parser.error(f"no part is named {unknown.pop()}")
    options.parts = [parts[name] for name in options.parts or parts]
    with tempfile.TemporaryDirectory() as scratch:
        options.work = options.work or Path(scratch)
        options.work.mkdir(parents=True, exist_ok=True)
        yield options
