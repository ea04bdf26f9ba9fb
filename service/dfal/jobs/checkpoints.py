"""A checkpoint as one `.npz` file: a JSON header and plain arrays, never a pickle."""

import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from dfal.driver.control import Checkpoint
from dfal.jobs.errors import StorageError
from dfal.jobs.folder import write_whole

FORMAT = 1


def save_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    header = {"format": FORMAT, "facts": checkpoint.facts, "arrays": list(checkpoint.arrays)}
    # Members are numbered, because an array's own name may be any text.
    members: dict[str, Any] = {str(i): array for i, array in enumerate(checkpoint.arrays.values())}
    members["header"] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    write_whole(path, lambda file: np.savez(file, **members))


def load_checkpoint(path: Path) -> Checkpoint | None:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as members:
            header = json.loads(members["header"].tobytes())
            if header["format"] != FORMAT:
                raise StorageError(f"its checkpoint has the unknown format {header['format']}")
            arrays = {name: members[str(i)] for i, name in enumerate(header["arrays"])}
            return Checkpoint(header["facts"], arrays)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise StorageError("its checkpoint is damaged") from error
