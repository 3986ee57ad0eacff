"""Runs the CLI in this process."""

import json

from click.testing import CliRunner

from rsretrieval.cli import main


def invoke(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def succeed(*arguments):
    result = invoke(*arguments)
    assert result.exit_code == 0, result.stderr
    return result


def as_json(*arguments):
    return json.loads(succeed(*arguments, "--format", "json").stdout)


def found(*arguments):
    """The ids of the hits of one query."""
    [result] = as_json("search", *arguments)
    return [hit["id"] for hit in result["hits"]]


def refusal(*arguments, status=1):
    """The one line that a command fails with. It must have printed no result."""
    result = invoke(*arguments)
    assert (result.exit_code, result.stdout) == (status, ""), result.stderr
    [line] = result.stderr.splitlines()
    assert line.startswith("Error: ")
    assert "Unexpected" not in line
    return line
