"""A seeded few of the random kills of `support.kills`."""

import json
import subprocess

from support.jobs import python


def test_nothing_is_lost_when_embed_add_and_compact_are_killed():
    program = "from support.kills import main; main()"
    process = python(program, "--kills", 6, "--seed", 1, stdout=subprocess.PIPE)
    printed = process.communicate()[0]
    assert process.returncode == 0
    kills = {name: sum(states.values()) for name, states in json.loads(printed).items()}
    assert kills == {"embed": 6, "add": 6, "compact": 6}
