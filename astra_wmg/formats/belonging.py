"""Tell by their names which files and folders hold the flats and darks of a scan."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

# The words in a name that mark a file or a folder as holding references.
_WORDS = {
    "darks": re.compile(r"dark(s|fields?)?|dc|di"),
    "flats": re.compile(r"(flat|white|bright)(s|fields?)?|refs?|ob|io|openbeam"),
}
# Outside the projections, these count inside a word too.
_PARTS = {"flats": re.compile(r"flat|white"), "darks": re.compile(r"dark")}
# These words mark the flats that were taken after the views.
AFTER = {"after", "post", "end"}
# These say when or how references were taken. Any other word may be the name of another sample.
_NEUTRAL = """before pre start begin open beam field current image img frame scan raw data tiff?
    avg average mean median master corr correction bin"""
# A number before one of these is a setting, and does not number a sample.
_UNIT = "k?e?v|ms|s|[um]a|x"
_ANY = "|".join([*(each.pattern for each in _WORDS.values()), *AFTER, _UNIT, *_NEUTRAL.split()])
_KNOWN = re.compile(f"(({_ANY})s?){{1,3}}")


def _tokens(path: Path) -> list[str]:
    return re.findall(
        r"[^\W\d_]+|\d+", (path.stem if path.suffix[1:2].isalpha() else path.name).lower()
    )


def words_of(path: Path) -> set[str]:
    """Return the words of a name, in lower case."""
    return {token for token in _tokens(path) if not token.isdecimal()}


def _role_among(words: Collection[str], loosely: bool) -> str | None:
    tests = [(role, pattern.fullmatch) for role, pattern in _WORDS.items()]
    tests += [(role, pattern.search) for role, pattern in _PARTS.items()] * loosely
    return next((role for role, test in tests if any(map(test, words))), None)


def role_of(path: Path, loosely: bool = False) -> str | None:
    """Return 'flats' or 'darks' if a name says so, whichever scan they are of."""
    return _role_among(words_of(path), loosely)


class Namesake(NamedTuple):
    """The words of a scan's views, and the tokens of its folder's name and of the one above."""

    words: set[str]
    folders: tuple[list[str], list[str]]

    @classmethod
    def of(cls, view: Path) -> "Namesake":
        """Return the names that go with one of the views."""
        own = view.parent.resolve()
        return cls(words_of(view), (_tokens(own), _tokens(own.parent)))

    def _others(self, path: Path) -> list[str]:
        """Return the tokens of a name that do not repeat the sample's."""
        text = f" {' '.join(_tokens(path))} "
        for name in self.folders:
            if not all(map(_KNOWN.fullmatch, name)):
                text = text.replace(f" {' '.join(name)} ", " ")
        return [token for token in text.split() if token not in self.words]

    def role_of(self, path: Path) -> str | None:
        """Return 'flats' or 'darks' if a name says so in words that are not the sample's."""
        return _role_among(self._others(path), not path.is_dir())

    def owns(self, path: Path) -> bool:
        """Say whether a name has nothing in it that could be another sample's name or number."""
        tokens = self._others(path)
        words = {token for token in tokens if not token.isdecimal()}.difference(*self.folders)
        counted = tokens if path.is_dir() else tokens[:-1]  # A file ends in its running number.
        theirs, ours = (
            set(map(int, re.findall(rf"\b\d+\b(?! (?:{_UNIT})\b)", " ".join(each))))
            for each in (counted, self.folders[0])
        )
        is_another = theirs and ours and theirs.isdisjoint(ours)
        return all(map(_KNOWN.fullmatch, words)) and not is_another
