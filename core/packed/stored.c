/* Opens the packed layout's sections, and finds and decodes single rows in them. */
#include "packed.h"

#define MOST_SPANS (RSR_MAX_DIMENSION / PK_GROUP + 4)

rsr_status rsr_packed_status(int code, rsr_error *error) {
    switch (code) {
    case PK_OK: return RSR_OK;
    case PK_BAD_NODE:
        return rsr_damaged(error, "a node of its tree names a leaf that is not there");
    case PK_BAD_LEAF: return rsr_damaged(error, "its leaves do not fit its rows");
    case PK_BAD_ROW: return rsr_damaged(error, "a leaf names a row that is not there");
    case PK_LOST_ROW: return rsr_damaged(error, "its leaves do not hold each row once");
    default: return rsr_damaged(error, "a stored vector is not finite");
    }
}

/* Single rows */

static size_t window_of(const pk_index *index, size_t position) {
    const size_t bits = pk_locator_bits(index->rows);
    const uint64_t at = (uint64_t)position * bits;
    return (size_t)(pk_read32(index->locators + at / 8) >> at % 8 & ((1u << bits) - 1)) * PK_WINDOW;
}

static int locate_directly(const pk_index *index, const uint32_t *positions, size_t count,
                           uint32_t *slots) {
    for (size_t i = 0; i < count; i++) {
        const size_t later = window_of(index, positions[i + 4 < count ? i + 4 : i]);
        for (size_t slot = later; slot < later + PK_WINDOW && slot < index->rows; slot += 16)
            __builtin_prefetch(index->positions + slot);
        const size_t first = window_of(index, positions[i]);
        if (first >= index->rows) return PK_LOST_ROW;
        const uint32_t size =
            (uint32_t)(index->rows - first < PK_WINDOW ? index->rows - first : PK_WINDOW);
        const uint32_t *window = index->positions + first, wanted = positions[i];
        uint32_t found = 0; /* PK_WINDOW + the place, for each match; a sum needs no branch */
        for (uint32_t at = 0; at < size; at++) found += window[at] == wanted ? PK_WINDOW + at : 0;
        if (found - PK_WINDOW >= size) return PK_LOST_ROW;
        slots[i] = (uint32_t)first + found - PK_WINDOW;
    }
    return PK_OK;
}

/* Files of version 1 have no locators, so this takes a pass over all slots. */
static int locate_by_pass(const pk_index *index, const uint32_t *positions, size_t count,
                          uint32_t *slots) {
    enum { SIEVE = 1 << 17 };
    uint64_t sieve[SIEVE / 64] = {0}; /* spares most slots the bisection */
    for (size_t i = 0; i < count; i++) {
        sieve[positions[i] % SIEVE / 64] |= (uint64_t)1 << positions[i] % 64;
        slots[i] = UINT32_MAX;
    }
    const uint8_t *bytes = (const uint8_t *)index->positions;
    pk_flush(&(pk_range){bytes, bytes + index->rows * sizeof(uint32_t)});
    const size_t least = positions[0], most = positions[count - 1];
    for (size_t slot = 0; slot < index->rows; slot++) {
        const size_t position = index->positions[slot];
        if (!rsr_allows(sieve, position % SIEVE) || position < least || position > most) continue;
        /* Each position is at least one above the last, which pins a dense list's place. */
        size_t at = most - position < count ? count - 1 - (most - position) : 0;
        size_t left = (position - least < count ? position - least + 1 : count) - at;
        for (; left > 1; left -= left / 2)
            at += positions[at + left / 2] <= position ? left / 2 : 0;
        if (positions[at] == position) slots[at] = (uint32_t)slot;
    }
    for (size_t i = 0; i < count; i++)
        if (slots[i] == UINT32_MAX) return PK_LOST_ROW;
    return PK_OK;
}

rsr_status rsr_packed_locate(const void *state, const uint32_t *positions, size_t count,
                             uint32_t *slots, rsr_error *error) {
    const pk_index *index = state;
    if (!count) return RSR_OK;
    const int run = count > index->rows / 8 && positions[count - 1] - positions[0] < count;
    return rsr_packed_status((index->locators && !run ? locate_directly : locate_by_pass)(
                                 index, positions, count, slots),
                             error);
}

