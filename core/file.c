#include "file.h"

#include <errno.h>
#include <fcntl.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>
#include <unistd.h>

#define MAGIC "\x89RSR\r\n\x1a\n"
#define REMEDY "Copy or build it again."
#define ENTRY_SIZE 22
#define ALWAYS_CHECKED (1 << 16) /* bytes; a section this small costs next to nothing to check */
#define CHUNK (1 << 18)

/* The sanitizer cannot see an overrun from one part of a mapping into the next, so under it each
   section is copied to the heap. */
#ifdef __SANITIZE_ADDRESS__
#define SECTIONS_ON_THE_HEAP 1
#else
#define SECTIONS_ON_THE_HEAP 0
#endif

/* Errors */

rsr_status rsr_fail(rsr_error *error, rsr_status status, const char *format, ...) {
    if (!error) return status;
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
    return error->status = status;
}

rsr_status rsr_damaged(rsr_error *error, const char *format, ...) {
    char what[180];
    va_list arguments;
    va_start(arguments, format);
    vsnprintf(what, sizeof what, format, arguments);
    va_end(arguments);
    return rsr_fail(error, RSR_BAD_FILE, "The file is damaged: %s. " REMEDY, what);
}

rsr_status rsr_bad_metadata(rsr_error *error) {
    return rsr_damaged(error, "its metadata does not describe its sections");
}

rsr_status rsr_no_memory(rsr_error *error) {
    return rsr_fail(error, RSR_NO_MEMORY, "There is not enough memory.");
}

static rsr_status cannot_read(rsr_error *error) {
    return rsr_fail(error, RSR_IO_ERROR, "The file cannot be read: %s.", strerror(errno));
}

static rsr_status truncated(uint64_t size, uint64_t expected, rsr_error *error) {
    return rsr_fail(error, RSR_BAD_FILE,
                    "The file is truncated: it has %llu of %llu bytes. " REMEDY,
                    (unsigned long long)size, (unsigned long long)expected);
}

static rsr_status bad_section(const rsr_section *section, const char *fault, rsr_error *error) {
    char name[64] = {0}; /* a damaged name must not put control codes on a terminal */
    for (size_t i = 0; i < section->name_size && i < sizeof name - 1; i++)
        name[i] = section->name[i] >= ' ' && section->name[i] <= '~' ? section->name[i] : '?';
    return rsr_damaged(error, "section '%s' %s", name, fault);
}

/* Checksums: zlib's CRC-32, sixteen bytes a step */

static void fill_crc_table(uint32_t table[16][256]) {
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t crc = byte;
        for (int bit = 0; bit < 8; bit++) crc = crc >> 1 ^ (crc & 1 ? 0xEDB88320 : 0);
        table[0][byte] = crc;
    }
    for (int zeros = 1; zeros < 16; zeros++)
        for (int byte = 0; byte < 256; byte++)
            table[zeros][byte] =
                table[zeros - 1][byte] >> 8 ^ table[0][table[zeros - 1][byte] & 255];
}

static uint64_t read_number(const uint8_t *bytes, size_t size) {
    uint64_t number = 0;
    memcpy(&number, bytes, size);
    return number;
}

static uint32_t crc32(const rsr_file *file, uint32_t crc, const uint8_t *bytes, size_t size) {
    for (crc = ~crc; size >= 16; bytes += 16, size -= 16) {
        const uint32_t first = crc ^ (uint32_t)read_number(bytes, 4);
        crc = 0;
        for (int i = 15; i >= 4; i--) crc ^= file->crc_table[15 - i][bytes[i]];
        for (int i = 0; i < 4; i++) crc ^= file->crc_table[15 - i][first >> 8 * i & 255];
    }
    while (size--) crc = crc >> 8 ^ file->crc_table[0][(crc ^ *bytes++) & 255];
    return ~crc;
}

/* Reading */

static rsr_status measure(const rsr_file *file, uint64_t *size, rsr_error *error) {
    const off_t end =
        file->descriptor < 0 ? (off_t)file->size : lseek(file->descriptor, 0, SEEK_END);
    *size = (uint64_t)end;
    return end < 0 ? cannot_read(error) : RSR_OK;
}

