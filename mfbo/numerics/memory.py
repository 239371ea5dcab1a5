"""How much to compute at once."""

import functools

import torch

_BLOCK_BYTES = 3 * 2**17  # So much, and a few temporaries of its size, fit in a CPU core's own cache.
_CPU_ENTRIES = 2**19  # For each thread: 4 MB of float64, so that a chain of elementwise steps stays in the cache.
_CPU_LEAST_ROWS = 64  # Fewer rows starve the matrix product...
_CPU_MOST_ENTRIES = 2**21  # ...but memory comes first.
_LIVE_COPIES = 64  # A generous count of the arrays alive at once, with a gradient.
_ASSUMED_BYTES = 2**33  # Of a device that cannot be asked.


def block_count(tensor: torch.Tensor) -> int:
    """How many blocks to make many passes over, so that each thread's share of one stays in its core's cache."""
    return max(1, round(tensor.numel() * tensor.element_size() / (_BLOCK_BYTES * torch.get_num_threads())))


def chunk_rows(width: int, device: torch.device) -> int:
    """How many rows of `width` float64 numbers to process together on `device`."""
    if device.type != "cpu":
        return max(1, _device_entries(device) // width)
    return max(1, _CPU_ENTRIES * torch.get_num_threads() // width, min(_CPU_LEAST_ROWS, _CPU_MOST_ENTRIES // width))


@functools.cache
def _device_entries(device: torch.device) -> int:
    # Asked once: the allocator keeps what it frees, so later answers would only shrink.
    free = torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else _ASSUMED_BYTES
    return max(_CPU_ENTRIES, free // (8 * _LIVE_COPIES))
