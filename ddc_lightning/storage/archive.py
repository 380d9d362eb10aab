"""Save a tree of arrays, tables and plain values as one versioned .npz file, without pickle."""

import hashlib
import json
import os
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ddc_lightning.errors import InputError
from ddc_lightning.storage.atomic import atomic_path

FORMAT_VERSION = 1
Tree = dict[str, Any]


def save_archive(path: str | os.PathLike[str], kind: str, tree: Tree) -> None:
    """Write `tree`. Tensors come back as NumPy arrays, and tuples as lists."""
    arrays: dict[str, Any] = {}
    header = {"format_version": FORMAT_VERSION, "kind": kind, "tree": _encode(tree, arrays)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.savez(file, **arrays)


def load_archive(path: str | os.PathLike[str], kind: str) -> Tree:
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as arrays:
            header = json.loads(arrays["header"].tobytes())
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {header['format_version']}, and this release "
                    f"reads up to {FORMAT_VERSION}. Upgrade ddc-lightning."
                )
            if header["kind"] != kind:
                raise InputError(f"{path} holds a saved {header['kind']}, not a {kind}.")
            return _decode(header["tree"], arrays)
    except FileNotFoundError:
        raise InputError(f"There is no saved {kind} at {path}. Check the path.") from None
    except InputError:
        raise
    except (OSError, EOFError, ValueError, LookupError, TypeError, RuntimeError,
            zipfile.BadZipFile) as error:  # fmt: skip
        raise InputError(f"{path} is damaged or is not a saved {kind} ({error}).") from error


def fingerprint(tree: Any) -> str:
    """Return a hash of the content of anything that an archive can hold."""
    arrays: dict[str, np.ndarray] = {}
    digest = hashlib.sha256(json.dumps([FORMAT_VERSION, _encode(tree, arrays)]).encode())
    for array in arrays.values():
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()[:32]


def file_fingerprint(path: str | os.PathLike[str]) -> str:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:32]
    except OSError as error:
        place = os.path.abspath(path)
        raise InputError(f"{place} cannot be read: {error.strerror}. Check the path.") from error


def _encode(node: Any, arrays: dict[str, Any]) -> Any:
    if hasattr(node, "detach"):
        node = node.detach().cpu().numpy()
    if isinstance(node, np.generic):
        return node.item()
    if isinstance(node, np.ndarray):
        if node.dtype == object:
            return _encode(node.tolist(), arrays)
        name = f"a{len(arrays)}"
        arrays[name] = node
        return {"array": name}
    if sparse.issparse(node):
        matrix = sparse.csr_array(node)
        return {"csr": _encode([matrix.data, matrix.indices, matrix.indptr, matrix.shape], arrays)}
    if isinstance(node, pd.DataFrame):
        return {"frame": _encode({name: node[name].to_numpy() for name in node}, arrays)}
    if isinstance(node, Mapping):
        return {"dict": {str(key): _encode(value, arrays) for key, value in node.items()}}
    if isinstance(node, list | tuple):
        return [_encode(item, arrays) for item in node]
    return node


def _decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(node, list):
        return [_decode(item, arrays) for item in node]
    if not isinstance(node, dict):
        return node
    ((tag, content),) = node.items()
    if tag == "array":
        return arrays[content]
    if tag == "csr":
        *parts, shape = _decode(content, arrays)
        return sparse.csr_array(tuple(parts), shape=tuple(shape))
    if tag == "frame":
        return pd.DataFrame(_decode(content, arrays))
    return {key: _decode(value, arrays) for key, value in content.items()}
