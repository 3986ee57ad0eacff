"""The public interface as flat JSON: each key is one promise, and its value is the detail."""

import importlib
import inspect

import click

from rsretrieval.cli import main

PACKAGES = ("", ".catalog", ".datasets", ".features", ".index")
_PROTOCOLS = ("__contains__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__")
REQUIRED = "required"


def python_names():
    promises = {}
    for package in PACKAGES:
        module = importlib.import_module(f"rsretrieval{package}")
        for name in module.__all__:
            promises |= members(f"{module.__name__}.{name}", getattr(module, name))
    return promises


def members(name, value):
    """A function's parameters, or a class's attributes and the parameters of its methods."""
    if not inspect.isclass(value):
        return {name: "function"} | _parameters(name, value)
    promises = {name: "class"}
    fields = getattr(value, "__dataclass_fields__", getattr(value, "_fields", ()))
    if fields:
        promises |= _parameters(name, value)
    for member in sorted({*dir(value), *fields}):
        inherited = hasattr(Exception, member) or member in ("count", "index")
        if member in _PROTOCOLS:
            promises[f"{name}.{member}"] = "method"
        elif not member.startswith("_") and (member in fields or not inherited):
            found = None if member in fields else getattr(value, member)
            if inspect.isfunction(found) or inspect.ismethod(found):
                promises |= members(f"{name}.{member}", found)
            else:
                promises[f"{name}.{member}"] = "attribute"
    return promises


def _parameters(name, function):
    promises = {}
    parameters = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    for position, parameter in enumerate(parameters):
        if parameter.kind in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
            promises[f"{name}({parameter.kind.description})"] = "accepted"
        elif not parameter.name.startswith("_"):
            default = REQUIRED if parameter.default is parameter.empty else repr(parameter.default)
            promises[f"{name}({parameter.name})"] = default
            if parameter.kind is not parameter.KEYWORD_ONLY:
                promises[f"{name}({parameter.name}) position"] = position
    return promises


def flags():
    promises = {}
    context = click.Context(main)
    commands = {name: main.get_command(context, name) for name in main.list_commands(context)}
    for name, command in {"": main, **commands}.items():
        name = f"rsretrieval {name}".strip()
        promises[name] = "command"
        arguments = [p for p in command.params if isinstance(p, click.Argument)]
        for position, argument in enumerate(arguments):
            promises[f"{name} (argument {position})"] = REQUIRED if argument.required else "None"
            if argument.nargs == -1:
                promises[f"{name} (argument {position}) repeats"] = True
        for option in (p for p in command.params if isinstance(p, click.Option)):
            default = option.default if isinstance(option.default, str | int | float) else None
            for flag in (*option.opts, *option.secondary_opts):
                promises[f"{name} ({flag})"] = (
                    REQUIRED if option.required else repr(default or None)
                )
                promises[f"{name} ({flag}) takes"] = "nothing" if option.is_flag else "a value"
                if option.multiple:
                    promises[f"{name} ({flag}) repeats"] = True
                for choice in getattr(option.type, "choices", ()):
                    promises[f"{name} ({flag}) {choice}"] = "choice"
    return promises


def routes(description):
    """From the server's OpenAPI description."""
    promises = {}
    for path, methods in description["paths"].items():
        for method, route in methods.items():
            name = f"{method.upper()} {path}"
            promises[name] = "route"
            for parameter in route.get("parameters", ()):
                key, schema = f"{name} ({parameter['name']})", parameter["schema"]
                promises[key] = REQUIRED if parameter["required"] else repr(schema.get("default"))
                promises |= {f"{key} {choice}": "choice" for choice in schema.get("enum", ())}
            for media_type in route.get("requestBody", {}).get("content", ()):
                promises[f"{name} takes {media_type}"] = True
            for media_type in route["responses"]["200"]["content"]:
                promises[f"{name} gives {media_type}"] = True
    for name, schema in description["components"]["schemas"].items():
        promises |= {f"{name}.{field}": "field" for field in schema.get("properties", ())}
    return promises


def broken(released, now):
    """What a program written against `released` would miss. Additions are fine, if optional."""
    faults = [
        f"{key} was {detail!r} and is {now.get(key, 'gone')!r}"
        for key, detail in released.items()
        if key not in now or detail not in (now[key], REQUIRED)
    ]
    return faults + [
        f"{key} is new and required"
        for key, detail in now.items()
        if detail == REQUIRED and key not in released and key.partition("(")[0].strip() in released
    ]
