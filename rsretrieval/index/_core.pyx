"""Python's way into the C library in core/: files, indexes, filters and conversion."""

import os

import numpy as np

cimport numpy as cnp
from cpython.buffer cimport PyBuffer_FillInfo
from libc.float cimport FLT_MAX
from libc.math cimport fabsf
from libc.stdint cimport int64_t, uint8_t, uint32_t, uint64_t, uintptr_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memcpy
from posix.mman cimport MADV_DONTNEED, MADV_WILLNEED, madvise

from rsretrieval._errors import FormatError, InputError, NotFoundError, StorageError, UsageError

include "_batch.pxi"

cnp.import_array()

FORMAT_VERSION = RSR_FORMAT_VERSION

cdef enum:
    WIDE_EXPONENT = 100  # beyond this scale, results would overflow or vanish in float32
    READ_AHEAD = 1 << 17  # the kernel cuts one request down to the device's, often this many bytes

cdef object empty = np.empty, ndarray = np.ndarray
cdef object INT64 = np.dtype(np.int64), FLOAT32 = np.dtype(np.float32)
cdef object FLOAT64 = np.dtype(np.float64)
cdef size_t PAGE = os.sysconf("SC_PAGESIZE")
cdef dict ERRORS = {
    RSR_IO_ERROR: StorageError,
    RSR_BAD_FILE: FormatError,
    RSR_NEWER_FILE: FormatError,
    RSR_BAD_ARGUMENT: UsageError,
    RSR_BAD_QUERY: InputError,
}


cpdef int checked_kernel() except -1:
    cdef int kernel = rsr_kernel()
    if kernel < 0:
        raise UsageError("RSR_KERNEL names a kernel that this processor does not run. Unset it.")
    return kernel


def effort_for(curve, double recall):
    """The effort at which [(effort, recall), ...] reaches `recall`, or its last if it never does."""
    points = np.array([tuple(point) for point in curve], "i8,f8")
    return rsr_effort_for(<rsr_point *>data_of(points), len(points), recall)


cdef void *data_of(cnp.ndarray array) noexcept:
    """Of a contiguous array. It is valid for as long as the array lives."""
    return cnp.PyArray_DATA(array)


cdef int interrupted() noexcept nogil:
    """Runs Python's signal handlers. An exception from one stays set for the caller."""
    with gil:
        return check_signals()