/* Reading, unlike the mapping, turns a failing disk into an error, and keeps no page resident. */
static rsr_status read_at(const rsr_file *file, uint64_t offset, uint8_t *bytes, size_t size,
                          rsr_error *error) {
    if (file->descriptor < 0) return memcpy(bytes, file->bytes + offset, size), RSR_OK;
    for (size_t done = 0; done < size;) {
        const ssize_t count =
            pread(file->descriptor, bytes + done, size - done, (off_t)(offset + done));
        if (count == 0) return truncated(offset + done, offset + size, error);
        if (count < 0 && errno != EINTR) return cannot_read(error);
        if (count > 0) done += (size_t)count;
    }
    return RSR_OK;
}

static rsr_status matches(const rsr_file *file, uint64_t offset, uint64_t size, uint32_t expected,
                          int (*stop)(void), int *same, rsr_error *error) {
    uint8_t *chunk = malloc(size < CHUNK ? (size_t)size + 1 : CHUNK);
    rsr_status status = chunk ? RSR_OK : rsr_no_memory(error);
    uint32_t crc = 0;
    for (uint64_t done = 0; !status && done < size; done += CHUNK) {
        const size_t count = size - done < CHUNK ? (size_t)(size - done) : CHUNK;
        if (stop && done % (64 * CHUNK) == 0 && stop())
            status = rsr_fail(error, RSR_IO_ERROR, "The check was interrupted.");
        else if (!(status = read_at(file, offset + done, chunk, count, error)))
            crc = crc32(file, crc, chunk, count);
    }
    free(chunk);
    *same = crc == expected;
    return status;
}

static rsr_status check_kind(const uint8_t *bytes, size_t size, rsr_error *error) {
    int wrong = 0;
    for (size_t i = 0; i < size && i < 8; i++) wrong += bytes[i] != (uint8_t)MAGIC[i];
    if (!size)
        return rsr_fail(error, RSR_BAD_FILE,
                        "The file is empty: it is truncated or not an index. " REMEDY);
    if (wrong == 1 && size == RSR_HEADER_SIZE)
        return rsr_damaged(error, "the signature in its header is wrong");
    if (wrong)
        return rsr_fail(error, RSR_BAD_FILE,
                        "The file is not an rsretrieval index. Give an .rsr file.");
    if (size < RSR_HEADER_SIZE)
        return rsr_fail(error, RSR_BAD_FILE, "The file is truncated within its header. " REMEDY);
    return RSR_OK;
}

/* `length` becomes the file's, measured after the header was read: a writer may be appending. */
static rsr_status read_header(const rsr_file *file, rsr_header *header, uint64_t *length,
                              rsr_error *error) {
    uint8_t bytes[RSR_HEADER_SIZE];
    rsr_status status = measure(file, length, error);
    const size_t size = *length < sizeof bytes ? (size_t)*length : sizeof bytes;
    int intact = 0;
    for (int turn = 0; !status && !intact && turn < 3; turn++) {
        /* A read that overlaps a commit can see half of each header. */
        if (turn && file->descriptor >= 0) nanosleep(&(struct timespec){0, 1000000}, NULL);
        if ((status = read_at(file, 0, bytes, size, error))) break;
        if ((status = check_kind(bytes, size, error))) break;
        intact = crc32(file, 0, bytes, 60) == read_number(bytes + 60, 4);
    }
    if (status || (status = measure(file, length, error))) return status;
    *header = (rsr_header){.version = (uint32_t)read_number(bytes + 8, 4),
                           .sections = (uint32_t)read_number(bytes + 12, 4),
                           .table_offset = read_number(bytes + 16, 8),
                           .table_size = read_number(bytes + 24, 8),
                           .table_crc = (uint32_t)read_number(bytes + 32, 4),
                           .body_crc = (uint32_t)read_number(bytes + 36, 4)};
    if (header->version > RSR_FORMAT_VERSION)
        return rsr_fail(error, RSR_NEWER_FILE,
                        "The file has format version %lu, newer than the version %d that this "
                        "release reads%s. Upgrade rsretrieval.",
                        (unsigned long)header->version, RSR_FORMAT_VERSION,
                        intact ? "" : ", or a damaged header");
    if (!intact) return rsr_damaged(error, "its header does not match its checksum");
    const uint64_t end = header->table_offset + header->table_size;
    if (!header->version || header->table_offset < RSR_HEADER_SIZE || end < header->table_offset)
        return rsr_damaged(error, "its header is malformed");
    return *length < end ? truncated(*length, end, error) : RSR_OK;
}

