"""The page of commands, from the parser."""

import argparse

from torchdenoise._cli._parser import build_parser

INTRODUCTION = """# Commands

This page is made from the code; `torchdenoise COMMAND --help` prints the same. A default stands in
brackets. `torchdenoise --version` prints the version.
"""


def commands_page():
    (commands,) = (x for x in build_parser()._actions if isinstance(x, argparse._SubParsersAction))
    parts, of_run = [INTRODUCTION], set(map(row, arguments(commands.choices["run"])))
    for name, parser in commands.choices.items():
        parts.append(f"## {name}\n\n{capitalised(parser.description)}.\n")
        if name == "run":
            groups = [each for each in parser._action_groups if arguments(each)]
            parts += [f"### {capitalised(x.title)}\n\n{table(arguments(x))}" for x in groups]
            continue
        if own := [each for each in arguments(parser) if row(each) not in of_run]:
            parts.append(table(own))
        if shared := [each for each in arguments(parser) if row(each) in of_run]:
            names = ", ".join(f"`{long_name(each)}`" for each in shared)
            parts.append(f"These are as in [`run`](#run): {names}.\n")
    return "\n".join(parts)


def arguments(owner):
    actions = getattr(owner, "_group_actions", owner._actions)
    return [each for each in actions if each.dest != "help"]


def capitalised(text):
    return text[0].upper() + text[1:]


def long_name(action):
    return next((x for x in action.option_strings if x.startswith("--")), action.metavar)


def table(actions):
    return "| Argument | Meaning |\n|---|---|\n" + "".join(map(row, actions))


def row(action):
    value = action.metavar or (
        "\\|".join(action.choices) if action.choices else action.dest.upper()
    )
    value = " ".join(value) if isinstance(value, tuple) else value
    value = "" if action.nargs == 0 else value + " ..." * (action.nargs == "+")
    forms = [f"{flag} {value}".strip() for flag in action.option_strings] or [value]
    text = action.help.replace("%%", "%").replace("|", "\\|")
    return f"| {', '.join(f'`{each}`' for each in forms)} | {text} |\n".replace("\\|", " or ")
