"""Running chunks on dask.distributed."""

import uuid
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch

from basso_torch.extras import require
from basso_torch.sweeps.cells import Chunk, run_chunk

Outcome = tuple[Chunk, dict[str, Any] | Exception]


def connect(client: Any, cleanup: ExitStack) -> Any:
    """Return a client, connecting if given a scheduler's address."""
    if isinstance(client, str):
        return cleanup.enter_context(require("distributed", "dask").Client(client, set_as_default=False))
    if not hasattr(client, "submit"):
        raise TypeError(f"client={client!r} is not a Dask client; pass a distributed.Client or a scheduler's address.")
    return client


def run_on_cluster(client: Any, chunks: list[Chunk], device: Any) -> Iterator[Outcome]:
    """Yield each chunk as it finishes. The scheduler hands a dead worker's chunks to another."""
    distributed = require("distributed", "dask")
    # Each chunk is wrapped, since Dask would otherwise look for tasks among the fields of a dataclass.
    tasks = {client.submit(_Task(chunk, device), key=f"basso-{uuid.uuid4().hex}"): chunk for chunk in chunks}
    try:
        for future in distributed.as_completed(list(tasks), loop=client.loop):
            chunk = tasks.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = error
            yield chunk, outcome
    finally:
        client.cancel(list(tasks))


class _Task:
    def __init__(self, chunk: Chunk, device: Any) -> None:
        self._chunk = chunk
        self._device = device

    def __call__(self) -> dict[str, Any]:
        try:
            return run_chunk(self._chunk, _own_device() if self._device is None else self._device)
        except Exception as error:
            vars(error).pop("result", None)  # The partial results may be gigabytes.
            raise


def _own_device() -> str:
    """Return the worker's GPU if it sees one, else the CPU. Workers named 0, 1, ... share out the GPUs they see."""
    if not torch.cuda.is_available():
        return "cpu"
    name = str(require("distributed", "dask").get_worker().name).rpartition("-")[2]
    return f"cuda:{int(name) % torch.cuda.device_count() if name.isdigit() else 0}"
