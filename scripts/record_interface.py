"""Print the commands, study keys and Python names of the gpu_coda that is imported, as JSON.

At each release, once tests/compatibility passes, write the output over tests/compatibility/released.json.
"""

import inspect
import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python
from typer.main import get_command

import gpu_coda as gc
from gpu_coda.cli.main import app
from gpu_coda.study.schema import Settings


def command_parameters(command: Any) -> list[dict[str, Any]]:
    """An argument has no flags."""
    parameters = []
    for parameter in command.params:
        is_option = parameter.param_type_name == "option"
        parameters.append(
            {
                "flags": parameter.opts if is_option else [],
                "many": parameter.multiple or parameter.nargs == -1,
                "required": parameter.required,
                "default": to_jsonable_python(parameter.default),
            }
        )
    return parameters


def choices(annotation: Any) -> list[Any]:
    """Each value that a key's type spells out. Those of a list are lists of one."""
    if annotation is bool:
        return [False, True]
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    found = []
    for argument in get_args(annotation):
        found += choices(argument)
    return [[choice] for choice in found] if get_origin(annotation) is list else found


def is_table(annotation: Any) -> bool:
    return isinstance(annotation, type) and issubclass(annotation, BaseModel)


def study_keys(annotation: Any, prefix: str = "") -> Iterator[tuple[str, dict[str, Any]]]:
    """Dotted keys. A place in a list of tables is 0, and a name that the user chooses is "mine"."""
    if not is_table(annotation):
        step = {list: "0.", dict: "mine."}.get(get_origin(annotation), "")
        for argument in get_args(annotation):
            yield from study_keys(argument, prefix + step)
        return
    for name, field in annotation.model_fields.items():
        promise = {}
        if not field.is_required():
            promise["default"] = to_jsonable_python(field.get_default(call_default_factory=True))
        if allowed := choices(field.annotation):
            promise["choices"] = allowed
        if not is_table(field.annotation):
            yield prefix + name, promise
        yield from study_keys(field.annotation, f"{prefix}{name}.")


def arguments(function: Any) -> list[dict[str, Any]]:
    found = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:  # the solvers' settings, which are study keys
            continue
        argument = {"name": parameter.name, "positional": parameter.kind is not parameter.KEYWORD_ONLY}
        if parameter.default is not parameter.empty:
            argument["default"] = parameter.default
        found.append(argument)
    return found


def public_functions() -> dict[str, Any]:
    functions = {name: getattr(gc, name) for name in gc.__all__ if name != "InputError"}
    for name, constructor in inspect.getmembers(gc.Velocity, inspect.ismethod):
        if not name.startswith("_"):
            functions[f"Velocity.{name}"] = constructor
    del functions["Velocity"]  # it is made only by its constructors
    return functions


def one_entry_a_line(entries: dict[str, Any]) -> str:
    lines = [f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items()]
    return "{\n" + ",\n".join(lines) + "\n}"


if __name__ == "__main__":
    commands = get_command(app).commands
    interface = {
        "commands": {name: command_parameters(command) for name, command in commands.items()},
        "study_keys": dict(study_keys(Settings)),
        "functions": {name: arguments(function) for name, function in public_functions().items()},
    }
    sections = [f'"{name}": {one_entry_a_line(entries)}' for name, entries in interface.items()]
    print("{" + ",\n".join(sections) + "}")