cdef class File:
    """One committed state of a file. The mapping lasts as long as anything that refers to it."""

    cdef rsr_file c
    cdef readonly object path

    def __cinit__(self):
        self.c.descriptor = -1

    def __init__(self, path):
        cdef rsr_error error
        cdef bytes name = os.fsencode(path)
        cdef const char *text = name
        cdef rsr_status status
        if self.path is not None or b"\0" in name:
            raise ValueError("a file is opened once, by a path without null bytes")
        self.path = path
        with nogil:
            status = rsr_file_open(&self.c, text, &error)
        self.check(status, &error)

    def __dealloc__(self):
        rsr_file_close(&self.c)

    cdef int check(self, rsr_status status, rsr_error *error) except -1:
        """Raises the library's error, with the file's name in it."""
        if status == RSR_OK:
            return 0
        if status == RSR_NO_MEMORY:
            raise MemoryError
        if status == RSR_NOT_FOUND:
            raise NotFoundError(f"There is no index at {self.path}. Check the path.")
        message = error.message.decode(errors="replace")
        if message.startswith(("The file ", "The path ")):
            message = f"{self.path}{message[len('The file'):]}"
        raise ERRORS[status](message)

    @property
    def descriptor(self):
        return self.c.descriptor

    def read_table(self):
        """The header's fields, each section's (name, offset, size, checksum), and the JSON."""
        cdef rsr_header header = self.c.header
        fields = (header.version, header.sections, header.table_offset, header.table_size,
                  header.table_crc, header.body_crc)
        sections = [(section.name[:section.name_size], section.offset, section.size, section.crc)
                    for section in self.c.sections[:header.sections]]
        return fields, sections, self.c.meta.start[:self.c.meta.end - self.c.meta.start]

    def section(self, str name, uint64_t size, bint check):
        """A buffer over a section that must have `size` bytes."""
        cdef rsr_error error
        cdef bytes key = name.encode()
        cdef Span span = Span.__new__(Span)
        span.file, span.size = self, size
        span.start = rsr_map_section(&self.c, key, size, 1, &error)
        if span.start == NULL:
            self.check(error.status, &error)
        if check:
            self.check(rsr_check_section(&self.c, rsr_find_section(&self.c, key), &error), &error)
        return span

    def check_length(self):
        """Touching a page past the end of a file that was cut short would raise SIGBUS."""
        cdef rsr_error error
        self.check(rsr_check_length(&self.c, &error), &error)

    def check_all(self):
        """Compare every byte with the checksums. Returns the count of bytes after the end."""
        cdef rsr_error error
        cdef uint64_t spare = 0
        cdef rsr_status status
        with nogil:
            status = rsr_file_verify(&self.c, interrupted, &spare, &error)
        raise_pending()
        self.check(status, &error)
        return spare

    def read_ahead(self, uint64_t start, uint64_t stop):
        """Start reading a range of the file, in large requests."""
        cdef uint64_t at = start - start % PAGE
        stop = min(stop, self.c.size)
        with nogil:
            while at < stop:
                madvise(<void *>(self.c.bytes + at), min(<uint64_t>READ_AHEAD, stop - at),
                        MADV_WILLNEED)
                at += READ_AHEAD

    def unmap_pages(self):
        """Take the file's pages out of this process. They stay in the system's cache."""
        with nogil:
            madvise(<void *>self.c.bytes, self.c.size, MADV_DONTNEED)


cdef class Span:
    cdef File file
    cdef const void *start
    cdef Py_ssize_t size

    def __getbuffer__(self, Py_buffer *view, int flags):
        PyBuffer_FillInfo(view, self, <void *>self.start, self.size, 1, flags)


