"""Programs that use what a release offered keep working.

public_interface.txt lists that, a line each. Add lines for what is new, and never change one.
"""

import dataclasses
import inspect
from pathlib import Path

import click

import fem_crista
from fem_crista.case.keys import all_tables
from fem_crista.cli import program


def described(name, thing):
    yield name
    if inspect.isfunction(thing):
        for position, argument in enumerate(inspect.signature(thing).parameters.values()):
            place = "keyword" if argument.kind == argument.KEYWORD_ONLY else position
            default = "required" if argument.default is argument.empty else repr(argument.default)
            yield f"{name}({argument.name}) {place} {default}"
    elif inspect.ismodule(thing):
        for key, member in vars(thing).items():
            if inspect.isfunction(member) and member.__module__ == thing.__name__ and key[0] != "_":
                yield from described(f"{name}.{key}", member)
    elif dataclasses.is_dataclass(thing) or hasattr(thing, "_fields"):
        members = {*inspect.signature(thing).parameters, *vars(thing)}
        yield from (f"{name}.{key}" for key in members if key[0] != "_")


def offered():
    for name in fem_crista.__all__:
        yield from described(name, getattr(fem_crista, name))
    context = click.Context(program)
    for name in program.list_commands(context):
        for parameter in program.get_command(context, name).params:
            yield from (f"fem-crista {name} {flag}" for flag in parameter.opts)
    for path, table in all_tables():
        yield from (f"case key {path}.{key}".replace(" .", " ") for key in table.model_fields)


def test_the_interface_is_the_promised_one():
    promised = Path(__file__).with_name("public_interface.txt").read_text().splitlines()
    assert sorted(offered()) == promised
