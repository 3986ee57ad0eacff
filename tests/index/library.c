/* Uses rsr.h as a program would:  library FILE
   The file holds rows 0 to 1,009 of dimension 24, without row 7. Linked with --wrap=malloc and its
   kin, so that allocations can be counted. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "rsr.h"

#define REQUIRE(condition) \
    if (!(condition)) printf("line %d: %s\n", __LINE__, #condition), exit(1)

enum { ROWS = 1010, DIMENSION = 24, K = 12 };

static long allocations;
void *__real_malloc(size_t), *__real_calloc(size_t, size_t), *__real_realloc(void *, size_t);
void *__wrap_malloc(size_t size) { return allocations++, __real_malloc(size); }
void *__wrap_calloc(size_t count, size_t size) { return allocations++, __real_calloc(count, size); }
void *__wrap_realloc(void *old, size_t size) { return allocations++, __real_realloc(old, size); }

static float query[DIMENSION] = {2, 1, 3}, distances[K];
static int64_t rows[K];
static size_t count;
static rsr_error error;

/* The scratch space is misaligned, and followed by bytes that must stay as they are. */
static rsr_status search(const rsr_index *index, rsr_options options) {
    const size_t size = rsr_scratch_size(index, &options);
    unsigned char *room = memset(malloc(size + 65), 0xA5, size + 65);
    const long before = allocations;
    const rsr_status status = rsr_search(index, &options, query, DIMENSION, room + 1, size, rows,
                                         distances, &count, &error);
    REQUIRE(allocations == before);
    for (size_t i = size + 1; i < size + 65; i++) REQUIRE(room[i] == 0xA5);
    for (size_t i = 1; i < count; i++) REQUIRE(distances[i - 1] <= distances[i]);
    free(room);
    return status;
}

static void check_filters(const rsr_index *index, const rsr_index *other) {
    static uint8_t mask[ROWS];
    rsr_filter *filter;
    for (size_t row = 1; row < ROWS; row += 2) mask[row] = (uint8_t)(1 << row % 8);
    REQUIRE(rsr_filter_from_mask(index, mask, ROWS - 1, &filter, &error) == RSR_BAD_ARGUMENT &&
            !filter);
    REQUIRE(rsr_filter_from_mask(index, mask, ROWS, &filter, &error) == RSR_OK);
    REQUIRE(search(index, (rsr_options){.k = K, .filter = filter}) == RSR_OK && count == K);
    for (size_t i = 0; i < K; i++) REQUIRE(rows[i] % 2 && rows[i] != 7);
    REQUIRE(search(other, (rsr_options){.k = K, .filter = filter}) == RSR_BAD_ARGUMENT);
    rsr_filter_free(filter);
    REQUIRE(rsr_filter_from_rows(index, (int64_t[]){ROWS}, 1, &filter, &error) == RSR_BAD_ARGUMENT);
    REQUIRE(rsr_filter_from_rows(index, (int64_t[]){1005, 7, 3, 3}, 4, &filter, &error) == RSR_OK);
    REQUIRE(search(index, (rsr_options){.k = K, .filter = filter}) == RSR_OK);
    REQUIRE(count == 2 && rows[0] + rows[1] == 1008);
    rsr_filter_free(filter);
}

static void check_refusals(const rsr_index *index) {
    const rsr_options options = {.k = K};
    char little[64];
    REQUIRE(search(index, (rsr_options){0}) == RSR_BAD_ARGUMENT);
    REQUIRE(search(index, (rsr_options){.k = 1, .recall = 95}) == RSR_BAD_ARGUMENT);
    REQUIRE(search(index, (rsr_options){.k = 1, .effort = 9, .exact = 1}) == RSR_BAD_ARGUMENT);
    REQUIRE(rsr_search(index, &options, query, 23, little, 64, rows, distances, &count, &error));
    REQUIRE(strstr(error.message, "dimension 23") && count == 0);
    REQUIRE(
        rsr_search(index, &options, query, DIMENSION, little, 64, rows, distances, &count, &error));
    REQUIRE(strstr(error.message, "scratch"));
    REQUIRE(rsr_search(index, &options, query, DIMENSION, NULL, 0, rows, distances, &count, NULL));
    query[5] = NAN;
    REQUIRE(search(index, options) == RSR_BAD_QUERY && strstr(error.message, "NaN"));
    query[5] = 0;
}

int main(int argc, char **argv) {
    static _Alignas(64) unsigned char bytes[1 << 20];
    rsr_index *index, *held;
    REQUIRE(argc == 2 && rsr_open("no such file", &index, NULL) == RSR_NOT_FOUND && !index);
    REQUIRE(rsr_open(argv[1], &index, &error) == RSR_OK && allocations > 0);
    const rsr_info info = rsr_describe(index);
    REQUIRE(info.dimension == DIMENSION && info.rows == ROWS - 1 && info.next_row == ROWS);

    const size_t size = fread(bytes, 1, sizeof bytes, fopen(argv[1], "rb"));
    REQUIRE(rsr_open_memory(bytes + 1, size, &held, &error) == RSR_BAD_ARGUMENT);
    REQUIRE(rsr_open_memory(bytes, size - 1, &held, &error) == RSR_BAD_FILE);
    REQUIRE(rsr_open_memory(bytes, size, &held, &error) == RSR_OK);
    REQUIRE(search(index, (rsr_options){.k = K}) == RSR_OK && count == K);
    const int64_t last = rows[K - 1];
    REQUIRE(search(held, (rsr_options){.k = K}) == RSR_OK && rows[K - 1] == last);
    REQUIRE(search(index, (rsr_options){.k = K, .recall = 0.5}) == RSR_OK && count == K);
    REQUIRE(search(index, (rsr_options){.k = K, .effort = (size_t)-1}) == RSR_OK && count == K);

    const void *section;
    size_t length;
    REQUIRE(rsr_section_bytes(index, "removed/0", &section, &length, &error) == RSR_OK);
    REQUIRE(length == 8 && *(const int64_t *)section == 7);
    REQUIRE(rsr_section_bytes(index, "removed/1", &section, &length, &error) == RSR_NOT_FOUND);
    check_filters(index, held);
    check_refusals(index);

    REQUIRE(rsr_verify(index, &error) == RSR_OK && rsr_verify(held, &error) == RSR_OK);
    bytes[size / 2] ^= 1;
    REQUIRE(rsr_verify(held, &error) == RSR_BAD_FILE && strstr(error.message, "checksum"));
    printf("%s %s\n", info.layout, info.metric);
    rsr_close(index), rsr_close(held), rsr_close(NULL);
}
