"""Loading a user's `Term` classes from the scripts that `--terms` names.

This is the only place where the command line runs a user's code, and a script's path comes only
from the command line. No key of a case file leads here, so a case is always safe to read.
"""

import importlib
import importlib.util
import pkgutil
import sys
import traceback
from collections.abc import Sequence
from itertools import combinations, permutations
from pathlib import Path
from types import ModuleType
from typing import NamedTuple, TypeGuard

from fem_crista.errors import InputError
from fem_crista.terms.term import Term


class _ChosenTerm(NamedTuple):
    """A term that `--terms` asks for.

    Attributes:
        term: The class.
        name: What the script calls the class.
        script: The script's path, as the user typed it.
        was_named: Whether the user named the class, and did not just give its script.
    """

    term: type[Term]
    name: str
    script: Path
    was_named: bool


def load_terms(options: Sequence[str]) -> list[type[Term]]:
    """Import the scripts of some `--terms` options, and return the terms that they ask for.

    Args:
        options: Each is `script.py` for all public terms that the script defines, or
            `script.py:Name,Other` for the named ones.
    """
    chosen: list[_ChosenTerm] = []
    for option in options:
        script, names = _split_option(option)
        module = _import_script(script)
        for name in names or _public_term_names(script, module):
            chosen.append(_ChosenTerm(_term_named(name, script, module), name, script, bool(names)))
    _refuse_modules_of_one_name([choice.script for choice in chosen])
    _refuse_repeated_terms(chosen)
    _refuse_unnamed_base_classes(chosen)
    return [choice.term for choice in chosen]


def _split_option(option: str) -> tuple[Path, list[str]]:
    """Split `script.py:Name,Other` into the script's path and the names, which may be absent."""
    if option.endswith(".py"):  # any colon belongs to the path
        return Path(option), []
    path, _, listed = option.rpartition(":")
    names = [name.strip() for name in listed.split(",")]
    if not path.endswith(".py") or not all(name.isidentifier() for name in names):
        raise InputError(
            f"--terms {option}: give a Python file, as in script.py, or a file and some of its "
            "classes, as in script.py:Name,Other."
        )
    return Path(path), names


def _import_script(script: Path) -> ModuleType:
    """Import a script as a module that is named after its file.

    Pickle sends a class as the names of its module and of itself. So the workers of a sweep, which
    inherit `sys.path`, find the same classes. The script's `__main__` block does not run.
    """
    if not script.is_file():
        raise InputError(
            f"--terms {script}: there is no such file. Give its path from the working folder."
        )
    if "." in script.stem:
        raise InputError(
            f"--terms {script}: Python cannot import a file with a further dot in its name. "
            "Rename the script."
        )
    # The folder comes last, so that no file in it can replace a library that is imported later.
    folder = str(script.parent.resolve())
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()
    if not _is_found_by_its_name(script):
        raise InputError(
            f"--terms {script}: there is already a Python module named {script.stem}, installed "
            f"or beside another script, which would shadow this one. Rename the script, "
            f"as in my_{script.name}."
        )
    try:
        return importlib.import_module(script.stem)
    except (Exception, SystemExit) as error:
        raise InputError(f"--terms {script}: {_describe_failure(script, error)}") from error


def _is_found_by_its_name(script: Path) -> bool:
    """Whether importing the stem of a script's name gives this script, and no other module."""
    try:
        spec = importlib.util.find_spec(script.stem)
    except ValueError:  # a module of that name is loaded, and does not say from where
        return False
    return spec is not None and _is_same_file(spec.origin, script)


def _is_same_file(filename: str | None, script: Path) -> bool:
    """Whether the file name of a module or of a traceback's frame leads to a given script."""
    return filename is not None and Path(filename).resolve() == script.resolve()