cdef class Index:
    """An open index. IndexState checks the arguments; this checks what memory safety needs."""

    cdef rsr_index *c
    cdef File file
    cdef readonly bint keeps_scale  # distances need float64, so the caller undoes the exponent
    cdef readonly double best_recall
    cdef readonly size_t dimension, width, stored, positions, count
    cdef readonly int64_t issued, effort
    cdef readonly int kernel
    cdef readonly str kernel_name

    def __cinit__(self, File file not None):
        cdef rsr_error error
        self.file = file
        file.check(rsr_open_file(&file.c, &self.c, &error), &error)
        self.kernel = self.c.space.kernel
        self.kernel_name = rsr_kernel_name(self.kernel).decode()
        self.keeps_scale = abs(self.c.space.exponent) > WIDE_EXPONENT
        self.best_recall = self.c.curve[self.c.curve_size - 1].recall if self.c.curve_size else 1
        self.dimension = self.c.space.dimension
        self.stored, self.positions = self.c.layout.rows, self.c.positions
        self.width = self.c.layout.width if self.has_codes else self.dimension
        self.count = rsr_filter_count(&self.c.everything)
        self.issued, self.effort = self.c.next_row, self.c.effort

    def __dealloc__(self):
        rsr_close(self.c)

    # Searching

    def search_one(self, query, k, effort, recall, mask, exact, threads):
        """The usual search, from unchecked arguments. None if anything needs a closer look.

        Memoryviews, a second axis and checks in Python would add a fifth to a search's time.
        """
        cdef rsr_options options = rsr_options(0, 0, 0, 0, NULL)
        cdef rsr_queries one = rsr_queries(NULL, 0, 1, 0)
        cdef rsr_error error
        cdef rsr_status status = RSR_NO_MEMORY
        cdef void *scratch
        cdef size_t size
        if type(query) is not ndarray or exact is not False or self.keeps_scale:
            return None
        options.k = small_count(k)
        if effort is not None:
            options.effort = small_count(effort)
            if not options.effort:
                return None
        if recall is not None:
            if type(recall) is not float or not 0 < <double>recall <= self.best_recall:
                return None
            options.recall = recall
        if mask is not None:
            if type(mask) is not Filter:
                return None
            options.filter = (<Filter>mask).c
        cdef cnp.ndarray given = query
        one.wide = cnp.PyArray_TYPE(given) == cnp.NPY_FLOAT64
        if not ((one.wide or cnp.PyArray_TYPE(given) == cnp.NPY_FLOAT32)
                and cnp.PyArray_ISCARRAY_RO(given) and cnp.PyArray_NDIM(given) == 1
                and <size_t>cnp.PyArray_DIM(given, 0) == self.dimension
                and (threads is None or 0 < small_count(threads) <= MOST_THREADS)):
            return None
        one.values = cnp.PyArray_DATA(given)
        cdef cnp.npy_intp count = rsr_hit_count(self.c, &options)
        cdef cnp.ndarray rows = cnp.PyArray_SimpleNew(1, &count, cnp.NPY_INT64)
        cdef cnp.ndarray distances = cnp.PyArray_SimpleNew(1, &count, cnp.NPY_FLOAT32)
        with nogil:
            size = rsr_scratch_size_for(self.c, &options, 1)
            scratch = malloc(size)
            if scratch != NULL and rsr_check_length(self.c.file, &error) == RSR_OK:
                status = rsr_search_together(
                    self.c, &options, &one, scratch, size, <int64_t *>cnp.PyArray_DATA(rows),
                    <float *>cnp.PyArray_DATA(distances), &error)
            free(scratch)
        return (rows, distances) if status == RSR_OK else None

    def search(self, queries, size_t k, size_t effort, double recall, bint exact, Filter filter,
               size_t threads):
        """Two (n, m) arrays for C-contiguous (n, d) float32 or float64. 0 asks for a default."""
        cdef rsr_options options = rsr_options(k, effort, recall, exact, NULL)
        cdef Batch batch
        cdef rsr_error error
        if filter is not None:
            options.filter = filter.c
        cdef rsr_queries all = queries_in(queries, self.dimension)
        all.keep_scale = self.keeps_scale
        shape = all.count, rsr_hit_count(self.c, &options)
        found = empty(shape, INT64), empty(shape, FLOAT32)
        batch = Batch(self.c, options, all, <int64_t *>data_of(found[0]), <float *>data_of(found[1]),
                      0, 0, 0)
        self.file.check_length()
        self.file.check(search_batch(&batch, threads, &error), &error)
        return found

    def filter_from_mask(self, const uint8_t[::1] mask, bint reused):
        cdef Filter filter = new_filter(self)
        cdef rsr_error error
        cdef rsr_status status
        with nogil:
            status = rsr_filter_from_bytes(self.c, &mask[0], mask.shape[0], reused, &filter.c, &error)
        self.file.check(status, &error)
        return filter

    def filter_from_rows(self, const int64_t[::1] rows):
        cdef Filter filter = new_filter(self)
        cdef rsr_error error
        cdef const int64_t *first = &rows[0] if rows.shape[0] else NULL
        cdef rsr_status status
        with nogil:
            status = rsr_filter_from_rows(self.c, first, rows.shape[0], &filter.c, &error)
        self.file.check(status, &error)
        return filter

    # Row numbers

    def positions_of(self, const int64_t[:] rows):
        """-1 for a row that is not in the index."""
        positions = empty(rows.shape[0], INT64)
        cdef int64_t *out = <int64_t *>data_of(positions)
        for i in range(rows.shape[0]):
            out[i] = rsr_position_of(self.c, rows[i])
        return positions

    def rows_at(self, const int64_t[:] positions):
        rows = empty(positions.shape[0], INT64)
        cdef int64_t *out = <int64_t *>data_of(rows)
        for i in range(positions.shape[0]):
            out[i] = rsr_row_at(self.c, positions[i])
        return rows

    def alive(self):
        """A bool for each position."""
        return self.unpacked(self.c.alive) if self.c.alive else np.ones(self.positions, bool)

    def blank(self):
        """The positions of zero vectors, under cosine."""
        return np.flatnonzero(self.unpacked(self.c.blank)) if self.c.blank else empty(0, INT64)

    cdef unpacked(self, const uint64_t *mask):
        packed = np.frombuffer((<const char *>mask)[:8 * rsr_mask_words(self.c)], np.uint8)
        return np.unpackbits(packed, count=self.positions, bitorder="little").view(bool)

    # The layout's rows

    @property
    def has_codes(self):
        return self.c.layout.rows > 0 and self.c.layout.originals == NULL

    def originals(self):
        """The layout's rows by position, if it keeps them whole."""
        if self.c.layout.originals == NULL:
            return None
        cdef Span span = Span.__new__(Span)
        span.file, span.start = self.file, self.c.layout.originals
        span.size = self.stored * self.dimension * sizeof(float)
        return np.frombuffer(span, FLOAT32).reshape(self.stored, self.dimension)

    def positions_in(self, size_t start, size_t stop):
        """The positions in a range of slots."""
        if not start <= stop <= self.stored or self.c.layout.positions == NULL:
            raise ValueError("there are no such slots")
        positions = empty(stop - start, INT64)
        cdef int64_t *out = <int64_t *>data_of(positions)
        cdef size_t slot
        for slot in range(start, stop):
            out[slot - start] = self.c.layout.positions[slot]
        return positions

    def locate(self, const uint32_t[::1] positions):
        """The slots of at least one of the layout's positions, distinct and in rising order."""
        cdef rsr_error error
        cdef rsr_status status
        cdef size_t count = positions.shape[0]
        if not (count and self.has_codes and positions[count - 1] < self.stored):
            raise ValueError("there are no such positions")
        slots = np.zeros(count, np.uint32)
        cdef uint32_t *out = <uint32_t *>data_of(slots)
        with nogil:
            status = self.c.layout.locate(self.c.layout.state, &positions[0], count, out, &error)
        self.file.check(status, &error)
        return slots

    def decode(self, const uint32_t[::1] slots):
        """The rotated vectors that the codes in at least one slot stand for."""
        cdef rsr_error error
        cdef rsr_status status
        if not self.has_codes or np.max(slots) >= self.stored:
            raise ValueError("there are no such slots")
        rotated, room = empty((slots.shape[0], self.width), FLOAT32), self.new_room()
        cdef float *out = <float *>data_of(rotated)
        cdef float *spare = aligned(room)
        with nogil:
            status = self.c.layout.decode(
                self.c.layout.state, &slots[0], slots.shape[0], out, spare, &error)
        self.file.check(status, &error)
        return rotated

    def restore_one(self, row):
        """The stored vector of a live row that is coded, in one call; None for any other."""
        cdef const rsr_layout *layout = &self.c.layout
        cdef rsr_error error
        cdef uint32_t slot = 0
        cdef int64_t found = rsr_position_of(self.c, row) if 0 <= row < self.issued else -1
        cdef uint32_t position = <uint32_t>found
        if not (0 <= found < <int64_t>self.stored and self.has_codes) or self.c.blank != NULL:
            return None
        vector, room = empty((1, self.dimension), FLOAT32), self.new_room()
        cdef float *spare = aligned(room)
        cdef float *work = spare + 2 * self.width
        cdef bint finite = True
        if (rsr_check_length(self.c.file, &error)
                or layout.locate(layout.state, &position, 1, &slot, &error) or slot >= self.stored
                or layout.decode(layout.state, &slot, 1, work, spare, &error)):
            return None
        layout.unrotate(layout.state, work, spare)
        for i in range(self.dimension):
            finite &= fabsf(work[i]) <= FLT_MAX
        memcpy(data_of(vector), work, self.dimension * sizeof(float))
        return vector if finite else None

    def rotate(self, vectors):
        """Stored vectors in the coordinates of decode(). Without codes, they stay as they are."""
        return self.turned(vectors, self.dimension, self.width, False)

    def unrotate(self, rotated):
        return self.turned(rotated, self.width, self.dimension, True)

    cdef turned(self, given, size_t before, size_t after, bint back):
        if not self.has_codes:
            return given
        cdef const float[:, ::1] source = given
        if <size_t>source.shape[1] != before:
            raise ValueError("the dimensions differ")
        result, room = empty((source.shape[0], after), FLOAT32), self.new_room()
        cdef float *out = <float *>data_of(result)
        cdef float *spare = aligned(room)
        cdef float *work = spare + 2 * self.width
        cdef const rsr_layout *layout = &self.c.layout
        cdef Py_ssize_t row
        with nogil:
            for row in range(source.shape[0]):
                if back:
                    memcpy(work, &source[row, 0], before * sizeof(float))
                    layout.unrotate(layout.state, work, spare)
                else:
                    layout.rotate(layout.state, &source[row, 0], work, spare)
                memcpy(out + row * after, work, after * sizeof(float))
        return result

    cdef new_room(self):
        return empty(3 * self.width + 16, FLOAT32)


