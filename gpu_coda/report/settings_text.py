"""A study's settings as a study file."""

from collections.abc import Mapping
from typing import Any

import tomlkit


def settings_toml(tables: Mapping[str, Any], others: Mapping[str, Any]) -> str:
    """`others` are tables that cannot stand beside these, by a description. They follow as comments."""
    text = tomlkit.dumps(_given(tables))
    for description, table in others.items():
        lines = [f"{description}:", *tomlkit.dumps(_given(table)).splitlines()]
        text += "".join(f"\n# {line}" for line in lines) + "\n"
    return text


def _given(value: Any) -> Any:
    """Without the keys that are unset, which TOML cannot write."""
    if isinstance(value, list):
        return [_given(part) for part in value]
    if not isinstance(value, Mapping):
        return value
    return {key: _given(part) for key, part in value.items() if part is not None}