rsr_status rsr_packed_decode(const void *state, const uint32_t *slots, size_t count, float *rotated,
                             float *centre, rsr_error *error) {
    const pk_index *index = state;
    const size_t width = index->code.width;
    for (size_t i = 0, leaf = 0; i < count; i++, rotated += width) {
        if (!i || !pk_leaf_holds(index, leaf, slots[i])) {
            leaf = pk_leaf_of(index, slots[i]);
            if (!pk_leaf_holds(index, leaf, slots[i])) return rsr_packed_status(PK_BAD_LEAF, error);
            memset(centre, 0, width * sizeof *centre);
            pk_add_centre(index, leaf, &index->code.whole, 1, centre, centre);
        }
        index->tree.kernels->add_decoded(&index->code, &index->code.whole,
                                         pk_coarse_at(index, leaf, slots[i]),
                                         pk_fine_at(index, leaf, slots[i]), 1, centre, rotated);
    }
    return RSR_OK;
}

static void rotate(const void *state, const float *vector, float *rotated, float *spare) {
    const pk_index *index = state;
    pk_rotate(index->tree.kernels, &index->basis, vector, 1, index->basis.width, rotated, spare);
}

static void unrotate(const void *state, float *rotated, float *spare) {
    const pk_index *index = state;
    pk_unrotate(index->tree.kernels, &index->basis, rotated, spare);
}

/* Opening */

/* Powers of two that cover the dimension. The first are short, as variance falls fast there. */
static void lay_out_spans(pk_basis *basis, pk_span *spans) {
    const size_t padded = (basis->dimension + PK_BLOCK - 1) / PK_BLOCK * PK_BLOCK;
    basis->width = padded > PK_GROUP ? padded : PK_GROUP;
    basis->spans = spans;
    for (uint32_t start = 0, size; start < basis->width; start += size) {
        size = start < 2 * PK_BLOCK ? PK_BLOCK : start < PK_GROUP ? 2 * PK_BLOCK : PK_GROUP;
        while (start + size > basis->width) size /= 2;
        spans[basis->span_count++] = (pk_span){start, size, 0};
    }
}

static int read_bits(rsr_json list, pk_span *spans, size_t count) {
    rsr_json item = rsr_json_first(list);
    for (size_t s = 0, bits; s < count; s++, item = rsr_json_next(list, item)) {
        if (!rsr_json_size(item, 0, PK_MAX_BITS, &bits)) return 0;
        spans[s].bits = (uint32_t)bits;
    }
    return !item.start;
}

/* Files of version 1 have none. */
static int read_cutoffs(rsr_json list, pk_index *index) {
    rsr_json item = rsr_json_first(list);
    for (size_t i = 0; item.start; i++, item = rsr_json_next(list, item)) {
        double cutoff;
        if (i + 1 >= index->code.part_count || !rsr_json_number(item, 1, 1e6, &cutoff)) return 0;
        index->cutoffs[i] = (float)cutoff;
    }
    return !index->cutoffs[0] || index->cutoffs[index->code.part_count - 2];
}

static int read_metadata(rsr_json meta, int coded, pk_index *index, pk_span *spans) {
    pk_basis *basis = &index->basis;
    pk_code *code = &index->code;
    pk_tree *tree = &index->tree;
    const rsr_json balance = rsr_json_member(meta, "balance"), effort = rsr_json_first(balance);
    double unit, growth;
    if (!rsr_json_size(rsr_json_member(meta, "rows"), 1, RSR_MAX_ROWS, &index->rows) ||
        !rsr_json_size(rsr_json_member(meta, "dimension"), 1, RSR_MAX_DIMENSION, &basis->dimension))
        return 0;
    lay_out_spans(basis, spans);
    if (!rsr_json_size(rsr_json_member(meta, "leaves"), 1, index->rows, &tree->leaves) ||
        !rsr_json_size(rsr_json_member(meta, "reflections"), 0, basis->dimension - 1,
                       &basis->reflections) ||
        !rsr_json_size(rsr_json_member(meta, "head"), PK_GROUP, basis->width, &code->head) ||
        !rsr_json_number(rsr_json_member(meta, "unit"), 0x1p-101, 0x1p101, &unit) ||
        !rsr_json_number(rsr_json_member(meta, "growth"), 0, 2, &growth) ||
        !rsr_json_size(effort, 1, RSR_MAX_ROWS, &index->balance.effort) ||
        !rsr_json_size(rsr_json_next(balance, effort), 1, RSR_MAX_ROWS,
                       &index->balance.shortlist) ||
        (coded && !read_bits(rsr_json_member(meta, "bits"), spans, basis->span_count)))
        return 0;
    index->unit = (float)unit, index->growth = (float)growth;
    code->width = basis->width, code->spans = spans, code->span_count = basis->span_count;
    pk_measure(code);
    tree->width = code->head / 2, tree->buckets = (tree->leaves + PK_BUCKET - 1) / PK_BUCKET;
    return read_cutoffs(rsr_json_member(meta, "cutoffs"), index) &&
           basis->reflections % PK_SET == 0 && code->head <= PK_MAX_HEAD &&
           !(code->head & (code->head - 1));
}