cdef float *aligned(room) except NULL:
    return <float *>((<uintptr_t>data_of(room) + 63) & ~<uintptr_t>63)


cdef size_t small_count(value):
    """0 unless the value is a plain, positive int that is not huge."""
    return value if type(value) is int and 0 < value < 1_000_000_000 else 0


cdef rsr_queries queries_in(array, size_t dimension) except *:
    flags = array.flags
    if not (array.dtype in (FLOAT32, FLOAT64) and array.shape[1:] == (dimension,)
            and flags.c_contiguous and flags.aligned):
        raise ValueError("the vectors are not a plain matrix of the right dimension")
    return rsr_queries(data_of(array), array.itemsize == 8, len(array), 0)


cdef class Filter:
    """The rows that a search may return, prepared once for many searches of one state."""

    cdef rsr_filter *c
    cdef Index index

    def __init__(self):
        raise TypeError("Use the filter method of an index.")

    def __dealloc__(self):
        rsr_filter_free(self.c)

    @property
    def count(self):
        """How many rows pass."""
        return rsr_filter_count(self.or_everything())

    def without(self, rows):
        """A new filter that refuses these row numbers too."""
        cdef const int64_t[::1] gone = np.fromiter(rows, INT64)
        cdef Filter narrower = new_filter(self.index)
        cdef rsr_error error
        cdef rsr_status status = rsr_filter_without(
            self.or_everything(), &gone[0] if gone.shape[0] else NULL, gone.shape[0], &narrower.c,
            &error)
        self.index.file.check(status, &error)
        return narrower

    cdef const rsr_filter *or_everything(self) noexcept:
        return self.c if self.c != NULL else &self.index.c.everything