static rsr_status check_table(const rsr_file *file, const rsr_header *header, rsr_error *error) {
    int same;
    const rsr_status status = matches(file, header->table_offset, header->table_size,
                                      header->table_crc, NULL, &same, error);
    return status || same ? status
                          : rsr_damaged(error, "its section table does not match its checksum");
}

static int compare_names(const void *first, const void *second) {
    const rsr_section *a = first, *b = second;
    if (a->name_size != b->name_size) return a->name_size < b->name_size ? -1 : 1;
    return memcmp(a->name, b->name, a->name_size);
}

static rsr_status place_section(const rsr_file *file, rsr_section *section, rsr_error *error) {
    const uint64_t end = file->header.table_offset, offset = section->offset;
    if (offset % 64 || offset < RSR_HEADER_SIZE || offset > end || section->size > end - offset)
        return bad_section(section, "is out of place", error);
    if (!SECTIONS_ON_THE_HEAP) return section->data = file->bytes + offset, RSR_OK;
    void *copy;
    if (posix_memalign(&copy, 64, (size_t)section->size)) return rsr_no_memory(error);
    section->data = memcpy(copy, file->bytes + offset, (size_t)section->size);
    return RSR_OK;
}

static rsr_status read_table(rsr_file *file, rsr_error *error) {
    const size_t count = file->header.sections;
    const uint8_t *at = file->bytes + file->header.table_offset, *end = file->bytes + file->size;
    if (count > file->header.table_size / ENTRY_SIZE) goto malformed;
    if (!(file->sections = calloc(count + 1, sizeof(rsr_section)))) return rsr_no_memory(error);
    for (rsr_section *section = file->sections; section < file->sections + count; section++) {
        if (end - at < ENTRY_SIZE) goto malformed;
        *section = (rsr_section){.offset = read_number(at, 8),
                                 .size = read_number(at + 8, 8),
                                 .crc = (uint32_t)read_number(at + 16, 4),
                                 .name_size = (size_t)read_number(at + 20, 2),
                                 .name = (const char *)at + ENTRY_SIZE};
        if ((size_t)(end - at) - ENTRY_SIZE < section->name_size) goto malformed;
        at += ENTRY_SIZE + section->name_size;
        const rsr_status status = place_section(file, section, error);
        if (status) return status;
    }
    qsort(file->sections, count, sizeof(rsr_section), compare_names);
    for (size_t i = 1; i < count; i++)
        if (!compare_names(file->sections + i - 1, file->sections + i)) goto malformed;
    file->meta = rsr_json_parse((const char *)at, (size_t)(end - at));
    if (file->meta.start && *file->meta.start == '{') return RSR_OK;
malformed:
    return rsr_damaged(error, "its section table is malformed");
}

static rsr_status map_file(rsr_file *file, rsr_error *error) {
    if (file->size != (size_t)file->size) return rsr_no_memory(error);
    void *bytes = mmap(NULL, (size_t)file->size, PROT_READ, MAP_SHARED, file->descriptor, 0);
    if (bytes == MAP_FAILED) return cannot_read(error);
    /* Read-ahead would turn a few scattered reads into a read of the whole file. */
    madvise(bytes, (size_t)file->size, MADV_RANDOM);
    file->bytes = bytes;
    return RSR_OK;
}

static rsr_status read_container(rsr_file *file, rsr_error *error) {
    uint64_t length;
    fill_crc_table(file->crc_table);
    rsr_status status = read_header(file, &file->header, &length, error);
    if (status || (status = check_table(file, &file->header, error))) return status;
    file->size = file->header.table_offset + file->header.table_size;
    if (file->descriptor >= 0 && (status = map_file(file, error))) return status;
    return read_table(file, error);
}