#define MAP(field, name, count, size)                                                              \
    ((field) = rsr_map_section(file, "packed/" name, count, size, error))

static int map_basis(const rsr_file *file, int matrix, size_t outputs, pk_basis *basis,
                     rsr_error *error) {
    if (!MAP(basis->mean, "mean", basis->dimension, sizeof(float))) return 0;
    if (matrix)
        return MAP(basis->scales, "scales", outputs, sizeof(float)) &&
               MAP(basis->matrix, "matrix", outputs, basis->width);
    return MAP(basis->pivots, "pivots", basis->reflections, sizeof(pk_pivot)) &&
           MAP(basis->normals, "normals", pk_normal_at(basis, basis->reflections), 1);
}

static int map_rows(const rsr_file *file, int coded, pk_index *index, rsr_error *error) {
    pk_code *code = &index->code;
    pk_tree *tree = &index->tree;
    const uint64_t rows = index->rows, leaves = tree->leaves;
    return MAP(code->weights, "weights", code->head, sizeof(float)) &&
           MAP(tree->nodes, "nodes", tree->buckets - 1, sizeof(pk_node)) &&
           MAP(tree->summaries, "summaries", leaves, tree->width * sizeof(pk_half)) &&
           (!rsr_find_section(file, "packed/sketches") ||
            MAP(tree->sketches, "sketches", tree->buckets,
                PK_BUCKET * PK_SKETCH * sizeof(int16_t))) &&
           MAP(index->starts, "starts", leaves + 1, sizeof(uint32_t)) &&
           MAP(index->positions, "numbers", rows, sizeof(uint32_t)) &&
           (!rsr_find_section(file, "packed/locators") ||
            MAP(index->locators, "locators", pk_locator_bytes(index->rows), 1)) &&
           MAP(index->coarse, "coarse", rows + PK_CENTRE_RECORDS * leaves + PK_OVERREAD,
               code->coarse_size) &&
           (coded ? MAP(index->fine, "fine", rows + leaves, code->fine_size) != NULL
                  : MAP(index->originals.values, "originals", rows,
                        index->basis.dimension * sizeof(float)) != NULL);
}

rsr_status rsr_open_packed(const rsr_file *file, rsr_json meta, int kernel, rsr_layout *layout,
                           rsr_error *error) {
    pk_index *index = layout->state = calloc(1, sizeof(pk_index) + MOST_SPANS * sizeof(pk_span));
    if (!index) return rsr_no_memory(error);
    pk_basis *basis = &index->basis;
    const int coded = !rsr_json_is(rsr_json_member(meta, "bits"), "null");
    const int matrix = rsr_json_is(rsr_json_member(meta, "matrix"), "true");
    if (!read_metadata(meta, coded, index, (pk_span *)(index + 1)) ||
        (matrix && basis->width > PK_MAX_MATRIX))
        return rsr_bad_metadata(error);
    if (!map_basis(file, matrix, coded ? basis->width : index->code.head, basis, error) ||
        !map_rows(file, coded, index, error))
        return RSR_BAD_FILE;
    index->tree.kernels = pk_kernels_for(kernel);
    index->originals.rows = index->rows, index->originals.dimension = basis->dimension;
    index->distance = rsr_distances_for(kernel).squared;
    index->cold_searches = 1;
    *layout = (rsr_layout){
        .state = index, .rows = index->rows, .dimension = basis->dimension,
        .originals = index->originals.values,
        .scratch_size = rsr_packed_scratch_size, .search = rsr_packed_search,
        .positions = index->positions, .locate = rsr_packed_locate,
        .width = basis->width, .decode = rsr_packed_decode, .rotate = rotate, .unrotate = unrotate,
    };
    return RSR_OK;
}