cpdef Filter new_filter(Index index):
    """One that passes every row, until its C filter is set."""
    cdef Filter filter = Filter.__new__(Filter)
    filter.index = index
    return filter


cdef class Converter:
    """Carries vectors into the space in which an index stores them, and back through its map."""

    cdef rsr_space c
    cdef const float[::1] offset, gains
    cdef const float[:, ::1] axes

    def __cinit__(self, size_t dimension, bint cosine, int exponent, linear_map, int kernel):
        self.c = rsr_space(dimension, cosine, exponent, kernel, 0, NULL, NULL, NULL)
        if linear_map is not None:
            self.offset, self.axes, self.gains = linear_map
            self.c.rank = self.gains.shape[0]
            if (self.offset.shape[0], self.axes.shape[0], self.axes.shape[1]) != (
                    dimension, self.c.rank, dimension):
                raise ValueError("the map has another shape")
            self.c.offset = &self.offset[0]
            if self.c.rank:
                self.c.axes, self.c.gains = &self.axes[0, 0], &self.gains[0]

    def to_stored(self, vectors):
        """A new array, and the first row that is not finite or too large, or -1."""
        cdef size_t row, d = self.c.dimension
        cdef rsr_queries given = queries_in(vectors, d)
        stored, room = empty(vectors.shape, FLOAT32), empty(d, FLOAT32)
        cdef float *out = <float *>data_of(stored)
        cdef float *spare = <float *>data_of(room)
        cdef Py_ssize_t bad = -1
        with nogil:
            for row in range(given.count):
                if not rsr_to_stored(&self.c, query_at(&given, row, d), given.wide, out + row * d,
                                     spare):
                    bad = row
                    break
        return stored, bad

    def undo_map(self, float[:, ::1] vectors):
        """In place."""
        if <size_t>vectors.shape[1] != self.c.dimension:
            raise ValueError("the dimensions differ")
        room = empty(self.c.dimension, FLOAT32)
        cdef float *spare = <float *>data_of(room)
        cdef Py_ssize_t row
        with nogil:
            for row in range(vectors.shape[0]):
                rsr_undo_map(&self.c, &vectors[row, 0], spare)


