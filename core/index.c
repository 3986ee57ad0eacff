/* Opens an index: its metadata, its layout, and the updates that were appended to it. */
#include "index.h"

#include <stdio.h>

#define MOST_ROW_NUMBER ((int64_t)1 << 62)

static rsr_status read_map(rsr_index *index, rsr_json meta, rsr_error *error) {
    rsr_space *space = &index->space;
    const size_t d = space->dimension;
    if (!meta.start || rsr_json_is(meta, "null")) return RSR_OK;
    if (!rsr_json_size(rsr_json_member(meta, "rank"), 0, d, &space->rank))
        return rsr_bad_metadata(error);
    if (!(space->offset = rsr_map_section(index->file, "map/offset", d, sizeof(float), error)) ||
        !(space->gains =
              rsr_map_section(index->file, "map/gains", space->rank, sizeof(float), error)) ||
        !(space->axes =
              rsr_map_section(index->file, "map/axes", space->rank, d * sizeof(float), error)))
        return error->status;
    /* Every query reads the axes, and damage there would spoil every answer. */
    const rsr_status status =
        rsr_check_section(index->file, rsr_find_section(index->file, "map/axes"), error);
    int sound = 1;
    for (size_t j = 0; j < space->rank; j++)
        sound &= space->gains[j] > 0 && isfinite(space->gains[j]);
    return status || sound ? status : rsr_damaged(error, "its learned map cannot be undone");
}

static rsr_status read_space(rsr_index *index, rsr_json meta, rsr_error *error) {
    const rsr_json metric = rsr_json_member(rsr_json_member(meta, "options"), "metric");
    rsr_space *space = &index->space;
    int64_t exponent;
    if ((space->kernel = rsr_kernel()) < 0)
        return rsr_fail(error, RSR_BAD_ARGUMENT,
                        "RSR_KERNEL names a kernel that this processor does not run. Unset it.");
    space->cosine = rsr_json_is(metric, "\"cosine\"");
    index->manhattan = rsr_json_is(metric, "\"manhattan\"");
    index->metric_name = space->cosine ? "cosine" : index->manhattan ? "manhattan" : "euclidean";
    if (!(space->cosine || index->manhattan || rsr_json_is(metric, "\"euclidean\"")) ||
        !rsr_json_size(rsr_json_member(meta, "dimension"), 1, RSR_MAX_DIMENSION,
                       &space->dimension) ||
        !rsr_json_integer(rsr_json_member(meta, "exponent"), -RSR_MAX_EXPONENT, RSR_MAX_EXPONENT,
                          &exponent))
        return rsr_bad_metadata(error);
    space->exponent = (int)exponent;
    const rsr_distances kernels = rsr_distances_for(space->kernel);
    index->distance = index->manhattan ? kernels.manhattan : kernels.squared;
    return read_map(index, rsr_json_member(meta, "map"), error);
}

static rsr_status read_curve(rsr_index *index, rsr_json meta, rsr_error *error) {
    const rsr_json curve = rsr_json_member(meta, "curve");
    size_t size = 0;
    for (rsr_json item = rsr_json_first(curve); item.start; item = rsr_json_next(curve, item))
        size++;
    if (!size ||
        !rsr_json_integer(rsr_json_member(meta, "effort"), 1, MOST_ROW_NUMBER, &index->effort))
        return rsr_bad_metadata(error);
    if (!(index->curve = calloc(size, sizeof(rsr_point)))) return rsr_no_memory(error);
    for (rsr_json item = rsr_json_first(curve); item.start; item = rsr_json_next(curve, item)) {
        rsr_point *point = index->curve + index->curve_size++;
        const rsr_json effort = rsr_json_first(item), recall = rsr_json_next(item, effort);
        if (!rsr_json_integer(effort, 1, MOST_ROW_NUMBER, &point->effort) ||
            !rsr_json_number(recall, 0, 1, &point->recall) || rsr_json_next(item, recall).start)
            return rsr_bad_metadata(error);
    }
    return RSR_OK;
}

