/* The container: a header, named sections, and a table that ends with JSON (docs/format.md). */
#ifndef RSR_FILE_H
#define RSR_FILE_H

#include "json.h"
#include "rsr.h"

#define RSR_FORMAT_VERSION 2
#define RSR_HEADER_SIZE 64
#define RSR_MAX_ROWS 2147483647
#define RSR_MAX_DIMENSION 65536

typedef struct {
    const char *name; /* not terminated */
    size_t name_size;
    const uint8_t *data; /* aligned to 64 */
    uint64_t offset, size;
    uint32_t crc;
} rsr_section;

typedef struct {
    uint32_t version, sections;
    uint64_t table_offset, table_size;
    uint32_t table_crc, body_crc;
} rsr_header;

/* One committed state of a file. Later updates and rebuilds of its path do not show in it. */
typedef struct {
    int descriptor; /* -1 for bytes that the caller holds */
    const uint8_t *bytes;
    uint64_t size;
    rsr_header header;
    rsr_section *sections; /* sorted by name */
    rsr_json meta;
    uint32_t crc_table[16][256];
} rsr_file;

/* Close the file whatever the outcome. */
rsr_status rsr_file_open(rsr_file *file, const char *path, rsr_error *error);
rsr_status rsr_file_open_memory(rsr_file *file, const void *bytes, size_t size, rsr_error *error);
void rsr_file_close(rsr_file *file);

/* NULL if the file has no such section. */
const rsr_section *rsr_find_section(const rsr_file *file, const char *name);

/* The content of a section that must hold `count` items of `size` bytes; else NULL, with the
   damage named in `error`. A small section is compared with its checksum too. */
const void *rsr_map_section(const rsr_file *file, const char *name, uint64_t count, uint64_t size,
                            rsr_error *error);

/* Compares a section of any size with its checksum. */
rsr_status rsr_check_section(const rsr_file *file, const rsr_section *section, rsr_error *error);

/* Touching a page past the end of a file that was cut short would raise SIGBUS. */
rsr_status rsr_check_length(const rsr_file *file, rsr_error *error);

/* Reads every byte again. `stop` (or NULL) is asked now and then whether to give up. `spare` gets
   the count of bytes after the end, which an unfinished update leaves. */
rsr_status rsr_file_verify(const rsr_file *file, int (*stop)(void), uint64_t *spare,
                           rsr_error *error);

/* These fill `error`, unless it is NULL, and return the status. */
#define RSR_PRINTF(at) __attribute__((cold, format(printf, at, at + 1)))
rsr_status rsr_fail(rsr_error *error, rsr_status status, const char *format, ...) RSR_PRINTF(3);
/* The text completes "The file is damaged: ...", as in "its leaves do not fit its rows". */
rsr_status rsr_damaged(rsr_error *error, const char *format, ...) RSR_PRINTF(2);
rsr_status rsr_bad_metadata(rsr_error *error);
rsr_status rsr_no_memory(rsr_error *error);

#endif