cdef class Nearest:
    """The k nearest rows to each of at least one query, among all that are offered or scanned."""

    cdef const float[:, ::1] queries
    cdef rsr_nearest *heaps
    cdef rsr_hit *hits
    cdef rsr_distance_fn distance
    cdef rsr_pager pager
    cdef bint squared
    cdef Py_ssize_t count, k

    def __cinit__(self, const float[:, ::1] queries, Py_ssize_t k, bint manhattan,
                  bint no_copies=False):
        cdef rsr_distances kernels = rsr_distances_for(checked_kernel())
        cdef Py_ssize_t q
        self.queries, self.count, self.k = queries, queries.shape[0], k
        if k < 1 or self.count < 1:
            raise ValueError("nothing to find")
        self.squared = not manhattan
        self.distance = kernels.manhattan if manhattan else kernels.squared
        self.pager = rsr_new_pager()
        self.heaps = <rsr_nearest *>calloc(self.count, sizeof(rsr_nearest))
        self.hits = <rsr_hit *>calloc(self.count, k * sizeof(rsr_hit))
        if not self.heaps or not self.hits:
            raise MemoryError
        for q in range(self.count):
            self.heaps[q].hits = self.hits + q * k
            self.heaps[q].k = k
            self.heaps[q].no_copies = no_copies

    def __dealloc__(self):
        free(self.heaps)
        free(self.hits)

    def offer(self, const int64_t[:, :] rows, const float[:, :] distances):
        """Add hits that were found by other means, one line for each query."""
        cdef Py_ssize_t q, i
        cdef float value
        if not (rows.shape[0] == distances.shape[0] == self.count
                and rows.shape[1] == distances.shape[1]):
            raise ValueError("the shapes differ")
        for q in range(self.count):
            for i in range(rows.shape[1]):
                value = distances[q, i]
                rsr_offer(self.heaps + q, value * value if self.squared else value, rows[q, i])

    def scan(self, const float[:, ::1] vectors, size_t first, mask=None):
        """Compare with `vectors`, numbered from `first`."""
        if vectors.shape[0] == 0:
            return
        if vectors.shape[1] != self.queries.shape[1]:
            raise ValueError("the dimensions differ")
        cdef rsr_matrix matrix = rsr_matrix(&vectors[0, 0], vectors.shape[0], vectors.shape[1])
        with nogil:
            rsr_scan(self.heaps, self.distance, &self.queries[0, 0], self.count, &matrix, NULL,
                     first, &self.pager)

    def result(self):
        """Rows and distances, nearest first; None if a distance was not finite."""
        found = np.empty((self.count, self.k), np.int64), np.empty((self.count, self.k), np.float32)
        cdef int64_t[:, ::1] rows = found[0]
        cdef float[:, ::1] distances = found[1]
        cdef Py_ssize_t q
        for q in range(self.count):
            if not rsr_drain(self.heaps + q, self.squared, &rows[q, 0], &distances[q, 0]):
                return None
        return found
