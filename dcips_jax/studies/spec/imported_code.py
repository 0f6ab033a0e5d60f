"""A user's own environments and estimators, which `--import` brings to the command.

Nothing else runs a user's code. A study file or a run folder can only name what has been imported.
"""

import contextlib
import contextvars
import importlib
import sys
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType, ModuleType

from dcips_jax.environments import KINDS, Environment
from dcips_jax.errors import InputError, inform
from dcips_jax.estimators import catalog
from dcips_jax.estimators.functions import Function
from dcips_jax.fingerprints import Json, identify
from dcips_jax.tables.write import jsonable

_FUNCTIONS = contextvars.ContextVar[Mapping[str, Function]]("imported functions", default=MappingProxyType({}))


@contextlib.contextmanager
def importing(sources: Sequence[str]) -> Iterator[None]:
    """Within this, studies can name the functions and the environments of these files or modules."""
    with contextlib.ExitStack() as stack:
        stack.callback(_restore, kinds=dict(KINDS), path=list(sys.path))

        by_name: dict[str, Function] = {}
        for source in sources:
            module = _load(source)
            _add_environments(module)
            for name, function in _functions_of(module).items():
                if by_name.setdefault(name, function) is not function:
                    inform("imported-twice", f"{name} is imported twice; that of {source} is used.")
                    by_name[name] = function

        stack.callback(_FUNCTIONS.reset, _FUNCTIONS.set(by_name))
        yield


def _restore(kinds: dict[str, type[Environment]], path: list[str]) -> None:
    KINDS.clear()
    KINDS.update(kinds)
    sys.path[:] = path


def _load(source: str) -> ModuleType:
    path = Path(source)
    is_file = path.suffix.lower() == ".py" or path.is_file() or path.name != source
    if is_file and not (path.is_file() and path.suffix.lower() == ".py"):
        raise InputError(f"Cannot import {source}: there is no Python file of that name, ending in .py.")

    try:
        return _load_file(path.resolve()) if is_file else _load_module(source)
    except Exception as error:  # It is the user's code, which can fail in any way.
        raise InputError(f"Cannot import {source}: {_describe(error)}") from error


def _load_module(name: str) -> ModuleType:
    sys.path.append(str(Path.cwd()))
    importlib.invalidate_caches()
    return importlib.import_module(name)


def _load_file(path: Path) -> ModuleType:
    """Run the file, which may import its neighbours. Its module's name is one that hides no other."""
    module = ModuleType(f"_imported_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    sys.path.append(str(path.parent))
    exec(compile(path.read_bytes(), path, "exec"), vars(module))

    # A cluster's workers have no such module, so its code is sent to them.
    with contextlib.suppress(ImportError):
        import cloudpickle

        cloudpickle.register_pickle_by_value(module)
    return module


def _describe(error: Exception) -> str:
    """The error, and the line of the user's file that led to it."""
    text = f"{type(error).__name__}: {error}"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    if not frames:
        return text
    return f"{text} ({Path(frames[0].filename).name}, line {frames[0].lineno})"


def _add_environments(module: ModuleType) -> None:
    """A class that was given no kind goes by its name."""
    for member in vars(module).values():
        if isinstance(member, type) and issubclass(member, Environment) and not _is_ours(member):
            KINDS[member.kind_name] = member


def _functions_of(module: ModuleType) -> dict[str, Function]:
    by_name = {}
    for name, member in vars(module).items():
        is_built_in = _is_ours(member) and name in catalog.ESTIMATORS and member.__name__ == name
        if callable(member) and not isinstance(member, type) and not name.startswith("_") and not is_built_in:
            by_name[name] = member
    return by_name


def _is_ours(member: object) -> bool:
    return str(getattr(member, "__module__", "")).startswith("dcips_jax.")


def functions() -> Mapping[str, Function]:
    """The functions that have been imported, by name."""
    return _FUNCTIONS.get()


def functions_saved_as(saved_as: Json) -> dict[str, Function]:
    """Those that a run folder would name so. The folder goes on to check that one computes what it did."""
    return {name: function for name, function in functions().items() if jsonable(identify(function)) == saved_as}