static rsr_status read_layout(rsr_index *index, rsr_json meta, rsr_error *error) {
    const rsr_json name = rsr_json_member(rsr_json_member(meta, "options"), "layout");
    const rsr_json own = rsr_json_member(meta, "layout");
    const int forest = rsr_json_is(name, "\"forest\"");
    index->layout_name = forest ? "forest" : "packed";
    index->effort = 1;
    if (!forest && (index->manhattan || !rsr_json_is(name, "\"packed\"")))
        return rsr_bad_metadata(error);
    if (rsr_json_is(own, "null")) return RSR_OK;
    rsr_layout *layout = &index->layout;
    rsr_status status = read_curve(index, own, error);
    if (!status)
        status = (forest ? rsr_open_forest : rsr_open_packed)(index->file, own, index->space.kernel,
                                                              layout, error);
    if (!status && (!layout->rows || layout->rows > RSR_MAX_ROWS ||
                    layout->dimension != index->space.dimension))
        return rsr_bad_metadata(error);
    return status;
}

/* Updates are series of sections: added/0, added/1 and so on. */
static const rsr_section *find_part(const rsr_file *file, const char *series, size_t part,
                                    char name[40]) {
    snprintf(name, 40, "%s/%zu", series, part);
    return rsr_find_section(file, name);
}

static rsr_status read_added(rsr_index *index, rsr_error *error) {
    const size_t d = index->space.dimension;
    char name[40];
    while (find_part(index->file, "added", index->added_parts, name)) index->added_parts++;
    if (!(index->added = calloc(index->added_parts + 1, sizeof(rsr_matrix))))
        return rsr_no_memory(error);
    index->positions = index->layout.rows;
    for (size_t part = 0; part < index->added_parts; part++) {
        const uint64_t rows =
            find_part(index->file, "added", part, name)->size / (d * sizeof(float));
        const float *values = rsr_map_section(index->file, name, rows, d * sizeof(float), error);
        if (!values) return error->status;
        if (rows > RSR_MAX_ROWS - index->positions)
            return rsr_damaged(error, "it has too many rows");
        index->added[part] = (rsr_matrix){values, (size_t)rows, d};
        index->positions += (size_t)rows;
    }
    return RSR_OK;
}

/* A whole section of items, compared with its checksum whatever its size. */
static const void *read_checked(const rsr_file *file, const char *name, size_t size, size_t *count,
                                rsr_error *error) {
    const rsr_section *section = rsr_find_section(file, name);
    *count = (size_t)section->size / size;
    const void *items = rsr_map_section(file, name, *count, size, error);
    return !items || rsr_check_section(file, section, error) ? NULL : items;
}

/* Sets a bit for each position in a series. `mask` stays NULL if there is no such series. */
static rsr_status read_positions(rsr_index *index, const char *series, uint64_t **mask,
                                 rsr_error *error) {
    char name[40];
    for (size_t part = 0, count; find_part(index->file, series, part, name); part++) {
        const uint64_t *positions =
            read_checked(index->file, name, sizeof(uint64_t), &count, error);
        if (!positions) return error->status;
        if (!*mask && !(*mask = calloc(rsr_mask_words(index), sizeof(uint64_t))))
            return rsr_no_memory(error);
        for (size_t i = 0; i < count; i++) {
            if (positions[i] >= index->positions)
                return rsr_damaged(error, "its list of %s rows names a row that does not exist",
                                   series);
            (*mask)[positions[i] / 64] |= (uint64_t)1 << positions[i] % 64;
        }
    }
    return RSR_OK;
}

static rsr_status read_alive(rsr_index *index, rsr_error *error) {
    const rsr_status status = read_positions(index, "removed", &index->alive, error);
    if (status || !index->alive) return status;
    for (size_t word = 0; word < rsr_mask_words(index); word++)
        index->alive[word] = ~index->alive[word];
    index->alive[index->positions / 64] &= ((uint64_t)1 << index->positions % 64) - 1;
    return RSR_OK;
}

static rsr_status read_runs(rsr_index *index, rsr_error *error) {
    static const rsr_run plain = {0, 0};
    index->runs = &plain, index->run_count = 1;
    if (rsr_find_section(index->file, "numbers") &&
        !(index->runs =
              read_checked(index->file, "numbers", sizeof(rsr_run), &index->run_count, error)))
        return error->status;
    const rsr_run *runs = index->runs;
    const size_t last = index->run_count - 1;
    int sound = index->run_count && runs[0].start == 0 && runs[0].skipped >= 0 &&
                runs[last].start <= (int64_t)index->positions &&
                runs[last].skipped < MOST_ROW_NUMBER;
    for (size_t i = 0; sound && i < last; i++)
        sound = runs[i].start < runs[i + 1].start && runs[i].skipped < runs[i + 1].skipped;
    if (!sound) return rsr_damaged(error, "its row numbers are out of order");
    index->next_row = (int64_t)index->positions + runs[last].skipped;
    return RSR_OK;
}

