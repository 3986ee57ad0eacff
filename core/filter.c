/* Prepares the rows that a search may return, so that no search has to copy or count them. */
#include "index.h"

/* A layout gets a list of the eligible slots if at most one row in this many is eligible. */
#define FEW_IF_REUSED 8
#define FEW_IF_NOT 128

#define FOR_EACH_BIT(position, mask, stop)                                     \
    for (size_t position = rsr_next_allowed(mask, 0, stop); position < (stop); \
         position = rsr_next_allowed(mask, position + 1, stop))

static void set_bit(uint64_t *mask, size_t position) {
    mask[position / 64] |= (uint64_t)1 << position % 64;
}

static size_t count_between(const uint64_t *mask, size_t start, size_t stop) {
    size_t count = 0;
    for (size_t word = start / 64; word < stop / 64; word++) count += rsr_count_bits(mask[word]);
    count += rsr_count_bits(mask[stop / 64] & (((uint64_t)1 << stop % 64) - 1));
    return count - rsr_count_bits(mask[start / 64] & (((uint64_t)1 << start % 64) - 1));
}

/* A bit for each of 64 bytes that is not zero. */
static uint64_t pack_bytes(const uint8_t *bytes) {
    uint64_t word = 0;
#ifdef __x86_64__
    for (int i = 0; i < 64; i += 16) {
        const __m128i zeros =
            _mm_cmpeq_epi8(_mm_loadu_si128((const __m128i *)(bytes + i)), _mm_setzero_si128());
        word |= (uint64_t)(_mm_movemask_epi8(zeros) ^ 0xFFFF) << i;
    }
#else
    for (int i = 0; i < 64; i += 8) {
        const uint64_t low = 0x7F7F7F7F7F7F7F7F;
        uint64_t eight;
        memcpy(&eight, bytes + i, 8);
        word |= ((eight | ((eight & low) + low)) & ~low) * 0x0002040810204081 >> 56 << i;
    }
#endif
    return word;
}

/* Moves the eligible zero vectors from the mask to a list of their own. */
static rsr_status list_blank(rsr_filter *filter, rsr_error *error) {
    const rsr_index *index = filter->index;
    filter->blank = calloc(count_between(index->blank, 0, index->positions) + 1, sizeof(uint32_t));
    if (!filter->blank) return rsr_no_memory(error);
    FOR_EACH_BIT (position, index->blank, index->positions) {
        if (rsr_allows(filter->mask, position))
            filter->blank[filter->blank_count++] = (uint32_t)position;
        filter->mask[position / 64] &= ~((uint64_t)1 << position % 64);
    }
    return RSR_OK;
}

static rsr_status list_slots(rsr_filter *filter, rsr_error *error) {
    const rsr_layout *layout = &filter->index->layout;
    uint32_t *positions = malloc(filter->stored * sizeof(uint32_t));
    uint32_t *slots = filter->listed = malloc(filter->stored * sizeof(uint32_t));
    uint64_t *sorted = calloc(layout->rows / 64 + 1, sizeof(uint64_t));
    size_t count = 0;
    rsr_status status = positions && slots && sorted ? RSR_OK : rsr_no_memory(error);
    if (!status) {
        FOR_EACH_BIT (position, filter->mask, layout->rows) positions[count++] = (uint32_t)position;
        status = layout->locate(layout->state, positions, count, slots, error);
    }
    if (!status) {
        for (size_t i = 0; i < filter->stored; i++)
            if (slots[i] < layout->rows) set_bit(sorted, slots[i]);
        count = 0;
        FOR_EACH_BIT (slot, sorted, layout->rows) slots[count++] = (uint32_t)slot;
        if (count != filter->stored)
            status = rsr_damaged(error, "its leaves do not hold each row once");
    }
    free(positions), free(sorted);
    return status;
}

/* Completes a filter whose mask has been filled. `few` is 0 for no list of slots. */
static rsr_status complete(rsr_filter *filter, size_t few, rsr_error *error) {
    const rsr_index *index = filter->index;
    const rsr_layout *layout = &index->layout;
    if (index->alive)
        for (size_t word = 0; word < rsr_mask_words(index); word++)
            filter->mask[word] &= index->alive[word];
    const rsr_status status = index->blank ? list_blank(filter, error) : RSR_OK;
    if (status) return status;
    filter->stored = count_between(filter->mask, 0, layout->rows);
    filter->added = count_between(filter->mask, layout->rows, index->positions);
    if (!few || !layout->locate || !filter->stored || filter->stored > layout->rows / few)
        return RSR_OK;
    const rsr_status length = rsr_check_length(index->file, error);
    return length ? length : list_slots(filter, error);
}