rsr_status rsr_file_open(rsr_file *file, const char *path, rsr_error *error) {
    struct stat status;
    /* Without O_NONBLOCK, a pipe would hang. */
    *file = (rsr_file){.descriptor = open(path, O_RDONLY | O_NONBLOCK | O_CLOEXEC)};
    if (file->descriptor < 0 && (errno == ENOENT || errno == ENOTDIR))
        return rsr_fail(error, RSR_NOT_FOUND, "There is no index at that path. Check the path.");
    if (file->descriptor < 0 || fstat(file->descriptor, &status)) return cannot_read(error);
    if (!S_ISREG(status.st_mode))
        return rsr_fail(error, RSR_BAD_FILE,
                        "The path is not a file. Give the .rsr file of an index.");
#ifdef POSIX_FADV_RANDOM
    posix_fadvise(file->descriptor, 0, 0, POSIX_FADV_RANDOM);
#endif
    return read_container(file, error);
}

rsr_status rsr_file_open_memory(rsr_file *file, const void *bytes, size_t size, rsr_error *error) {
    *file = (rsr_file){.descriptor = -1, .bytes = bytes, .size = size};
    if (!bytes || (uintptr_t)bytes % 64)
        return rsr_fail(error, RSR_BAD_ARGUMENT, "The bytes of an index must be aligned to 64.");
    return read_container(file, error);
}

void rsr_file_close(rsr_file *file) {
    for (size_t i = 0; SECTIONS_ON_THE_HEAP && file->sections && i < file->header.sections; i++)
        free((void *)file->sections[i].data);
    free(file->sections);
    if (file->descriptor < 0) return;
    if (file->bytes) munmap((void *)file->bytes, (size_t)file->size);
    close(file->descriptor);
}

/* Sections */

const rsr_section *rsr_find_section(const rsr_file *file, const char *name) {
    const rsr_section wanted = {.name = name, .name_size = strlen(name)};
    return bsearch(&wanted, file->sections, file->header.sections, sizeof wanted, compare_names);
}

static rsr_status check_section(const rsr_file *file, const rsr_section *section, int (*stop)(void),
                                rsr_error *error) {
    int same;
    const rsr_status status =
        matches(file, section->offset, section->size, section->crc, stop, &same, error);
    return status || same ? status : bad_section(section, "does not match its checksum", error);
}

rsr_status rsr_check_section(const rsr_file *file, const rsr_section *section, rsr_error *error) {
    return check_section(file, section, NULL, error);
}

const void *rsr_map_section(const rsr_file *file, const char *name, uint64_t count, uint64_t size,
                            rsr_error *error) {
    const rsr_section *section = rsr_find_section(file, name);
    uint64_t bytes;
    if (!section) return rsr_damaged(error, "section '%s' is missing", name), NULL;
    if (__builtin_mul_overflow(count, size, &bytes) || bytes != section->size)
        return bad_section(section, "has the wrong size", error), NULL;
    return bytes <= ALWAYS_CHECKED && rsr_check_section(file, section, error) ? NULL
                                                                              : section->data;
}

/* Checks of a file that is open */

rsr_status rsr_check_length(const rsr_file *file, rsr_error *error) {
    uint64_t length;
    const rsr_status status = measure(file, &length, error);
    return status || length >= file->size ? status : truncated(length, file->size, error);
}

rsr_status rsr_file_verify(const rsr_file *file, int (*stop)(void), uint64_t *spare,
                           rsr_error *error) {
    rsr_header newest; /* its checksums cover all earlier states too */
    uint64_t length;
    int same;
    rsr_status status = rsr_check_length(file, error);
    if (!status) status = read_header(file, &newest, &length, error);
    if (!status) status = check_table(file, &newest, error);
    if (!status)
        status = matches(file, RSR_HEADER_SIZE, newest.table_offset - RSR_HEADER_SIZE,
                         newest.body_crc, stop, &same, error);
    if (status) return status;
    *spare = length - newest.table_offset - newest.table_size;
    for (size_t i = 0; !same && !status && i < file->header.sections; i++)
        status = check_section(file, file->sections + i, stop, error);
    if (same || status) return status;
    return rsr_damaged(error, "its padding or a superseded section does not match its checksum");
}