rsr_status rsr_open_file(const rsr_file *file, rsr_index **opened, rsr_error *error) {
    rsr_error unwanted;
    error = error ? error : &unwanted;
    rsr_index *index = *opened = calloc(1, sizeof(rsr_index));
    if (!index) return rsr_no_memory(error);
    index->file = file;
    rsr_status status = read_space(index, file->meta, error);
    if (!status) status = read_layout(index, file->meta, error);
    if (!status) status = read_added(index, error);
    if (!status) status = read_runs(index, error);
    if (!status) status = read_alive(index, error);
    if (!status) status = read_positions(index, "blank", &index->blank, error);
    if (!status) status = rsr_filter_everything(index, &index->everything, error);
    if (status) rsr_close(index), *opened = NULL;
    return status;
}

/* Opens the index in a file whose own opening ended with `status`, and hands the file over to it.
 */
static rsr_status adopt(rsr_file *file, rsr_status status, rsr_index **index, rsr_error *error) {
    if (!status) status = rsr_open_file(file, index, error);
    if (status) rsr_file_close(file), free(file);
    else (*index)->owned = file;
    return status;
}

rsr_status rsr_open(const char *path, rsr_index **index, rsr_error *error) {
    rsr_file *file = malloc(sizeof(rsr_file));
    *index = NULL;
    return file ? adopt(file, rsr_file_open(file, path, error), index, error)
                : rsr_no_memory(error);
}

rsr_status rsr_open_memory(const void *bytes, size_t size, rsr_index **index, rsr_error *error) {
    rsr_file *file = malloc(sizeof(rsr_file));
    *index = NULL;
    if (!file) return rsr_no_memory(error);
    return adopt(file, rsr_file_open_memory(file, bytes, size, error), index, error);
}

void rsr_close(rsr_index *index) {
    if (!index) return;
    rsr_filter_release(&index->everything);
    free(index->layout.state), free(index->curve), free(index->added);
    free(index->alive), free(index->blank);
    if (index->owned) rsr_file_close(index->owned), free(index->owned);
    free(index);
}

rsr_info rsr_describe(const rsr_index *index) {
    return (rsr_info){.dimension = index->space.dimension,
                      .rows = rsr_filter_count(&index->everything),
                      .next_row = index->next_row,
                      .effort = (size_t)index->effort,
                      .has_map = index->space.offset != NULL,
                      .layout = index->layout_name,
                      .metric = index->metric_name,
                      .kernel = rsr_kernel_name(index->space.kernel)};
}

rsr_status rsr_verify(const rsr_index *index, rsr_error *error) {
    uint64_t spare;
    return rsr_file_verify(index->file, NULL, &spare, error);
}

rsr_status rsr_section_bytes(const rsr_index *index, const char *name, const void **bytes,
                             size_t *size, rsr_error *error) {
    const rsr_section *section = rsr_find_section(index->file, name);
    *bytes = NULL, *size = 0;
    if (!section) return rsr_fail(error, RSR_NOT_FOUND, "The index has no section '%.100s'.", name);
    *size = (size_t)section->size;
    return (*bytes = rsr_map_section(index->file, name, *size, 1, error)) ? RSR_OK : RSR_BAD_FILE;
}

/* The last run that starts at or before a position, or a row number. */
static const rsr_run *run_of(const rsr_index *index, int64_t value, int is_row) {
    const rsr_run *run = index->runs;
    for (size_t left = index->run_count; left > 1; left -= left / 2) {
        const rsr_run *middle = run + left / 2;
        if (middle->start + (is_row ? middle->skipped : 0) <= value) run = middle;
    }
    return run;
}

int64_t rsr_row_at(const rsr_index *index, int64_t position) {
    return position + run_of(index, position, 0)->skipped;
}

int64_t rsr_position_of(const rsr_index *index, int64_t row) {
    if (row < 0 || row >= index->next_row) return -1;
    const rsr_run *run = run_of(index, row, 1);
    const int64_t position = row - run->skipped;
    if (position < 0 || (run + 1 < index->runs + index->run_count && position >= run[1].start))
        return -1;
    return !index->alive || rsr_allows(index->alive, (size_t)position) ? position : -1;
}