static rsr_filter *new_filter(const rsr_index *index) {
    rsr_filter *filter = calloc(1, sizeof(rsr_filter));
    if (!filter) return NULL;
    filter->index = index;
    if ((filter->mask = calloc(rsr_mask_words(index), sizeof(uint64_t)))) return filter;
    return free(filter), NULL;
}

static rsr_status hand_over(rsr_filter **filter, size_t few, rsr_error *error) {
    const rsr_status status = complete(*filter, few, error);
    if (status) rsr_filter_free(*filter), *filter = NULL;
    return status;
}

static void allow_all(const rsr_index *index, uint64_t *mask) {
    memset(mask, 0xFF, index->positions / 64 * sizeof(uint64_t));
    mask[index->positions / 64] = ((uint64_t)1 << index->positions % 64) - 1;
}

rsr_status rsr_filter_everything(const rsr_index *index, rsr_filter *filter, rsr_error *error) {
    *filter = (rsr_filter){.index = index, .stored = index->layout.rows};
    filter->added = index->positions - filter->stored;
    if (!index->alive && !index->blank) return RSR_OK;
    if (!(filter->mask = calloc(rsr_mask_words(index), sizeof(uint64_t))))
        return rsr_no_memory(error);
    allow_all(index, filter->mask);
    return complete(filter, 0, error); /* opening must read little */
}

rsr_status rsr_filter_from_bytes(const rsr_index *index, const uint8_t *mask, size_t size,
                                 int reused, rsr_filter **filter, rsr_error *error) {
    *filter = NULL;
    if ((uint64_t)size != (uint64_t)index->next_row)
        return rsr_fail(error, RSR_BAD_ARGUMENT,
                        "The mask needs a byte for each of the %lld row numbers, but has %zu.",
                        (long long)index->next_row, size);
    if (!(*filter = new_filter(index))) return rsr_no_memory(error);
    uint64_t *bits = (*filter)->mask;
    for (size_t run = 0; run < index->run_count; run++) {
        const size_t skipped = (size_t)index->runs[run].skipped;
        const size_t stop =
            run + 1 < index->run_count ? (size_t)index->runs[run + 1].start : index->positions;
        for (size_t at = (size_t)index->runs[run].start; at < stop;) {
            const int whole = at % 64 == 0 && stop - at >= 64;
            bits[at / 64] |= whole ? pack_bytes(mask + skipped + at)
                                   : (uint64_t)(mask[skipped + at] != 0) << at % 64;
            at += whole ? 64 : 1;
        }
    }
    return hand_over(filter, reused ? FEW_IF_REUSED : FEW_IF_NOT, error);
}

rsr_status rsr_filter_from_mask(const rsr_index *index, const uint8_t *mask, size_t size,
                                rsr_filter **filter, rsr_error *error) {
    return rsr_filter_from_bytes(index, mask, size, 1, filter, error);
}

rsr_status rsr_filter_from_rows(const rsr_index *index, const int64_t *rows, size_t count,
                                rsr_filter **filter, rsr_error *error) {
    *filter = NULL;
    for (size_t i = 0; i < count; i++)
        if (rows[i] < 0 || rows[i] >= index->next_row)
            return rsr_fail(error, RSR_BAD_ARGUMENT,
                            "There is no row %lld: rows are numbered 0 to %lld.",
                            (long long)rows[i], (long long)index->next_row - 1);
    if (!(*filter = new_filter(index))) return rsr_no_memory(error);
    for (size_t i = 0; i < count; i++) {
        const int64_t position = rsr_position_of(index, rows[i]);
        if (position >= 0) set_bit((*filter)->mask, (size_t)position);
    }
    return hand_over(filter, FEW_IF_REUSED, error);
}

rsr_status rsr_filter_without(const rsr_filter *filter, const int64_t *rows, size_t count,
                              rsr_filter **narrower, rsr_error *error) {
    const rsr_index *index = filter->index;
    if (!(*narrower = new_filter(index))) return rsr_no_memory(error);
    uint64_t *bits = (*narrower)->mask;
    if (filter->mask) memcpy(bits, filter->mask, rsr_mask_words(index) * sizeof(uint64_t));
    else allow_all(index, bits);
    for (size_t i = 0; i < filter->blank_count; i++) set_bit(bits, filter->blank[i]);
    for (size_t i = 0; i < count; i++) {
        const int64_t position = rsr_position_of(index, rows[i]);
        if (position >= 0) bits[position / 64] &= ~((uint64_t)1 << position % 64);
    }
    return hand_over(narrower, FEW_IF_REUSED, error);
}

void rsr_filter_release(rsr_filter *filter) {
    free(filter->mask), free(filter->listed), free(filter->blank);
}

void rsr_filter_free(rsr_filter *filter) {
    if (filter) rsr_filter_release(filter), free(filter);
}
