"""`--include` and `--exclude`."""

import fnmatch
import logging
import re
from collections.abc import Sequence

from rsretrieval._errors import InputError

logger = logging.getLogger(__name__)


class Globs:
    """Chooses paths below a root, in any letter case.

    A glob matches a file's name, any folder above it, or a run of these such as `train/*.jpg`.
    One that starts with `/` or `./` starts at the root.
    """

    def __init__(self, root: str, include: Sequence[str], exclude: Sequence[str]) -> None:
        self.include = {glob: _compile(glob, root) for glob in include}
        self.exclude = {glob: _compile(glob, root) for glob in exclude}
        self._used: set[str] = set()
        self._example: str | None = None

    def __bool__(self) -> bool:
        return bool(self.include or self.exclude)

    def excludes(self, path: str) -> bool:
        return self._matches(self.exclude, path)

    def keeps(self, path: str, *parts: str) -> bool:
        """Whether to keep a path. It is also included if one of the files in `parts` is."""
        self._example = self._example or path
        included = [self._matches(self.include, each) for each in (path, *parts)]
        return not self.excludes(path) and (any(included) or not self.include)

    def check_used(self, kept: int) -> None:
        """A glob that matches nothing is most likely misspelt."""
        if self._example and not kept:
            raise InputError(
                "--include and --exclude leave no image. They are matched against paths such as "
                f"{self._example}. Put a glob in quotes, so that the shell leaves it alone."
            )
        for option, globs in ("include", self.include), ("exclude", self.exclude):
            for glob in globs:
                if glob not in self._used:
                    logger.warning("--%s %s matches no image.", option, glob)

    def _matches(self, globs: dict[str, re.Pattern[str]], path: str) -> bool:
        matching = [glob for glob, pattern in globs.items() if pattern.match(f"/{path}/")]
        self._used.update(matching)
        return bool(matching)


def _compile(glob: str, root: str) -> re.Pattern[str]:
    glob = glob.replace("\\", "/")
    below = glob.removeprefix(root.rstrip("/")) if glob.startswith(f"{root}/") else glob
    start = "/" if below.startswith(("/", "./")) else "*/"
    body = below.removeprefix("./").strip("/").removeprefix("**/").removesuffix("/**")
    # Brackets are common in folder names, so a glob also matches as it is written.
    forms = {body, body.replace("/**/", "/"), body.replace("[", "[[]")}
    either = "|".join(fnmatch.translate(f"{start}{form}/*") for form in sorted(forms))
    return re.compile(either, re.IGNORECASE)
