/* Feeds damaged files to the C library, from their first byte. fuzz.py builds this under the
   sanitizers and runs it:  fuzz_library SEED FIRST RUNS FILE...

   Each file must open and answer sensibly, or give an error with a message. Most damage gets right
   checksums, so that it reaches the code behind them. */
#include <stdio.h>
#include <unistd.h>

#include "index.h"

#define REQUIRE(condition) \
    if (!(condition)) fprintf(stderr, "run %ld, line %d: %s\n", run, __LINE__, #condition), abort()
#define PICK(choices) choices[below(sizeof choices / sizeof *choices)]

typedef struct {
    uint8_t *bytes;
    size_t size;
} buffer;

static long run;
static uint64_t state;
static uint32_t crc_table[256];

static size_t below(size_t limit) {
    uint64_t z = state += 0x9E3779B97F4A7C15;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9;
    z = (z ^ z >> 27) * 0x94D049BB133111EB;
    return limit ? (z ^ z >> 31) % limit : 0;
}

static uint64_t get(const uint8_t *at, size_t size) {
    uint64_t value = 0;
    return memcpy(&value, at, size), value;
}

static void put(uint8_t *at, size_t size, uint64_t value) { memcpy(at, &value, size); }

static uint32_t crc32(const uint8_t *bytes, size_t size) {
    uint32_t crc = ~0u;
    while (size--) crc = crc >> 8 ^ crc_table[(crc ^ *bytes++) & 255];
    return ~crc;
}

/* The start of a section's entry in an undamaged file; for the count of sections, of the JSON. */
static size_t entry_at(buffer file, size_t section) {
    size_t at = get(file.bytes + 16, 8);
    while (section--) at += 22 + get(file.bytes + at + 20, 2);
    return at;
}

static void damage_bytes(uint8_t *bytes, size_t size) {
    static const uint32_t odd[] = {0,          1,          ~0u,        0x7FFFFFFF, 0x80000000,
                                   0x7F800000, 0x7FC00000, 0x7F7FFFFF, 0xFFFF};
    static const size_t counts[] = {1, 1, 1, 3, 30};
    for (size_t left = size < 4 ? 0 : PICK(counts); left; left--) {
        const size_t at = below(2) ? below(size - 3) : below(size / 4) * 4, kind = below(4);
        if (kind == 0) bytes[below(size)] ^= (uint8_t)(1 << below(8));
        if (kind == 1) put(bytes + at, 4, PICK(odd));
        if (kind == 2) put(bytes + at, 4, get(bytes + at, 4) + below(80) - 40);
        for (size_t i = at, stop = at + below(500); kind == 3 && i < stop && i < size; i++)
            bytes[i] = (uint8_t)below(256);
    }
}

/* Puts another value in the place of one of the JSON's numbers. */
static void damage_number(buffer *file, size_t json) {
    static const char *const odd[] = {"0",
                                      "-1",
                                      "1",
                                      "2147483648",
                                      "4294967297",
                                      "9223372036854775807",
                                      "1000000000000000000000000000000",
                                      "0.5",
                                      "1e308",
                                      "1e-999",
                                      "null",
                                      "true",
                                      "\"x\"",
                                      "[]",
                                      "{}",
                                      "[[",
                                      "-"};
    char *text = (char *)file->bytes, value[40];
    size_t start = json + below(file->size - json), stop;
    while (start < file->size && !strchr(":[,", text[start])) start++;
    for (stop = ++start; stop < file->size && strchr("0123456789.-e", text[stop]);) stop++;
    if (stop >= file->size || stop == start) return;
    const unsigned long old = strtoul(text + start, NULL, 10),
                        near[] = {old - 1, old + 1, old * 2, old / 2};
    const size_t size =
        (size_t)(below(2) ? sprintf(value, "%lu", PICK(near)) : sprintf(value, "%s", PICK(odd)));
    memmove(text + start + size, text + stop, file->size - stop);
    memcpy(text + start, value, size);
    file->size += size - (stop - start);
    put(file->bytes + 24, 8, file->size - get(file->bytes + 16, 8));
}

static void damage(buffer *file) {
    const size_t sections = get(file->bytes + 12, 4), table = get(file->bytes + 16, 8);
    uint8_t *entry = file->bytes + entry_at(*file, below(sections));
    uint8_t *content = file->bytes + get(entry, 8);
    const size_t kind = below(14), size = get(entry + 8, 8);
    if (kind == 0) file->size = below(below(2) ? 70 : file->size);
    if (kind == 1) damage_bytes(file->bytes, below(2) ? RSR_HEADER_SIZE : file->size);
    if (kind <= 1) return;
    if (kind == 2) damage_bytes(file->bytes, 40);
    else if (kind == 3) damage_bytes(file->bytes + table, file->size - table);
    else if (kind <= 6) damage_number(file, entry_at(*file, sections));
    else {
        if (kind == 7) put(entry + 8, 8, below(size / 16 + 1) * 16);
        else damage_bytes(content, size);
        put(entry + 16, 4, crc32(content, get(entry + 8, 8)));
    }
    const uint64_t start = get(file->bytes + 16, 8), length = get(file->bytes + 24, 8);
    if (start <= file->size && length <= file->size - start)
        put(file->bytes + 32, 4, crc32(file->bytes + start, length));
    put(file->bytes + 60, 4, crc32(file->bytes, 60));
}

static int failed(rsr_status status, const rsr_error *error) {
    REQUIRE(!status || (error->status == status && strlen(error->message) > 10));
    return status != RSR_OK;
}

/* Every buffer has just the size that it needs, so that the sanitizer sees any overrun. */
static int search(const rsr_index *index, rsr_options options) {
    const rsr_info info = rsr_describe(index);
    const size_t size = rsr_scratch_size(index, &options);
    REQUIRE(size < 1 << 28);
    float *query = malloc(info.dimension * sizeof(float)),
          *distances = malloc(options.k * sizeof(float));
    int64_t *rows = malloc(options.k * sizeof(int64_t));
    void *scratch = memset(malloc(size), (int)below(256), size);
    for (size_t i = 0, zero = !below(10); i < info.dimension; i++)
        query[i] = zero ? 0 : (float)below(400) / 100;
    size_t count;
    rsr_error error;
    const int bad = failed(rsr_search(index, &options, query, info.dimension, scratch, size, rows,
                                      distances, &count, &error),
                           &error);
    REQUIRE(count <= options.k);
    for (size_t i = 0; i < count; i++)
        REQUIRE(rows[i] >= 0 && rows[i] < info.next_row && distances[i] >= 0);
    free(query), free(distances), free(rows), free(scratch);
    return bad && error.status == RSR_BAD_FILE;
}

static int exercise(const rsr_index *index) {
    const rsr_info info = rsr_describe(index);
    static const size_t counts[] = {3, 60, 3000};
    static int64_t rows[3000];
    const size_t count = info.next_row ? PICK(counts) : 0;
    for (size_t i = 0; i < count; i++) rows[i] = (int64_t)below((size_t)info.next_row);
    rsr_filter *filter;
    rsr_error error;
    int bad = failed(rsr_filter_from_rows(index, rows, count, &filter, &error), &error);
    bad |= search(index, (rsr_options){.k = 10});
    bad |= search(index, (rsr_options){.k = 3, .effort = 20});
    bad |= search(index, (rsr_options){.k = 5, .recall = 0.9, .filter = filter});
    if (!below(4)) bad |= search(index, (rsr_options){.k = 300, .effort = 1000000});
    if (!below(4)) bad |= search(index, (rsr_options){.k = 2, .exact = 1, .filter = filter});
    if (!below(20)) failed(rsr_verify(index, &error), &error);
    rsr_filter_free(filter);
    return bad;
}

static buffer read_file(const char *path) {
    FILE *stream = fopen(path, "rb");
    REQUIRE(stream && !fseek(stream, 0, SEEK_END));
    buffer file = {.size = (size_t)ftell(stream)};
    rewind(stream);
    REQUIRE(fread(file.bytes = malloc(file.size), 1, file.size, stream) == file.size);
    return fclose(stream), file;
}

int main(int argc, char **argv) {
    static const char *const kernels[] = {"", "scalar"};
    for (uint32_t byte = 0; byte < 256; byte++) {
        crc_table[byte] = byte;
        for (int bit = 0; bit < 8; bit++)
            crc_table[byte] = crc_table[byte] >> 1 ^ (crc_table[byte] & 1) * 0xEDB88320;
    }
    const long first = atol(argv[2]), runs = atol(argv[3]);
    long answered = 0, refused = 0;
    for (run = first; run < first + runs; run++) {
        state = (uint64_t)atol(argv[1]) << 32 ^ (uint64_t)run;
        state = below(SIZE_MAX);
        if (run % 5000 == 0) fprintf(stderr, "from run %ld\n", run);
        alarm(120); /* a hang */
        setenv("RSR_KERNEL", PICK(kernels), 1);
        buffer file = read_file(argv[4 + run % (argc - 4)]);
        file.bytes = realloc(file.bytes, file.size + 64); /* the JSON may grow */
        damage(&file);
        void *exact;
        REQUIRE(!posix_memalign(&exact, 64, file.size));
        rsr_index *index;
        rsr_error error;
        if (failed(rsr_open_memory(memcpy(exact, file.bytes, file.size), file.size, &index, &error),
                   &error))
            refused++;
        else if (!exercise(index)) answered++;
        rsr_close(index);
        free(exact), free(file.bytes);
    }
    printf("%ld runs of the C library: %ld answered, %ld refused at opening, %ld while searching\n",
           runs, answered, refused, runs - answered - refused);
    REQUIRE(runs < 100 || (answered > runs / 20 && refused > runs / 20));
}
