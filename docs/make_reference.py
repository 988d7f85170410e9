"""Write reference.md from the commands' own help."""

from pathlib import Path

from typer.testing import CliRunner

from drrf_cli.commands.program import app


def section(*command: str) -> str:
    result = CliRunner().invoke(app, [*command, "--help"], prog_name="drrf", terminal_width=100)
    return f"## {' '.join(command) or 'drrf'}\n\n```text\n{result.output}```\n"


def reference() -> str:
    names = [command.callback.__name__ for command in app.registered_commands]
    head = "# Command reference\n\nGenerated from `--help` by `make docs`.\n"
    return "\n".join([head, section(), *map(section, names)])


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference())
