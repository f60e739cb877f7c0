"""A scan's samples, streamed from its file so that only the masked voxels are ever held."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np

from dwimaps.core import progress
from dwimaps.core.arrays import Array
from dwimaps.core.errors import InputError
from dwimaps.core.grid import flat_indices
from dwimaps.core.parallel import one_ahead
from dwimaps.core.scan import ArraySource, Source
from dwimaps.io.header import Image
from dwimaps.io.nifti import read_samples
from dwimaps.io.streams import allocate, check_memory, open_stream, read_into, verify_checksum

# Volumes become the table's columns a block at a time, in tiles that stay in the processor's cache.
_BLOCK_VOLUMES = 8
_TILE_VOXELS = 2048
_WORKING_BYTES = 64  # for each voxel of the grid, to find a mask and write maps


def open_source(image: Image, may_be_3d: bool = False) -> Source:
    """The image's volumes. One series of several `may_be_3d`."""
    count = _count_volumes(image, may_be_3d)
    source: Source
    if image.samples_path is None:
        source = ArraySource(read_samples(image).reshape(*image.grid.shape, count), image.grid)
    else:
        source = FileSource(image, image.samples_path, count)
    source.path, source.notices = image.path, image.notices
    return source


class FileSource(Source):
    """A 4-D image on disk. No file stays open, so it can be pickled and shared among threads.

    It reads for itself because ISA-L unpacks a .gz over twice as fast as nibabel's zlib.
    """

    def __init__(self, image: Image, samples_path: Path, volume_count: int) -> None:
        check_memory(math.prod(image.grid.shape) * _WORKING_BYTES, image.name)
        self._image, self._samples_path, self._dtype = image, samples_path, image.samples.dtype
        self.grid, self.volume_count = image.grid, volume_count

    def volumes(self, indices: Sequence[int] | Array) -> Iterator[Array]:
        with open_stream(self._samples_path) as stream:
            for index in indices:
                stored = self._read(stream, index, self._new_volume())
                if index == self.volume_count - 1:
                    verify_checksum(stream)
                yield self._to_float32(stored).reshape(self.grid.shape, order="F")

    def array(self) -> Array:
        whole = allocate((self.volume_count, *self.grid.shape[::-1]), np.float32, self._image.name)
        for index, volume in enumerate(self.volumes(range(self.volume_count))):
            whole[index] = volume.T
        return whole.T

    def table(self, mask: Array, indices: Array) -> Array:
        table = allocate((int(mask.sum()), len(indices)), np.float32, self._image.name)
        self.fill(table, mask, indices)
        return table

    def fill(self, columns: Array, mask: Array, indices: Array) -> None:
        with (
            closing(one_ahead(self._blocks(flat_indices(mask), indices))) as blocks,
            progress.task(f"Reading {self._samples_path.name}", len(indices)) as advance,
        ):
            for first, block in blocks:
                self._transpose(block, columns[:, first : first + len(block)])
                advance(len(block))

    def _blocks(self, voxels: Array, indices: Array) -> Generator[tuple[int, Array], None, None]:
        """Each block's first column, and its (volumes, voxels) samples as they are stored.

        A block is overwritten by the next but one.
        """
        shape = (2, min(_BLOCK_VOLUMES, len(indices)), len(voxels))
        blocks, volume = allocate(shape, self._dtype, self._image.name), self._new_volume()
        with open_stream(self._samples_path) as stream:
            for first, block in zip(range(0, len(indices), _BLOCK_VOLUMES), cycle(blocks)):
                chosen = indices[first : first + _BLOCK_VOLUMES]
                for row, index in zip(block, chosen, strict=False):
                    # The default mode would copy through a buffer of its own.
                    self._read(stream, index, volume).take(voxels, out=row, mode="clip")
                yield first, block[: len(chosen)]
            verify_checksum(stream)

    def _new_volume(self) -> Array:
        return allocate((math.prod(self.grid.shape),), self._dtype, self._image.name)

    def _read(self, stream: Any, volume: int, stored: Array) -> Array:
        """Fill `stored` with one volume's samples as they are in the file, flat."""
        if not 0 <= volume < self.volume_count:
            raise IndexError(f"{self.path} has no volume {volume}")
        read_into(stream, self._image.samples.offset + int(volume) * stored.nbytes, stored)
        return stored

    def _transpose(self, block: Array, columns: Array) -> None:
        for start in range(0, len(columns), _TILE_VOXELS):
            tile = slice(start, start + _TILE_VOXELS)
            columns[tile] = self._to_float32(block[:, tile]).T

    def _to_float32(self, stored: Array) -> Array:
        # Samples beyond float32 become infinite and are flagged.
        with np.errstate(over="ignore", invalid="ignore"):
            return self._image.decode(stored).astype(np.float32, copy=False)


def _count_volumes(image: Image, may_be_3d: bool) -> int:
    further = [size for size in image.shape[3:] if size > 1]
    if len(further) == 1 or (may_be_3d and not further):
        return math.prod(further)
    shape = " × ".join(map(str, image.shape))
    if further:
        raise InputError(
            f"{image.name} is {3 + len(further)}-D ({shape}), but a diffusion scan is 4-D. "
            "Split it, or put all its volumes along the fourth axis."
        )
    raise InputError(
        f"{image.name} is a single 3-D volume ({shape}), but a diffusion scan is 4-D. Give the "
        "whole series, or all of its images in turn, each with its own table."
    )