def _describe_failure(script: Path, error: BaseException) -> str:
    """Say at which of its lines a script failed to import, why, and what to do about it."""
    frames = traceback.extract_tb(error.__traceback__)
    lines = [frame.lineno for frame in frames if _is_same_file(frame.filename, script)]
    line, reason = (lines[-1] if lines else None), str(error)
    if isinstance(error, SyntaxError) and _is_same_file(error.filename, script):
        line, reason = error.lineno, error.msg
    place = f"line {line}: " if line else ""
    if isinstance(error, SystemExit):
        return (
            f"{place}the script exits while it is imported. Put what it does as a program under "
            '`if __name__ == "__main__":`.'
        )
    cause = f"{type(error).__name__}: {reason}".rstrip(":. ")
    return f"{place}{cause}. Correct the script; --traceback shows more."


def _is_term(value: object) -> TypeGuard[type[Term]]:
    """Whether a value is a class that derives from `Term`."""
    return isinstance(value, type) and issubclass(value, Term) and value is not Term


def _public_term_names(script: Path, module: ModuleType) -> list[str]:
    """Return the names of the terms that a script itself defines, except those that start with _.

    A class that has several names counts once. Raises InputError if there is no such term.
    """
    names: dict[type[Term], str] = {}
    for name, value in vars(module).items():
        if _is_term(value) and value.__module__ == module.__name__ and not name.startswith("_"):
            names.setdefault(value, name)
    if not names:
        raise InputError(
            f"--terms {script}: the script defines no term. Define a class that derives from "
            "fem_crista.Term at its top level, with no _ before its name. To use a class that the "
            f"script imports, name it: {script}:Name."
        )
    return list(names.values())


def _term_named(name: str, script: Path, module: ModuleType) -> type[Term]:
    """Return the term that a script defines or imports under a name, or raise InputError."""
    terms = {key: value for key, value in vars(module).items() if _is_term(value)}
    if name not in terms:
        remedy = f"Choose from {', '.join(terms)}." if terms else "Define it at the top level."
        raise InputError(
            f"--terms {script}: the script has no class {name} that derives from fem_crista.Term. "
            + remedy
        )
    return terms[name]


def _refuse_modules_of_one_name(scripts: list[Path]) -> None:
    """Raise InputError if a module was imported from one script's folder, and another has one too.

    Python keeps one module for each name. Two scripts that each import a `constants.py` from their
    own folder would therefore both get the same one.
    """
    for first, second in permutations(dict.fromkeys(scripts), 2):
        folder, other_folder = first.parent.resolve(), second.parent.resolve()
        if folder == other_folder:
            continue
        for name in {found.name for found in pkgutil.iter_modules([str(other_folder)])}:
            origin = getattr(sys.modules.get(name), "__file__", None)
            if origin and Path(origin).resolve() in (
                folder / f"{name}.py",
                folder / name / "__init__.py",
            ):
                raise InputError(
                    f"--terms {second}: its folder and that of {first} each hold a module named "
                    f"{name}, and both scripts would get the same one. Rename one of the two."
                )


def _refuse_repeated_terms(chosen: list[_ChosenTerm]) -> None:
    """Raise InputError if a term is chosen twice, or two classes' names give the same table."""
    for first, second in combinations(chosen, 2):
        if first.term is second.term:
            raise InputError(
                f"--terms {second.script}: the term {second.name} is given twice. Give it once."
            )
        if first.term._table() == second.term._table():
            raise InputError(
                f"--terms {second.script}: {second.name} would share the table "
                f"[{first.term._table()}] with {first.name} of {first.script}. Rename one class, "
                "or leave one out."
            )


def _refuse_unnamed_base_classes(chosen: list[_ChosenTerm]) -> None:
    """Raise InputError if a term is chosen along with a base class that the user did not name.

    The base may be there only to be derived from. If it acted too, its physics would count twice.
    """
    for base, derived in permutations(chosen, 2):
        if not base.was_named and issubclass(derived.term, base.term):
            raise InputError(
                f"--terms {derived.script}: {derived.name} derives from {base.name}, and both "
                f"would act. For {derived.name} alone, give {derived.script}:{derived.name} in "
                f"place of {base.script}. For both, name {base.script}:{base.name} too."
            )
