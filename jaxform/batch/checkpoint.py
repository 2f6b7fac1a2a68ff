"""A sweep's finished blocks on disk. The format is described in docs/sweeps.md."""

import contextlib
import functools
import hashlib
import json
import os
import pathlib
import uuid
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any

import jax
import numpy as np

from jaxform.batch.kernel import Kernel
from jaxform.batch.table import Table

FORMAT, VERSION = "jaxform-sweep", 1
_MANIFEST, _UNFINISHED = "manifest.json", ".unfinished"
_SPOT_CHECKS = 8


@contextlib.contextmanager
def atomically(path: pathlib.Path) -> Iterator[IO[bytes]]:
    """A file that appears at `path` whole or not at all."""
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{_UNFINISHED}")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def _software() -> str:
    """Changes with any change to jaxform or JAX, either of which alters a traced function."""
    digest = hashlib.sha256(jax.__version__.encode())
    for source in sorted(pathlib.Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


class Checkpoint:
    def __init__(self, folder: Any, table: Table, kernel: Kernel, block_rows: int):
        self.folder, self.kernel = pathlib.Path(folder).expanduser(), kernel
        paths = jax.tree_util.tree_leaves_with_path(kernel.outputs)
        self.wanted: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "id": uuid.uuid4().hex,
            "rows": len(table),
            "block_rows": block_rows,
            "table": table.digest(),
            "function": kernel.digest(),
            "software": _software(),
            "outputs": [
                {
                    "array": f"output{index}",
                    "name": jax.tree_util.keystr(path, simple=True, separator="."),
                    "dtype": leaf.dtype.name,
                    "shape": list(leaf.shape),
                }
                for index, (path, leaf) in enumerate(paths)
            ],
        }
        self.manifest = self._open()
        self.block_rows: int = self.manifest["block_rows"]

    def _refuse(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint folder {str(self.folder)!r} {reason}. Nothing in it was changed; "
            "choose another folder, or delete this one to start afresh."
        )

    def _open(self) -> dict[str, Any]:
        if self.folder.is_file():
            raise self._refuse("is a file")
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / _MANIFEST
        if not path.exists():
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise self._refuse("holds other files and no manifest")
            with atomically(path) as file:
                file.write(json.dumps(self.wanted, indent=2).encode())
        try:
            found = json.loads(path.read_bytes())
            newer = found["format"] == FORMAT and found["version"] > VERSION
            readable = found["format"] == FORMAT and self.wanted.keys() <= found.keys()
            readable = readable and isinstance(found["block_rows"], int) and found["block_rows"] > 0
        except (ValueError, KeyError, TypeError):
            newer = readable = False
        if newer:
            raise self._refuse(
                f"has format version {found['version']}, which needs a newer jaxform"
            )
        if not readable:
            raise self._refuse("has a manifest that is damaged or not jaxform's")
        if found["table"] != self.wanted["table"]:
            raise self._refuse("belongs to a different table")
        comparable = found["software"] == self.wanted["software"]
        if found["outputs"] != self.wanted["outputs"] or (
            comparable and found["function"] != self.wanted["function"]
        ):
            raise self._refuse("belongs to a different function")
        return found

    def verify(self, recompute: Callable[[int], list[np.ndarray]]) -> None:
        """Compares stored rows with fresh ones, where digests cannot vouch for the function.

        They cannot after an upgrade, nor for a black box, whose code no trace shows.
        """
        if self.manifest["function"] != self.wanted["function"] or self.kernel.calls_host:
            starts = [start for start, _ in self.blocks() if self._path(start).exists()]
            checks = min(len(starts), 1 if self.kernel.calls_host else _SPOT_CHECKS)
            for index in np.linspace(len(starts) - 1, 0, checks).astype(int):
                stored = self.load(starts[index]) or []
                row = len(stored[0]) // 2 if stored else 0
                for old, new in zip(stored, recompute(starts[index] + row), strict=False):
                    # Counts of iterations may change with the solver; answers may not.
                    scale = np.max(np.abs(new[np.isfinite(new)]), initial=0.0)
                    if old.dtype.kind == "f" and not np.allclose(
                        old[row], new[0], rtol=0, atol=1e-5 * scale, equal_nan=True
                    ):
                        raise self._refuse("belongs to a different function")
        for draft in self.folder.glob(f".*{_UNFINISHED}"):
            draft.unlink(missing_ok=True)

    def blocks(self) -> list[tuple[int, int]]:
        return blocks_of(self.manifest["rows"], self.block_rows)

    def _path(self, start: int) -> pathlib.Path:
        return self.folder / f"block-{start // self.block_rows:06}.npz"

    def load(self, start: int) -> list[np.ndarray] | None:
        """A block's results; None if it is missing, damaged or from another sweep."""
        rows = min(self.block_rows, self.manifest["rows"] - start)
        try:
            with self._path(start).open("rb") as file, np.load(file, allow_pickle=False) as block:
                if (
                    block.zip.testzip()
                    or block["id"] != self.manifest["id"]
                    or block["start"] != start
                ):
                    return None
                arrays = [block[output["array"]] for output in self.manifest["outputs"]]
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            RuntimeError,
            TypeError,
            zipfile.BadZipFile,
        ):
            return None
        leaves = zip(arrays, self.kernel.leaves, strict=True)
        return arrays if all(a.shape == (rows, *leaf.shape) for a, leaf in leaves) else None

    def save(self, start: int, arrays: list[np.ndarray]) -> None:
        names = [output["array"] for output in self.manifest["outputs"]]
        named: dict[str, Any] = dict(zip(names, arrays, strict=True))
        try:
            with atomically(self._path(start)) as file:
                np.savez(file, id=self.manifest["id"], start=start, **named)
        except OSError as error:
            error.add_note(f"The blocks already in {self.folder} are safe: call again to resume.")
            raise

    def on_disk(self) -> list[np.ndarray]:
        """Joins the blocks into one .npy file for each output, and maps those into memory."""
        paths = [self.folder / f"{output['array']}.npy" for output in self.manifest["outputs"]]
        with contextlib.ExitStack() as stack:
            files = [stack.enter_context(atomically(path)) for path in paths]
            for file, leaf in zip(files, self.kernel.leaves, strict=True):
                shape = (self.manifest["rows"], *leaf.shape)
                header = {"descr": leaf.dtype.str, "fortran_order": False, "shape": shape}
                np.lib.format.write_array_header_1_0(file, header)
            for start, _ in self.blocks():
                if (arrays := self.load(start)) is None:
                    raise OSError(f"{self._path(start)} was damaged; call again to recompute it")
                for file, array in zip(files, arrays, strict=True):
                    file.write(array.tobytes())
        return [np.load(path, mmap_mode="r") for path in paths]


def blocks_of(rows: int, block_rows: int) -> list[tuple[int, int]]:
    return [(start, min(start + block_rows, rows)) for start in range(0, rows, block_rows)]
