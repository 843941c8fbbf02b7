"""Compile kernels with numba, and keep them on disk without ever running a stale one.

numba judges a cached kernel by the date of its own file, though it holds the code and constants of
every kernel that it calls. Here the stamp is the content of that file and of all the package's
files that it imports, directly or not.
"""

import hashlib
import pickle
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.ccallback import CFunc
from numba.core.runtime import rtsys
from numba.core.typing import Signature

Function = TypeVar("Function", bound=Callable[..., Any])

# These two liberties let sums vectorize, and leave NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "reassoc"}}
_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(rb"^from (bayespen[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


@cache
def _read(file: Path) -> tuple[bytes, list[Path]]:
    """Return a file's digest, and the files of the package that it imports."""
    source, found = file.read_bytes(), []
    for module, names in _IMPORT.findall(source):
        place = _ROOT.joinpath(*module.decode().split("."))
        # What a package's __init__ imports is not followed, as kernels do not travel that way.
        parts = [place / name for name in re.findall(r"\w+", names.decode())] * place.is_dir()
        found += [part.with_suffix(".py") for part in parts or [place]]
    return hashlib.sha256(source).digest(), [path for path in found if path.is_file()]


@cache
def _stamp(file: Path) -> str:
    seen, waiting = {file}, [file]
    while waiting:
        new = set(_read(waiting.pop())[1]) - seen
        seen |= new
        waiting += new
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in seen))).hexdigest()


class _Index(IndexDataCacheFile):
    def _load_index(self) -> Any:
        # numba unpickles an index before it reads the stamp, and that of another release can name
        # classes which are gone.
        try:
            return super()._load_index()
        except (ImportError, AttributeError, EOFError, pickle.UnpicklingError):
            return {}


class _Files:
    """An index for each signature. Processes that share one can mix up its numbered files."""

    def __init__(self, folder: str, name: str, stamp: str) -> None:
        self.folder, self.name, self.stamp = folder, name, stamp

    def _index(self, key: object) -> _Index:
        own = hashlib.sha256(repr(key).encode()).hexdigest()[:12]
        return _Index(self.folder, f"{self.name}.{own}", self.stamp)

    def load(self, key: object) -> object:
        return self._index(key).load(key)

    def save(self, key: object, data: object) -> None:
        self._index(key).save(key, data)


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = _stamp(Path(function.__code__.co_filename))
        self._cache_file: Any = _Files(self._cache_path, self._impl.filename_base, stamp)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import all that it can compile, which takes a quarter of a second. Code
        # that is compiled already needs only the runtime.
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)

    def save_overload(self, sig: Any, data: Any) -> None:
        # A full disk costs the next run its head start, and nothing more.
        with suppress(OSError):
            super().save_overload(sig, data)


def _keep(compiled: Any, function: Callable[..., Any]) -> None:
    # The stamp cannot follow what a user's own function imports.
    if not function.__module__.startswith("bayespen."):
        return
    # numba raises the first of these where no folder can be written to.
    with suppress(RuntimeError, OSError):
        compiled._cache = _Cache(function)


def callback(function: Callable[..., Any], signature: Signature) -> CFunc:
    """Compile a function now, as one that C can call."""
    compiled = CFunc(function, (signature.args, signature.return_type), {}, dict(_OPTIONS))
    _keep(compiled, function)
    compiled.compile()
    return compiled


def kernel(function: Function) -> Function:
    """Compile on first use, keep the result on disk if there is a place, and release the GIL."""
    options: dict[str, Any] = _OPTIONS | {"nogil": True, "no_cfunc_wrapper": True}
    compiled = numba.njit(**options)(function)
    _keep(compiled, function)
    return cast(Function, compiled)
