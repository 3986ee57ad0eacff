"""--config: a TOML file that gives the defaults of prepare, embed, index and build."""

import codecs
import difflib
import importlib
import os
import tomllib
from pathlib import Path
from typing import Any

import click

from rsretrieval import FormatError, NotFoundError, StorageError, UsageError
from rsretrieval.cli._notations import CommaList

VERSION = 1
# One config serves all four commands, so its keys say which stage's file an `output` is.
_OUTPUT_KEYS = {"prepare": "scenes", "embed": "features", "index": "index", "build": "index"}
_TYPE_NAMES = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "a string in quotes",
    list: "an array",
}


def _apply(ctx: click.Context, _: click.Parameter, value: str | None) -> None:
    if value is None:
        return
    path = Path(value)
    entries = _read(path)
    own = _parameters(str(ctx.command.name), ctx.command)
    # The other commands' keys are checked too, so that a typo stops the first stage, not the last.
    known = _all_parameters() | own if entries.keys() - own.keys() else own
    for key, entry in entries.items():
        if key not in known:
            raise _unknown(path, key, entry, known)
        entries[key] = _checked(path, key, entry, known[key], ctx)
    ctx.default_map = {str(own[key].name): entries[key] for key in own.keys() & entries.keys()}


config_option = click.option(
    "--config",
    type=click.Path(),
    metavar="FILE",
    is_eager=True,
    expose_value=False,
    callback=_apply,
    help="A TOML file of options, source and outputs. A flag overrides it.",
)


def _read(path: Path) -> dict[str, Any]:
    try:
        data = path.read_bytes()
        wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        document = tomllib.loads(data.decode("utf-16" if wide else "utf-8-sig"))
    except FileNotFoundError as error:
        raise NotFoundError(f"The config {path} does not exist.") from error
    except OSError as error:
        raise StorageError(f"Cannot read the config {path}: {error.strerror}.") from error
    except UnicodeDecodeError as error:
        line = error.object[: error.start].count(b"\n") + 1
        raise UsageError(f"{path}, line {line}: the text is not UTF-8. Save it so.") from error
    except tomllib.TOMLDecodeError as error:
        raise UsageError(
            f"{path} is not valid TOML: {error}. Write lines of key = value, with strings in "
            "straight quotes and / in paths."
        ) from error
    _check_version(path, document.pop("version", VERSION))
    entries: dict[str, Any] = {}
    for written, entry in document.items():
        key = written.replace("-", "_")
        if key in entries:
            raise UsageError(f"{path} gives {key} twice. Remove one.")
        entries[key] = entry
    return entries


def _check_version(path: Path, version: object) -> None:
    if type(version) is not int or version < 1:
        raise UsageError(f"{path}: version must be a whole number from 1, not {version!r}.")
    if version > VERSION:
        raise FormatError(
            f"{path} is a config of version {version}, and this release reads up to {VERSION}. "
            "Upgrade rsretrieval."
        )


def _parameters(name: str, command: click.Command) -> dict[str, click.Parameter]:
    """A command's parameters by config key: an option's long flag, or an argument's name."""
    parameters = {}
    for parameter in command.params:
        key = max(parameter.opts, key=len).lstrip("-").replace("-", "_")
        if parameter.expose_value:
            parameters[_OUTPUT_KEYS[name] if key == "output" else key] = parameter
    return parameters


def _all_parameters() -> dict[str, click.Parameter]:
    parameters: dict[str, click.Parameter] = {}
    for name in _OUTPUT_KEYS:
        parameters |= _parameters(name, importlib.import_module(f"{__package__}._{name}").command)
    return parameters


def _unknown(path: Path, key: str, entry: object, known: dict[str, click.Parameter]) -> UsageError:
    keys = sorted([*known, "version"])
    if key == "output":
        hint = "Name the stage that it is for: scenes, features or index."
    elif isinstance(entry, dict):
        hint = f"A config has no sections: remove the line [{key}]."
    elif nearest := difflib.get_close_matches(key.lower(), keys, n=1, cutoff=0.5):
        hint = f"Did you mean {nearest[0]!r}?"
    else:
        hint = f"The keys are: {', '.join(keys)}."
    return UsageError(f"{path}: unknown key {key!r}. {hint}")


def _accepted_types(parameter: click.Parameter) -> tuple[type, ...]:
    kind = parameter.type
    if isinstance(kind, click.types.BoolParamType):
        return (bool,)
    if isinstance(kind, click.types.IntParamType):
        return (int,)
    if isinstance(kind, click.types.FloatParamType):
        return (float, int)
    if parameter.multiple:
        return (list, str)
    if isinstance(kind, CommaList):
        return (list, str, int)
    if _bare_value(parameter) is not None:
        return (str, bool)
    if isinstance(kind, click.Path | click.Choice | click.types.StringParamType):
        return (str,)
    return (str, int)  # Our own notations, such as a size with or without its unit.


def _bare_value(parameter: click.Parameter) -> str | None:
    """What an option such as `--ray [ADDRESS]` stands for when it is given without a value."""
    value = getattr(parameter, "flag_value", None)
    return value if isinstance(value, str) else None


def _checked(
    path: Path, key: str, entry: Any, parameter: click.Parameter, ctx: click.Context
) -> Any:
    accepted = _accepted_types(parameter)
    if type(entry) not in accepted:
        found = "a section" if isinstance(entry, dict) else repr(entry)
        raise UsageError(f"{path}: {key} must be {_TYPE_NAMES[accepted[0]]}, not {found}.")
    if isinstance(parameter.type, click.Path):
        return entry if key == "source" and "://" in entry else _beside(path, key, entry)
    if isinstance(entry, bool) and str in accepted:
        return _bare_value(parameter) if entry else None
    if isinstance(entry, list):
        if any(type(item) not in (str, int) for item in entry):
            raise UsageError(f"{path}: {key} must hold strings or whole numbers, not {entry!r}.")
        entry = list(map(str, entry)) if parameter.multiple else ",".join(map(str, entry))
    if parameter.multiple:
        return entry if isinstance(entry, list) else [entry]
    if str in accepted:
        entry = str(entry)
    try:
        parameter.type.convert(entry, parameter, ctx)
    except click.BadParameter as error:
        raise UsageError(f"{path}: {key}: {error.message}") from error
    return entry


def _beside(config: Path, key: str, written: str) -> str:
    if not written or any(letter < " " for letter in written):
        raise UsageError(f"{config}: {key} {written!r} is not a path. Write it with /, not \\.")
    if written[1:3] in (":\\", ":/"):
        raise UsageError(f"{config}: {key} {written} is on a Windows drive. Give its path here.")
    place = config.parent / os.path.expanduser(written.replace("\\", "/"))  # noqa: PTH111
    # Only the folder is resolved: a linked raster or manifest keeps its own name and place.
    return str(place.resolve() if place.name == ".." else place.parent.resolve() / place.name)
